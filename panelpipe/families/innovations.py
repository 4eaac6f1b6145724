"""What a model leaves unexplained, for any family, as a series that passes over the panel can read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panelpipe.data.arrays import Array
from panelpipe.data.design import INTERCEPT, Column
from panelpipe.data.expressions import Name
from panelpipe.engine.graph import Lazy
from panelpipe.engine.inverses import Inverses
from panelpipe.engine.moments import moments
from panelpipe.engine.series import Earlier, Lag, Series, filtered, minus
from panelpipe.families.model import Model
from panelpipe.families.residuals import Demeaning, Residuals
from panelpipe.families.spatial.projection import PanelProjection
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import independent, regress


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
        series = _within_groups(model, series)

    found = moments(engine, series, baseline.first_period)
    unit, period = baseline.unit_effects, baseline.period_effects
    projected = PanelProjection(engine, unit, period).project(found)
    candidates, last = series[:-1], series[-1:]
    kept = independent(projected.rows(candidates), projected.uncentred_norms(candidates))
    regressors = [candidates[place] for place in kept]
    slopes, rows = regress(projected.rows(regressors), projected.rows(last))
    residuals = Residuals.of(found, last, regressors, slopes, unit_effects=unit, period_effects=period)
    return Innovations(
        residuals.series[0], residuals.demeaning, float((rows**2).sum()) / (found.n_units * found.n_periods)
    )


def group_labels(model: Model) -> Lazy:
    """A number for each unit's group: by the group column, or else by the links' connected components."""
    name = model.panel.provenance.get("group")
    if name is None:
        return model.engine.graph.task(_components, [matrix.rows for matrix in model.panel.weights.values()])
    return model.engine.graph.task(_numbered, Inverses(model.engine).gather(Column(name, Name(name))))


def _within_groups(model: Model, series: list[Series]) -> list[Series]:
    inverses, labels = Inverses(model.engine), group_labels(model)
    return [inverses.field(model.engine.graph.task(_less_group_means, inverses.gather(s), labels)) for s in series]


def _less_group_means(values: Array, labels: Array) -> Array:
    centred: Array = values - (np.bincount(labels, values[0]) / np.bincount(labels))[labels]
    # What rounding leaves of a series that is constant within groups must not pass for a regressor.
    return centred * (np.linalg.norm(centred) > 1e-12 * np.linalg.norm(values))


def _numbered(codes: Array) -> Array:
    return np.unique(codes[0], return_inverse=True)[1]


def _components(matrices: list[Any]) -> Array:
    from scipy.sparse.csgraph import connected_components

    labels: Array = connected_components(sum(abs(rows.read()) for rows in matrices), directed=False)[1]
    return labels
