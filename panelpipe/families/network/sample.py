"""The first pass over a network's data, which serves every method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from panelpipe.engine.groups.forms import lags
from panelpipe.engine.passes.series import Lag, Series
from panelpipe.errors import InputError
from panelpipe.families.model import Model, screen
from panelpipe.families.network.projection import GroupProjection
from panelpipe.families.network.quadratics import POWERS, Quadratics
from panelpipe.families.own_lags import refuse_own_lags
from panelpipe.families.spatial.likelihood import SPATIAL
from panelpipe.families.spatial.null_model import Null
from panelpipe.families.spatial.sample import Sample, first_pass_series
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_LAG, Hypothesis
from panelpipe.inference.least_squares import independent
from panelpipe.panel.design import Column


@dataclass(frozen=True)
class Network:
    sample: Sample
    projection: GroupProjection
    regressors: list[tuple[str, Series]]
    """Those that can be estimated, with their names."""
    contextual: list[tuple[str, Series]]
    """The same for W X₂."""
    quadratics: Quadratics | None
    notes: list[str]

    @classmethod
    def read(
        cls, model: Model, projection: GroupProjection, contextual: Sequence[Column], away_from_zero: bool, gmm: bool
    ) -> Self:
        if any(column.expression == model.design.response.expression for column in contextual):
            raise InputError(
                "The peers' outcome is the spatial lag, not a contextual effect. Drop it from --contextual."
            )
        own: dict[Column, Series] = {column: column for column in model.design.regressors}
        peers = {replace(c, name=f"contextual({c.name})"): Lag(model.matrix("lag"), c) for c in contextual}
        candidates = [*own.values(), *peers.values()]
        series, quadratics = first_pass_series(model, candidates, away_from_zero or gmm), None
        if gmm:
            diagonals, forms = Quadratics.pending(projection)
            pending = projection.pending([*series, *_instruments(projection, candidates), *diagonals])
            found, sums = model.engine.compute(pending.lazy, forms.lazy, label="Cross products")
            quadratics = forms.finish(sums)
        else:
            pending = projection.pending(series)
            (found,) = model.engine.compute(pending.lazy, label="Cross products")
        projected, columns = pending.finish(found), [*candidates, model.design.response]
        rows, norms = projected.rows(columns), projected.uncentred_norms(columns)
        kept, notes = screen([*own, *peers], rows, norms, projection.size, "the group effects")
        named = [(column.name, (own | peers)[column]) for column in kept]
        refuse_own_lags(model, named, {SPATIAL_LAG: Lag(model.matrix("lag"), model.design.response)}, projected.rows)
        return cls(
            Sample(model, projection, projected, away_from_zero or gmm),
            projection,
            [(column.name, own[column]) for column in kept if column in own],
            [(column.name, peers[column]) for column in kept if column in peers],
            quadratics,
            notes,
        )

    @property
    def columns(self) -> list[Series]:
        """The paper's X: the regressors, and then W X₂."""
        return [series for _, series in (*self.regressors, *self.contextual)]

    @property
    def instruments(self) -> list[Series]:
        return _instruments(self.projection, self.columns)

    def null(self, fitted: tuple[str, ...], held: Mapping[str, float]) -> Null:
        """The model that fits these effects and holds the rest."""
        spatial = tuple(effect for effect in fitted if effect in SPATIAL)
        values = {effect: value for effect, value in held.items() if effect in SPATIAL and effect not in fitted}
        if CONTEXTUAL in fitted:
            return Null([*self.regressors, *self.contextual], spatial, values)
        omitted = [(CONTEXTUAL, series) for _, series in self.contextual]
        return Null(self.regressors, spatial, values, omitted, held.get(CONTEXTUAL, 0.0))

    def fitted(self, hypothesis: Hypothesis) -> tuple[str, ...]:
        """Contextual slopes are fitted like any others, unless they are tested or adjusted for."""
        slopes = bool(self.contextual) and CONTEXTUAL not in (*hypothesis.tested, *hypothesis.adjusted_for)
        return (CONTEXTUAL,) * slopes + tuple(effect for effect in hypothesis.estimated if effect in SPATIAL)

    def mirrored_effects(self) -> list[str]:
        """The spatial effects whose lag is a multiple of the outcome itself once the group effects are removed."""
        projected, outcome = self.sample.projected, self.sample.model.design.response

        def mirrored(pair: list[Series]) -> bool:
            return len(independent(projected.rows(pair), projected.uncentred_norms(pair))) < 2

        return [e for e, m in zip(SPATIAL, self.sample.matrices, strict=True) if mirrored([outcome, Lag(m, outcome)])]


def _instruments(projection: GroupProjection, columns: Sequence[Series]) -> list[Series]:
    """X, WX and W²X, and the same lags by M."""
    lagged = [lag for matrix in projection.matrices for column in columns for lag in lags(matrix, column, POWERS)]
    return list(dict.fromkeys([*columns, *lagged]))
