"""The two-way fixed-effects regression (8.1), and the sums over its residuals that the tests need."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import Field, Lag
from panelpipe.engine.traces.sums import PairSums
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.remarks import drift_sums, period_drift, period_loadings
from panelpipe.models.projection import PanelProjection
from panelpipe.models.regression import LeastSquares
from panelpipe.models.sandwich import mutual_variances, unit_products
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import add_up

EFFECTS = (TIME_LAG, SPACETIME_LAG, SPATIAL_LAG)
"""The paper's γ, ρ and λ, in the order of every vector here."""


@dataclass(frozen=True)
class DynamicNull:
    """Arrays with a `row` axis are factors: their cross products are those of the two-way demeaned series."""

    regression: LeastSquares
    weights: PairSums
    residual: Array
    """(..., row)"""
    lags: Array
    """(..., row, effect): y(t-1), W y(t-1) and W y(t), residualised on the regressors."""
    lagged_fit: Array | None
    """(..., row): W X β, residualised on the regressors."""

    @classmethod
    def of(cls, model: Specification, with_lagged_fit: bool) -> Self:
        """One pass over the panel."""
        lagged = partial(Lag, model.matrix(SPATIAL_LAG))
        also = [lagged(column) for column in model.regressors.values() if with_lagged_fit]
        regression = LeastSquares.read(model, PanelProjection(model.engine, model.absorbed), also, EFFECTS)
        also = [lagged(column) for column in regression.columns if with_lagged_fit]
        slopes, rows = regression.regress([model.outcome, *map(model.lag, EFFECTS), *also])
        residual, lags, lagged_columns = np.split(rows, [1, 1 + len(EFFECTS)], axis=-1)
        lagged_fit = (lagged_columns @ slopes[..., :1])[..., 0] if with_lagged_fit else None
        return cls(regression, model.sums(SPATIAL_LAG), residual[..., 0], lags, lagged_fit)

    @property
    def n_units(self) -> int:
        return self.weights.n_units

    @property
    def n_periods(self) -> int:
        """T: the periods after the initial one."""
        return self.regression.projection.n_periods

    @property
    def n_free(self) -> int:
        return self.regression.projection.size

    @property
    def variance(self) -> Array:
        """SSR / ((n-1)(T-1) - k), as below (8.7); the paper's tables use it."""
        return np.asarray((self.residual**2).sum(axis=-1) / self.regression.residual_df)

    @property
    def raw_scores(self) -> Array:
        """v'h / σ² for each effect: (A.1) to (A.3), before any centring."""
        scores: Array = (self.residual[..., None] * self.lags).sum(axis=-2) / self.variance[..., None]
        return scores


@dataclass(frozen=True)
class ResidualSums:
    fourth_powers: Array
    outer_products: Array
    """Σ_i g_i g_i', with g_ri = Σ_t v_it (h_r,it - v_it a_r / N)."""
    reciprocal_squares: Array
    """Σ_ij W_ij W_ji (Σ_t v_it²)(Σ_t v_jt²)"""
    drift: Array | None
    """For a single sample: the mean that unequal variances between periods give the scores."""


def residual_sums(null: DynamicNull, centres: Array) -> ResidualSums:
    """A second pass. `centres` holds the sandwich test's a_r."""
    model, loadings = null.regression.model, None
    engine, graph, weights = model.engine, model.engine.graph, model.matrix(SPATIAL_LAG)
    if null.n_periods > 2 and not null.variance.ndim:
        traces = np.array([[0, null.n_units - 1], [0, null.weights.trace(demeaned=True)], [0, 0]])
        loadings = period_loadings(traces, null.n_periods) / null.variance
    residuals = null.regression.residuals([model.outcome, *map(model.lag, EFFECTS)])
    kernel = partial(_block_sums, centres / null.n_free, loadings)
    blocks = graph.bundled(null.regression.projection.by_unit(residuals, kernel, _joined))
    pairs = mutual_variances(engine, [(weights, weights)], Field([graph.picked(block, 1) for block in blocks]))
    sums = graph.total([graph.picked(block, 0) for block in blocks], absorb=True)
    (fourth_powers, outer_products, by_period), (paired,) = engine.compute(sums, pairs, label="Residual sums")
    drift = None if loadings is None else period_drift(by_period, null.n_units)
    return ResidualSums(fourth_powers, outer_products, np.asarray(paired), drift)


def _block_sums(shares: Array, loadings: Array | None, series: list[Array]) -> tuple[tuple[Array, ...], Array]:
    residual, *lags = series
    squares, outer_products = unit_products(residual, lags, shares)
    squared = residual**2
    by_period = np.zeros(0) if loadings is None else drift_sums(loadings, squared)
    return (np.einsum("...ti,...ti->...", squared, squared), outer_products, by_period), squares[..., None, :]


def _joined(strips: list[tuple[tuple[Array, ...], Array]]) -> tuple[tuple[Array, ...], Array]:
    sums, squares = zip(*strips, strict=True)
    return add_up(list(sums)), np.concatenate(squares, axis=-1)
