"""Wild-bootstrap samples from the least-squares fit of the model with no dependence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from panelpipe.engine.groups.projector import Projector
from panelpipe.families.model import Model
from panelpipe.families.network.projection import GroupProjection
from panelpipe.inference.least_squares import independent, regress
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.design import INTERCEPT, Column
from panelpipe.panel.panel import Matrix, Panel, Variable
from panelpipe.runtime.graph import Graph
from panelpipe.simulation.streams import Streams, digest

Signs = Literal["by unit", "by unit, with periods shuffled", "by cell"]
_OUTCOME = "\0resampled"


@dataclass(frozen=True)
class Scheme:
    """The null model, and how its residuals are redrawn."""

    signs: Signs
    first_period: int
    """Earlier periods are initial values, and are kept as they are."""
    fixed_effects: str
    """none, unit, time, both or group."""
    contextual: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Resampler:
    scheme: Scheme
    model: Model
    """In memory."""
    fitted: Array
    """For every period: the outcome itself in the initial ones."""
    residuals: Array

    @classmethod
    def of(cls, scheme: Scheme, source: Model) -> Self:
        model = Model.with_design(source.design, _in_memory(source.panel))
        model.engine.graph = Graph(eager=True)
        panel, design, kept = model.panel, model.design, slice(scheme.first_period, None)
        values, weights = partial(_values, panel), panel.matrix("lag").rows.read()
        with_intercept = design.intercept and scheme.fixed_effects == "none"
        columns = [values(column) for column in (*[INTERCEPT] * with_intercept, *design.regressors)]
        columns += [(weights @ values(column).T).T for column in model.columns_of(scheme.contextual)]
        fitted = values(design.response).copy()

        project, n_free, n_lost = _projection(scheme, model)
        residuals = project(fitted[kept])
        if columns:
            regressors = np.stack([project(column[kept]).ravel() for column in columns], axis=1)
            usable = independent(regressors, np.array([np.linalg.norm(column[kept]) for column in columns]))
            residuals = regress(regressors[:, usable], residuals.reshape(-1, 1))[1].reshape(residuals.shape)
            n_lost += len(usable)
        fitted[kept] -= residuals
        # Residuals are smaller than errors, and fitting each new sample would shrink them a second time.
        return cls(scheme, model, fitted, residuals * math.sqrt(n_free / (n_free - n_lost)))

    def samples(self, seed: int, numbers: range) -> Model:
        signs, residuals, streams = self.scheme.signs, self.residuals, Streams(digest("bootstrap", seed), numbers)
        flipped = streams.uniform(len(residuals) if signs == "by cell" else 1, residuals.shape[1]) < 0.5
        if signs == "by unit, with periods shuffled":
            residuals = streams.each(lambda random: random.permuted(self.residuals, axis=0))
        outcome = np.repeat(self.fitted[None], len(numbers), axis=0)
        outcome[:, self.scheme.first_period :] += np.where(flipped, -residuals, residuals)
        panel, design = self.model.panel, self.model.design
        panel = replace(panel, variables={**panel.variables, _OUTCOME: Variable(MemoryGrid(outcome))})
        response = Column(design.response.name, expressions.Name(_OUTCOME))
        return Model.with_design(replace(design, response=response), panel)


def _in_memory(panel: Panel) -> Panel:
    variables = {name: replace(v, values=MemoryGrid(v.values.read())) for name, v in panel.variables.items()}
    loaded = {matrix: Matrix.of(matrix.rows.read()) for matrix in panel.weights.values()}
    weights = {role: loaded[matrix] for role, matrix in panel.weights.items()}
    return replace(panel, variables=variables, weights=weights, tile=(panel.n_periods, panel.n_units))


def _values(panel: Panel, column: Column) -> Array:
    with np.errstate(all="ignore"):  # an initial period's regressors are never used
        values = expressions.evaluate(column.expression, lambda name: panel.variables[name].values.read().astype(float))
    return np.broadcast_to(values, (panel.n_periods, panel.n_units))


def _projection(scheme: Scheme, model: Model) -> tuple[Callable[[Array], Array], int, int]:
    """What removes the fixed effects; the dimension of the redrawn errors; and how much of that the effects take."""
    n_periods, n_units = model.panel.n_periods - scheme.first_period, model.panel.n_units
    if scheme.fixed_effects == "group":
        groups = GroupProjection.of(model)
        return partial(_within_groups, groups.projector), groups.n_informative, groups.n_informative - groups.size
    by_unit, by_period = (scheme.fixed_effects in (kind, "both") for kind in ("unit", "time"))
    copies = n_periods - by_unit  # one sign for a unit keeps its residuals' mean at zero
    return partial(_demeaned, [0] * by_unit + [1] * by_period), copies * n_units, copies * by_period


def _demeaned(axes: Sequence[int], values: Array) -> Array:
    for axis in axes:
        values = values - values.mean(axis=axis, keepdims=True)
    return np.array(values)


def _within_groups(projector: Projector, values: Array) -> Array:
    return np.concatenate(projector.apply([values[:, units] for units in projector.engine.unit_blocks]), axis=-1)
