"""What a model leaves unexplained, for any family, as a series that passes over the panel can read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panelpipe.engine.groups.projector import side_by_side
from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import Earlier, Field, Lag, Series, filtered, minus
from panelpipe.families.model import Model
from panelpipe.families.network.projection import GroupProjection
from panelpipe.families.residuals import Demeaning, Residuals
from panelpipe.families.spatial.projection import PanelProjection, Projected
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import independent, regress
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT, Column


@dataclass(frozen=True)
class Baseline:
    """What a family removes before it tests anything."""

    unit_effects: bool = False
    period_effects: bool = False
    group_effects: bool = False
    first_period: int = 0

    @classmethod
    def of(cls, family: str, settings: Mapping[str, Any]) -> Self:
        dynamic = family in ("dynamic", "short")
        fixed = settings.get("fixed_effects", "both" if dynamic else "none")
        return cls(fixed in ("unit", "both"), fixed in ("time", "both"), family == "network", int(dynamic))

    def in_words(self) -> str | None:
        kinds = ["unit"] * self.unit_effects + ["period"] * self.period_effects + ["group"] * self.group_effects
        return f"{' and '.join(kinds)} effects" if kinds else None


@dataclass(frozen=True)
class Innovations:
    series: Series
    """From the baseline's first period on. `demeaning` finishes it."""
    demeaning: Demeaning
    mean_square: float


def innovations(
    model: Model, baseline: Baseline, effects: Mapping[str, float], contextual: tuple[Column, ...] = ()
) -> Innovations:
    """Least-squares residuals, after the effects are filtered out at the given values. One pass over the panel."""
    engine, design, lag, error = model.engine, model.design, model.matrix("lag"), model.matrix("error")
    terms: dict[str, Series] = {
        SPATIAL_LAG: Lag(lag, design.response),
        TIME_LAG: Earlier(design.response),
        SPACETIME_LAG: Earlier(Lag(model.matrix("spacetime"), design.response)),
    }
    present = [effect for effect in terms if effects.get(effect)]
    outcome = minus(design.response, [terms[e] for e in present], np.array([effects[e] for e in present]))
    intercept = [INTERCEPT] * (design.intercept and baseline.in_words() is None)
    plain: list[Series] = [*intercept, *design.regressors, *(Lag(lag, column) for column in contextual), outcome]
    series = [filtered(error, np.array(effects.get(SPATIAL_ERROR, 0.0)), recipe) for recipe in plain]
    if baseline.group_effects:
        return _within_groups(model, series)

    found, unit, period = moments(engine, series, baseline.first_period), baseline.unit_effects, baseline.period_effects
    regressors, slopes, squares = _regress(PanelProjection(engine, unit, period).project(found), series)
    residuals = Residuals.of(found, series[-1:], regressors, slopes, unit_effects=unit, period_effects=period)
    return Innovations(residuals.series[0], residuals.demeaning, squares / (found.n_units * found.n_periods))


def _within_groups(model: Model, series: list[Series]) -> Innovations:
    engine, projection = model.engine, GroupProjection.of(model)
    pending = projection.pending(series)
    regressors, slopes, squares = _regress(pending.finish(*engine.compute(pending.lazy, label="Residuals")), series)
    residual = projection.projector.apply(side_by_side(engine, [minus(series[-1], regressors, slopes[:, 0])]))
    return Innovations(Field(residual), Demeaning(unit_effects=False), squares / engine.panel.n_units)


def _regress(projected: Projected, series: list[Series]) -> tuple[list[Series], Array, float]:
    """The last series on those of the others that can be estimated: those, their slopes, and the residual squares."""
    candidates = series[:-1]
    kept = independent(projected.rows(candidates), projected.uncentred_norms(candidates))
    regressors = [candidates[place] for place in kept]
    slopes, rows = regress(projected.rows(regressors), projected.rows(series[-1:]))
    return regressors, slopes, float((rows**2).sum())
