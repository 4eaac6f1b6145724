"""What a model leaves unexplained, for any family, as a series that passes over the panel can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from panelpipe.engine.passes.evaluation import Kernel
from panelpipe.engine.passes.lockstep import run
from panelpipe.engine.passes.series import Series, by_unit, filtered, minus
from panelpipe.inference.hypotheses import SPATIAL_ERROR, SPATIAL_LAG
from panelpipe.inference.least_squares import independent, regress
from panelpipe.inference.outcomes import Estimate
from panelpipe.models.general.equation import Equation
from panelpipe.models.general.instruments import Instruments
from panelpipe.models.general.setup import engine_for
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.projection import PanelProjection
from panelpipe.models.specification import Regressors, Specification
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Innovations:
    series: Series
    """Zero on the cells that are not in use."""
    by_unit: Callable[[Sequence[Series], Kernel], list[Lazy]]
    """Reads that series and its lags, with a result for each of the `unit_blocks`."""
    unit_blocks: Sequence[slice]
    n_cells: int
    mean_square: float
    shrinkage: float = 1.0
    """The share of the errors' variance, less any unit means, that the residuals keep."""

    @classmethod
    def of(cls, fitted: Instruments) -> Self:
        """Of the general estimator."""
        equation, projection = fitted.sample.equation, fitted.sample.projection
        engine, n_cells = engine_for([equation]), int(projection.n_cells)
        read = partial(engine.by_unit, first_period=equation.model.absorbed.first_period)
        mean_square = float(((projection.rows @ fitted.residuals.mT) ** 2).sum() / n_cells)
        return cls(by_unit(itemgetter(0), fitted.residual), read, engine.unit_blocks, n_cells, mean_square)


def innovations(model: Specification, added: Sequence[Series] = ()) -> Innovations:
    """Of least squares on the regressors, and for a panel without gaps any further ones."""
    if model.panel.has_gaps:
        equation = Equation(model, (), {})
        passes = Instruments.least_squares(equation)
        return Innovations.of(run(engine_for([equation]), passes, model.absorbed.first_period, "Residuals"))
    return _remainder(model, model.outcome, [*model.regressors.values(), *added])


def fitted_innovations(model: Specification, estimate: Estimate, regressors: Regressors) -> Innovations:
    """B (A y - X β) at the estimates of a static model."""
    values = dict(zip(estimate.names, estimate.values, strict=True))
    terms = {
        name: series for name, series in {**regressors, SPATIAL_LAG: model.lag(SPATIAL_LAG)}.items() if name in values
    }
    residual = minus(model.outcome, list(terms.values()), np.array([values[name] for name in terms]))
    return _remainder(
        model, filtered(model.matrix(SPATIAL_ERROR), np.array(values.get(SPATIAL_ERROR, 0.0)), residual), []
    )


def _remainder(model: Specification, target: Series, candidates: list[Series]) -> Innovations:
    projection = GroupProjection.of(model) if model.absorbed.groups else PanelProjection(model.engine, model.absorbed)
    projected = projection.project([*candidates, target])
    kept = independent(projected.rows(candidates), projected.uncentred_norms(candidates))
    regressors = [candidates[place] for place in kept]
    slopes, rows = regress(projected.rows(regressors), projected.rows([target]))
    residual = projection.remainder(projected, target, regressors, slopes[:, 0])
    n_cells = projection.n_periods * model.panel.n_units
    shrinkage = (projection.size - len(kept)) / (projection.copies * projection.n_informative)
    mean_square = float((rows**2).sum()) / n_cells
    return Innovations(residual, projection.by_unit, model.engine.unit_blocks, n_cells, mean_square, shrinkage)
