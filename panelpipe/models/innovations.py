"""What a model leaves unexplained, for any family, as a series that passes over the panel can read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from panelpipe.engine.passes.series import Lag, Series, filtered, minus
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import independent, regress
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.projection import PanelProjection, Projection
from panelpipe.models.specification import Specification
from panelpipe.panel.design import Column


@dataclass(frozen=True)
class Innovations:
    projection: Projection
    series: Series
    """For `projection.by_unit` to read."""
    mean_square: float
    residual_df: int


def innovations(model: Specification, effects: Mapping[str, float], contextual: tuple[Column, ...] = ()) -> Innovations:
    """Least-squares residuals, after the effects are filtered out at the given values. One pass over the panel."""
    lag, error = model.spatial_matrices
    present = [effect for effect in (SPATIAL_LAG, TIME_LAG, SPACETIME_LAG) if effects.get(effect)]
    outcome = minus(model.outcome, list(map(model.lag, present)), np.array([effects[effect] for effect in present]))
    plain = [*model.regressors.values(), *(Lag(lag, column) for column in contextual), outcome]
    *candidates, target = (filtered(error, np.array(effects.get(SPATIAL_ERROR, 0.0)), recipe) for recipe in plain)

    projection = GroupProjection.of(model) if model.absorbed.groups else PanelProjection(model.engine, model.absorbed)
    projected = projection.project([*candidates, target])
    kept = independent(projected.rows(candidates), projected.uncentred_norms(candidates))
    regressors = [candidates[place] for place in kept]
    slopes, rows = regress(projected.rows(regressors), projected.rows([target]))
    mean_square = float((rows**2).sum()) / (projection.n_periods * model.panel.n_units)
    residual = projection.remainder(projected, target, regressors, slopes[:, 0])
    return Innovations(projection, residual, mean_square, projection.size - len(kept))
