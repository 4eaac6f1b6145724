"""The least-squares fit that the sandwich tests and the companions start from."""

from dataclasses import dataclass
from typing import Self

from panelpipe.engine.passes.moments import Moments, moments
from panelpipe.engine.passes.series import Lag, Series
from panelpipe.errors import InputError
from panelpipe.families.model import Model, screen
from panelpipe.families.own_lags import refuse_own_lags
from panelpipe.families.residuals import Residuals
from panelpipe.families.spatial.projection import PanelProjection
from panelpipe.families.spatial.sample import Sample, first_pass_series
from panelpipe.inference.hypotheses import SPATIAL_LAG
from panelpipe.inference.least_squares import independent, regress
from panelpipe.panel.design import INTERCEPT, Column


@dataclass(frozen=True)
class Ordinary:
    sample: Sample
    projection: PanelProjection
    moments: Moments
    regressors: list[Column]
    notes: list[str]

    @classmethod
    def read(cls, model: Model, projection: PanelProjection, away_from_zero: bool) -> Self:
        """The first pass over the panel."""
        design = model.design
        candidates = [INTERCEPT] * (design.intercept and projection.pooled) + list(design.regressors)
        found = moments(model.engine, first_pass_series(model, candidates, away_from_zero))
        projected, columns = projection.project(found), [*candidates, design.response]
        rows, norms = projected.rows(columns), projected.uncentred_norms(columns)
        regressors, notes = screen(candidates, rows, norms, projection.size, projection.in_words)
        lag = {SPATIAL_LAG: Lag(model.matrix("lag"), design.response)}
        refuse_own_lags(model, [(column.name, column) for column in regressors], lag, projected.rows)
        if len(projection.strata) > 1 and projection.strata[-1].size > len(columns):
            within = rows[..., projected.stratum_of_row == 1, :]
            if len(candidates) not in independent(within, norms):
                raise InputError(
                    "The outcome does not vary over time, or only as the regressors do, so the periods repeat one "
                    "cross-section. Keep one period and use the cross-section tests."
                )
        return cls(Sample(model, projection, projected, away_from_zero), projection, found, regressors, notes)

    @property
    def model(self) -> Model:
        return self.sample.model

    @property
    def residual_df(self) -> int:
        return self.projection.size - len(self.regressors)

    def residuals(self, outcomes: list[Series], found: Moments | None = None) -> Residuals:
        """Recipes for some series with the regressors and fixed effects removed. `found` has their moments."""
        found, projection = found or self.moments, self.projection
        projected = projection.project(found)
        coefficients, _ = regress(projected.rows(self.regressors), projected.rows(outcomes))
        unit, period = projection.unit_effects, projection.period_effects
        return Residuals.of(found, outcomes, self.regressors, coefficients, unit_effects=unit, period_effects=period)

    @property
    def residual(self) -> Series:
        """Its unit means remain, if there are unit effects."""
        return self.residuals([self.model.design.response]).series[0]
