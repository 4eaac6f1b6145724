"""The series that the first pass must take in, after which every likelihood is free of the data."""

from collections.abc import Sequence

import numpy as np

from panelpipe.engine.passes.series import Lag, Series
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.inference.hypotheses import SPATIAL_ERROR, SPATIAL_LAG
from panelpipe.models.regression import LeastSquares
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix


def first_pass_series(model: Specification, candidates: Sequence[Series], away_from_zero: bool) -> list[Series]:
    """M W y is needed only if a spatial coefficient may be other than zero."""
    plain = [*candidates, model.outcome]
    lagged = [lag_of(model, matrix, recipe) for matrix in model.spatial_matrices for recipe in plain]
    return [*plain, *lagged, *[Lag(model.matrix(SPATIAL_ERROR), model.lag(SPATIAL_LAG))] * away_from_zero]


def lagged_rows(sample: LeastSquares, effect: str, series: Sequence[Series]) -> Array:
    return sample.projected.rows([lag_of(sample.model, sample.model.matrix(effect), recipe) for recipe in series])


def likelihood_rows(sample: LeastSquares, regressors: Sequence[Series], away_from_zero: bool) -> tuple[Array, Array]:
    """The rows of [X, W y, y] and of M times them."""
    series = [*regressors, sample.model.lag(SPATIAL_LAG), sample.model.outcome]
    if away_from_zero:
        return sample.projected.rows(series), lagged_rows(sample, SPATIAL_ERROR, series)
    lagged = lagged_rows(sample, SPATIAL_ERROR, [*regressors, series[-1]])
    return sample.projected.rows(series), np.insert(lagged, -1, 0.0, axis=-1)


def lag_of(model: Specification, matrix: Matrix, series: Series) -> Series:
    """Where rows sum to one, the intercept is its own lag, without rounding."""
    unchanged = series == INTERCEPT and not pair_sums(model.engine, matrix, matrix).uneven_rows
    return series if unchanged else Lag(matrix, series)
