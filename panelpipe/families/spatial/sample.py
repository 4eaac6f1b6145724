"""The first pass over the data, after which every likelihood is free of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import Lag, Series
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.model import Model
from panelpipe.families.spatial.projection import Projected, Projection
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix


@dataclass(frozen=True)
class Sample:
    model: Model
    projection: Projection
    projected: Projected
    away_from_zero: bool
    """Whether a spatial coefficient may be other than zero. Only then is M W y among the series."""

    @classmethod
    def read(cls, model: Model, projection: Projection, candidates: Sequence[Series], away_from_zero: bool) -> Self:
        """`candidates` are all the regressors that any null will use."""
        pending = projection.pending(first_pass_series(model, candidates, away_from_zero))
        return cls(
            model,
            projection,
            pending.finish(*model.engine.compute(pending.lazy, label="Cross products")),
            away_from_zero,
        )

    @property
    def matrices(self) -> tuple[Matrix, Matrix]:
        return self.model.matrix("lag"), self.model.matrix("error")

    def lagged(self, matrix: Matrix, series: Sequence[Series]) -> Array:
        return self.projected.rows([lag_of(self.model, matrix, recipe) for recipe in series])

    def columns(self, regressors: Sequence[Series]) -> tuple[Array, Array]:
        """The rows of [X, W y, y] and of M times them."""
        (lag, error), outcome = self.matrices, self.model.design.response
        series = [*regressors, Lag(lag, outcome), outcome]
        if self.away_from_zero:
            return self.projected.rows(series), self.lagged(error, series)
        return self.projected.rows(series), np.insert(self.lagged(error, [*regressors, outcome]), -1, 0.0, axis=-1)


def first_pass_series(model: Model, candidates: Sequence[Series], away_from_zero: bool) -> list[Series]:
    lag, error = model.matrix("lag"), model.matrix("error")
    plain = [*candidates, model.design.response]
    lagged = [lag_of(model, matrix, recipe) for matrix in (lag, error) for recipe in plain]
    return [*plain, *lagged, *[Lag(error, Lag(lag, model.design.response))] * away_from_zero]


def lag_of(model: Model, matrix: Matrix, series: Series) -> Series:
    """Where rows sum to one, the intercept is its own lag, without rounding."""
    unchanged = series == INTERCEPT and not pair_sums(model.engine, matrix, matrix).uneven_rows
    return series if unchanged else Lag(matrix, series)
