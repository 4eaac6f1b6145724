"""What a model leaves unexplained, for any family, as a series that passes over the panel can read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import run
from panelpipe.engine.passes.series import Lag, Series, by_unit, filtered, minus
from panelpipe.engine.passes.tiles import Kernel
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import independent, regress
from panelpipe.models.general.equation import Equation
from panelpipe.models.general.instruments import Instruments
from panelpipe.models.general.setup import engine_for
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.projection import PanelProjection
from panelpipe.models.specification import Specification
from panelpipe.panel.design import Column
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Innovations:
    series: Series
    """Zero on the cells that are not in use."""
    by_unit: Callable[[Sequence[Series], Kernel], list[Lazy]]
    """Reads that series and its lags."""
    n_cells: int
    mean_square: float
    shrinkage: float = 1.0
    """The share of the errors' variance, less any unit means, that the residuals keep."""

    @classmethod
    def of(cls, fitted: Instruments) -> Self:
        """Of the general estimator."""
        equation, projection = fitted.sample.equation, fitted.sample.projection
        read = partial(engine_for([equation]).by_unit, first_period=equation.model.absorbed.first_period)
        squares, n_cells = ((projection.rows @ fitted.residuals.mT) ** 2).sum(), int(projection.n_cells)
        return cls(by_unit(itemgetter(0), fitted.residual), read, n_cells, float(squares / n_cells))


def innovations(model: Specification, effects: Mapping[str, float], contextual: tuple[Column, ...] = ()) -> Innovations:
    """Least-squares residuals, after the effects are filtered out at the given values. One pass over the panel."""
    if model.panel.has_gaps:
        assert not (effects or contextual), "a model with gaps is fitted by the general estimator"
        equation = Equation(model, (), {})
        return Innovations.of(
            run(engine_for([equation]), Instruments.least_squares(equation), model.absorbed.first_period, "Residuals")
        )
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
    n_cells = projection.n_periods * model.panel.n_units
    shrinkage = (projection.size - len(kept)) / (projection.copies * projection.n_informative)
    residual = projection.remainder(projected, target, regressors, slopes[:, 0])
    return Innovations(residual, projection.by_unit, n_cells, float((rows**2).sum()) / n_cells, shrinkage)
