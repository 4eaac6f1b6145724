"""Wild-bootstrap samples from the least-squares fit of the model with no dependence."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Literal, Self

import numpy as np

from panelpipe.inference.hypotheses import CONTEXTUAL
from panelpipe.models.contextual import added_regressors
from panelpipe.models.innovations import innovations
from panelpipe.models.specification import Specification
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix, Panel, Variable
from panelpipe.runtime.graph import Graph
from panelpipe.simulation.streams import Streams, digest

Signs = Literal["by unit", "by unit, with periods shuffled", "by cell"]
_OUTCOME = "\0resampled"


@dataclass(frozen=True)
class Scheme:
    """How the residuals are redrawn, and the contextual terms that the null model has."""

    signs: Signs
    contextual: tuple[str, ...] | None
    """Empty for all the regressors, and None for no contextual effects."""


@dataclass(frozen=True, eq=False)
class Resampler:
    scheme: Scheme
    model: Specification
    """In memory."""
    fitted: Array
    """For every period: the outcome itself in the initial ones."""
    residuals: Array

    @classmethod
    def of(cls, scheme: Scheme, source: Specification) -> Self:
        model = Specification.with_design(source.design, _in_memory(source.panel)).absorbing(source.absorbed)
        model.engine.graph = Graph(eager=True)
        added = {} if scheme.contextual is None else added_regressors(model, scheme.contextual)[CONTEXTUAL]
        null = innovations(model, list(added.values()))
        residuals = np.concatenate(null.by_unit([null.series], itemgetter(0)), axis=-1)
        fitted = np.concatenate(model.engine.by_unit([model.outcome], itemgetter(0)), axis=-1)
        fitted[model.absorbed.first_period :] -= residuals
        # Residuals are smaller than errors, and fitting each new sample would shrink them a second time.
        return cls(scheme, model, fitted, residuals / math.sqrt(null.shrinkage))

    def samples(self, seed: int, numbers: range) -> Specification:
        signs, residuals, streams = self.scheme.signs, self.residuals, Streams(digest("bootstrap", seed), numbers)
        flipped = streams.uniform(len(residuals) if signs == "by cell" else 1, residuals.shape[1]) < 0.5
        if signs == "by unit, with periods shuffled":
            residuals = streams.each(lambda random: random.permuted(self.residuals, axis=0))
        outcome = np.repeat(self.fitted[None], len(numbers), axis=0)
        outcome[:, self.model.absorbed.first_period :] += np.where(flipped, -residuals, residuals)
        panel, design = self.model.panel, self.model.design
        panel = replace(panel, variables={**panel.variables, _OUTCOME: Variable(MemoryGrid(outcome))})
        response = Column(design.response.name, expressions.Name(_OUTCOME))
        return Specification.with_design(replace(design, response=response), panel)


def _in_memory(panel: Panel) -> Panel:
    variables = {name: replace(v, values=MemoryGrid(v.values.read())) for name, v in panel.variables.items()}
    loaded = {matrix: Matrix.of(matrix.rows.read()) for matrix in panel.weights.values()}
    weights = {role: loaded[matrix] for role, matrix in panel.weights.items()}
    return replace(panel, variables=variables, weights=weights, tile=(panel.n_periods, panel.n_units))
