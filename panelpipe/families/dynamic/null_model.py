"""The two-way fixed-effects regression (8.1), and the sums over its residuals that the tests need."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import Earlier, Field, Lag, Series
from panelpipe.engine.traces.sums import PairSums, pair_sums, reciprocal
from panelpipe.families.cautions import drift_sums, period_drift, period_loadings
from panelpipe.families.model import Model, screen
from panelpipe.families.own_lags import refuse_own_lags
from panelpipe.families.residuals import Demeaning, Residuals, unit_products
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import regress
from panelpipe.inference.outcomes import Fit
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column

EFFECTS = (TIME_LAG, SPACETIME_LAG, SPATIAL_LAG)
"""The paper's γ, ρ and λ, in the order of every vector here."""


@dataclass(frozen=True)
class NullModel:
    """Arrays with a `row` axis are factors: their cross products are those of the two-way demeaned series."""

    n_units: int
    n_periods: int
    """T: the periods after the initial one."""
    weights: PairSums
    regressors: list[Column]
    notes: list[str]
    slopes: Array
    design: Array
    residual: Array
    """(..., row)"""
    lags: Array
    """(..., row, effect): y(t-1), W y(t-1) and W y(t), residualised on the regressors."""
    lagged_fit: Array | None
    """(..., row): W X β, residualised on the regressors."""
    residuals: Residuals
    """The recipe for `residual` and `lags` themselves."""

    @property
    def n_free(self) -> int:
        return (self.n_units - 1) * (self.n_periods - 1)

    @property
    def variance(self) -> Array:
        """SSR / ((n-1)(T-1) - k), as below (8.7); the paper's tables use it."""
        variance: Array = (self.residual**2).sum(axis=-1) / (self.n_free - len(self.regressors))
        return variance

    @property
    def raw_scores(self) -> Array:
        """v'h / σ² for each effect: (A.1) to (A.3), before any centring."""
        scores: Array = (self.residual[..., None] * self.lags).sum(axis=-2) / self.variance[..., None]
        return scores

    def fit(self) -> Fit:
        inverse = np.linalg.inv(np.linalg.qr(self.design, mode="r"))
        variance = self.variance[..., None]
        errors = np.sqrt(variance * (inverse**2).sum(axis=-1))
        names = (*(column.name for column in self.regressors), "variance")
        estimates = np.concatenate([self.slopes, variance], axis=-1)
        return Fit((), "least squares", names, estimates, np.concatenate([errors, variance * np.nan], axis=-1))


@dataclass(frozen=True)
class ResidualSums:
    fourth_powers: Array
    outer_products: Array
    """Σ_i g_i g_i', with g_ri = Σ_t v_it (h_r,it - v_it a_r / N)."""
    reciprocal_squares: Array
    """Σ_ij W_ij W_ji (Σ_t v_it²)(Σ_t v_jt²)"""
    drift: Array | None
    """For a single sample: the mean that unequal variances between periods give the scores."""


def fit_null_model(model: Model, with_lagged_fit: bool) -> NullModel:
    """One pass over the panel."""
    weights, outcome, candidates = model.matrix("lag"), model.design.response, model.design.regressors
    lags: list[Series] = [Earlier(outcome), Earlier(Lag(weights, outcome)), Lag(weights, outcome)]
    lagged_regressors = [Lag(weights, column) for column in candidates if with_lagged_fit]
    found = moments(model.engine, [*candidates, outcome, *lags, *lagged_regressors], first_period=1)

    regression = found.of([*candidates, outcome])
    n_free = (found.n_units - 1) * (found.n_periods - 1)
    effects = "the unit and period effects"
    regressors, notes = screen(candidates, regression.interaction, regression.norms, n_free, effects)
    named = [(column.name, column) for column in regressors]
    refuse_own_lags(model, named, dict(zip(EFFECTS, lags, strict=True)), lambda series: found.of(series).interaction)
    design = found.of(regressors).interaction
    coefficients, residualised = regress(design, found.of([outcome, *lags]).interaction)
    lagged_fit = None
    if with_lagged_fit:
        fitted = found.of([Lag(weights, column) for column in regressors]).interaction @ coefficients[..., :1]
        lagged_fit = regress(design, fitted)[1][..., 0]
    return NullModel(
        n_units=found.n_units,
        n_periods=found.n_periods,
        weights=pair_sums(model.engine, weights, weights),
        regressors=regressors,
        notes=notes,
        slopes=coefficients[..., 0],
        design=design,
        residual=residualised[..., 0],
        lags=residualised[..., 1:],
        lagged_fit=lagged_fit,
        residuals=Residuals.of(
            found, [outcome, *lags], regressors, coefficients, unit_effects=True, period_effects=True
        ),
    )


def residual_sums(model: Model, null: NullModel, centres: Array) -> ResidualSums:
    """A second pass. `centres` holds the sandwich test's a_r."""
    engine, graph, weights = model.engine, model.engine.graph, model.matrix("lag")
    loadings = None
    if null.n_periods > 2 and not null.variance.ndim:
        traces = np.array([[0, null.n_units - 1], [0, null.weights.trace(demeaned=True)], [0, 0]])
        loadings = period_loadings(traces, null.n_periods) / null.variance
    kernel = partial(_block_sums, null.residuals.demeaning, centres / null.n_free, loadings)
    blocks = engine.by_unit(null.residuals.series, kernel, first_period=1)
    squares = Field([graph.part(block, 1) for block in blocks])
    last_period = model.panel.n_periods - 1
    pairs = engine.by_unit([squares, Lag(reciprocal(weights, weights), squares)], _inner_product, last_period)
    sums = graph.total([graph.part(block, 0) for block in blocks])
    (fourth_powers, outer_products, by_period), paired = engine.compute(sums, graph.total(pairs), label="Residual sums")
    drift = None if loadings is None else period_drift(by_period, null.n_units)
    return ResidualSums(fourth_powers, outer_products, paired, drift)


def _block_sums(
    demeaning: Demeaning, shares: Array, loadings: Array | None, series: list[Array]
) -> tuple[tuple[Array, ...], Array]:
    residual, *lags = demeaning(series)
    squares, outer_products = unit_products(residual, lags, shares)
    squared = residual**2
    by_period = np.zeros(0) if loadings is None else drift_sums(loadings, residual)
    return (np.einsum("...ti,...ti->...", squared, squared), outer_products, by_period), squares[..., None, :]


def _inner_product(series: list[Array]) -> Array:
    product: Array = (series[0] * series[1]).sum(axis=(-2, -1))
    return product
