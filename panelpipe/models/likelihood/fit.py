"""One restricted maximum likelihood fit, and the `lm` and `qml` tests that it serves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import Lag, Series, combine, filtered, minus
from panelpipe.engine.traces.determinants import LogDeterminant
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.probes import Probed
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import CONTEXTUAL, RANDOM_EFFECTS, SPATIAL_ERROR, SPATIAL_LAG, WORDS, Hypothesis
from panelpipe.inference.outcomes import Estimate, Outcome
from panelpipe.inference.remarks import STRICT_LEVEL, conflict, rejects
from panelpipe.inference.score import Scores
from panelpipe.models.likelihood.columns import lagged_rows, likelihood_rows
from panelpipe.models.likelihood.gaussian import SPATIAL, Likelihood, Point, Restricted
from panelpipe.models.likelihood.scores import (
    PARAMETERS,
    VARIANCE,
    Means,
    covariance,
    gaussian_scores,
    with_higher_moments,
)
from panelpipe.models.likelihood.traces import Coefficients, plain_products, probed_products
from panelpipe.models.precision import approximation_error
from panelpipe.models.regression import LeastSquares
from panelpipe.models.specification import Regressors
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT


@dataclass(frozen=True)
class Null:
    regressors: Regressors
    estimated: tuple[str, ...] = ()
    held: Mapping[str, float] | None = None
    """Values other than zero for spatial effects that are not estimated."""
    omitted: Regressors = field(default_factory=dict)
    """Contextual regressors whose slopes the null fixes."""
    omitted_slope: float = 0.0
    """The value at which it fixes them."""

    @property
    def offset(self) -> list[Series]:
        """The omitted regressors that are still part of the mean."""
        return list(self.omitted.values()) if self.omitted_slope else []

    def mean(self, slopes: Array) -> tuple[list[Series], Array]:
        """The series that make up X β, and their coefficients."""
        fixed = np.full((*slopes.shape[:-1], len(self.offset)), self.omitted_slope)
        return [*self.regressors.values(), *self.offset], np.concatenate([slopes, fixed], axis=-1)


@dataclass(frozen=True)
class _Geometry:
    means: Means
    products: Probed
    higher_moments: tuple[Array, Array, Array] | None = None


@dataclass(frozen=True)
class LikelihoodFit:
    null: Null
    likelihood: Likelihood
    restricted: Restricted
    means: Means
    scores: Mapping[str, Scores]
    """By method."""
    perturbed: Mapping[str, Scores] | None
    """The same with other plausible values of the traces, when those are approximate."""

    @classmethod
    def fit(cls, sample: LeastSquares, inverses: Inverses, null: Null, with_qml: bool = False) -> Self:
        held = {effect: value for effect, value in (null.held or {}).items() if value and effect not in null.estimated}
        determinants = {
            effect: inverses.log_determinant(matrix)
            for effect, matrix in zip(SPATIAL, sample.model.spatial_matrices, strict=True)
            if effect in (*held, *null.estimated)
        }
        _check_held(held, determinants)
        projection = sample.projection
        columns = likelihood_rows(sample, list(null.regressors.values()), away_from_zero=bool(determinants))
        if null.offset:
            offsets = sample.projected.rows(null.offset), lagged_rows(sample, SPATIAL_ERROR, null.offset)
            for rows, offset in zip(columns, offsets, strict=True):
                rows[..., -1] -= null.omitted_slope * offset.sum(axis=-1)
        likelihood = Likelihood(
            *columns, sample.projected.stratum_of_row, projection.strata, projection.n_groups, determinants
        )
        restricted = likelihood.maximum(null.estimated, held)
        point = restricted.point

        geometry = _measure(sample, inverses, null, point, with_qml) if determinants else _at_zero(sample, null, point)
        traces = [
            _trace(likelihood, effect, value) for effect, value in zip(SPATIAL, (point.lag, point.error), strict=True)
        ]
        omitted_scores = _omitted_scores(sample, null, point)
        names = (CONTEXTUAL,) * len(null.omitted)

        def by_method(traces: list[Array], products: Array) -> dict[str, Scores]:
            stacked = np.stack(traces, axis=-1)
            lm = gaussian_scores(likelihood, point, geometry.means, names, omitted_scores, stacked, products)
            higher = geometry.higher_moments
            # With both coefficients at zero the spatial forms have no diagonal, and higher moments drop out.
            return {"lm": lm, "qml": lm if higher is None else with_higher_moments(lm, geometry.means, *higher)}

        scores = by_method([trace.value for trace in traces], geometry.products.value)
        exact = all(estimate.errors is None for estimate in (*traces, geometry.products))
        perturbed = None if exact else by_method([trace.perturbed() for trace in traces], geometry.products.perturbed())
        return cls(null, likelihood, restricted, geometry.means, scores, perturbed)

    def outcome(self, hypothesis: Hypothesis, method: str, label: str) -> Outcome:
        scores, lists = self.scores[method], (hypothesis.tested, (*hypothesis.nuisance, VARIANCE))
        outcome = Outcome.testing(scores, hypothesis, method, label, self.likelihood.size, also=[VARIANCE])
        if hypothesis.tested == (RANDOM_EFFECTS,):
            outcome = replace(outcome, estimate=outcome.estimate * self.restricted.point.variance)
        if self.perturbed is not None:
            outcome = replace(outcome, approximation_error=approximation_error(scores, self.perturbed[method], *lists))
        return outcome.warning(*self.restricted.remarks).failing(self.restricted.failure)

    def compared(self, outcome: Outcome, sample: LeastSquares, inverses: Inverses) -> Outcome:
        """Set a conditional test of one spatial effect, with the other estimated, against its likelihood ratio."""
        tested, statistic = outcome.hypothesis.tested, outcome.statistic
        crossed = set(SPATIAL) <= {*tested, *self.null.estimated} and len(tested) == 1
        if not crossed or statistic.ndim or np.isnan(statistic) or rejects(statistic, outcome.df, STRICT_LEVEL):
            return outcome
        determinants = dict(zip(SPATIAL, map(inverses.log_determinant, sample.model.spatial_matrices), strict=True))
        full = replace(self.likelihood, determinants=determinants).maximum((*tested, *self.null.estimated), {})
        ratio = 2 * float(full.log_likelihood - self.restricted.log_likelihood)
        return outcome.remarking(*conflict(statistic, outcome.df, ratio))

    def estimates(self) -> Estimate:
        """With standard errors from the inverse of the expected information."""
        point = self.restricted.point
        names = [name for name in PARAMETERS if name in (*self.null.estimated, VARIANCE)]
        places = [PARAMETERS.index(name) for name in names]
        spread, through = covariance(self.scores["lm"], names), self.means.slopes[..., places]
        inverse = np.linalg.inv(np.linalg.qr(point.design, mode="r"))

        loading = max(max(stratum.loading for stratum in self.likelihood.strata), 1)
        one = np.ones_like(point.variance)
        relative = (point.lag * one, point.error * one, np.expm1(-point.log_ratio) / loading * one + 0.0, one)
        units = np.stack([one, one, point.variance, point.variance], axis=-1)[..., places]
        values = np.stack(relative, axis=-1)[..., places] * units
        # The slopes answer the other estimates, and have an error of their own besides.
        loadings = np.concatenate([-through, units[..., None] * np.eye(len(names))], axis=-2)
        whole, n_slopes = loadings @ spread @ loadings.mT, through.shape[-2]
        whole[..., :n_slopes, :n_slopes] += inverse @ inverse.mT
        return Estimate(
            estimated=self.null.estimated,
            method="maximum likelihood",
            names=(*self.null.regressors, *names),
            values=np.concatenate([point.slopes, values], axis=-1),
            covariance=whole,
            log_likelihood=self.restricted.log_likelihood,
            remarks=(self.restricted.failure, *self.restricted.remarks),
        )


def _check_held(held: Mapping[str, float], determinants: Mapping[str, LogDeterminant]) -> None:
    for effect, value in held.items():
        lower, upper = determinants[effect].lower, determinants[effect].upper
        if not lower + 1e-9 * upper < value < upper * (1 - 1e-9):
            raise InputError(
                f"The {WORDS[effect]} cannot be held at {value:g}. These weights allow values between {lower:.4g} "
                f"and {upper:.4g}."
            )


def _trace(likelihood: Likelihood, effect: str, coefficient: Array) -> Probed:
    """tr(J C)."""
    coefficient = np.broadcast_to(coefficient, likelihood.columns.shape[:-2])
    trace = Probed(np.zeros(coefficient.shape))
    if effect in likelihood.determinants:
        trace = likelihood.determinants[effect].lag_trace(coefficient)
    return replace(trace, value=trace.value - likelihood.n_groups / (1 - coefficient)) if likelihood.n_groups else trace


def _omitted_rows(sample: LeastSquares, null: Null, point: Point) -> Array:
    omitted = list(null.omitted.values())
    rows = sample.projected.rows(omitted) - point.error[..., None, None] * lagged_rows(sample, SPATIAL_ERROR, omitted)
    return np.asarray(point.row_weights[..., None] * rows)


def _omitted_scores(sample: LeastSquares, null: Null, point: Point) -> Array:
    return np.asarray((point.residual[..., None] * _omitted_rows(sample, null, point)).sum(axis=-2))


def _at_zero(sample: LeastSquares, null: Null, point: Point) -> _Geometry:
    """With both spatial coefficients at zero, the first pass has all that is needed."""
    parts, slopes = null.mean(point.slopes)
    lagged_fit = point.row_weights[..., None] * (lagged_rows(sample, SPATIAL_LAG, parts) @ slopes[..., None])
    means = Means.of(point.design, lagged_fit, _omitted_rows(sample, null, point))
    return _Geometry(means, plain_products(sample.projection, sample.model.spatial_matrices))


def _measure(sample: LeastSquares, inverses: Inverses, null: Null, point: Point, with_qml: bool) -> _Geometry:
    """Away from zero the information needs probes, and one more pass for B W A⁻¹ X β."""
    engine, (lag, error) = inverses.engine, sample.model.spatial_matrices
    at = Coefficients(*np.broadcast_arrays(point.lag, point.error, point.variance)[:2])
    regressors = list(null.regressors.values())
    parts, slopes = null.mean(point.slopes)
    fitted = combine(parts, slopes) if parts else combine([INTERCEPT], np.zeros(1))
    mean_of_lag = Lag(lag, inverses.solve(lag, at.lag, fitted))
    means = [filtered(error, at.error, s) for s in (*regressors, mean_of_lag, *null.omitted.values())]

    products, diagonals = probed_products(inverses, sample.projection, sample.model.spatial_matrices, at, with_qml)
    quadratic: list[Series] = []
    powers = None
    if with_qml:
        quadratic = [inverses.field(diagonals, slice(0, 1)), inverses.field(diagonals, slice(1, 2)), INTERCEPT]
        outcome = sample.model.outcome
        residual = filtered(error, at.error, minus(filtered(lag, at.lag, outcome), parts, slopes))
        powers = engine.graph.total(engine.by_unit([residual], partial(_higher_powers, point.variance)))
    pending = sample.projection.pending([*means, *quadratic])
    factor, products, powers = engine.compute(pending.lazy, products, powers, label="Information")

    projected, k = pending.finish(factor), len(regressors)
    loaded = np.array([stratum.loading > 0 for stratum in sample.projection.strata])[projected.stratum_of_row]
    weights = np.exp(loaded * point.log_ratio[..., None] / 2) / np.sqrt(point.variance[..., None])
    rows = weights[..., None] * projected.rows(means)
    geometry = _Geometry(Means.of(rows[..., :k], rows[..., k : k + 1], rows[..., k + 1 :]), products)
    if not with_qml:
        return geometry
    skewness, kurtosis = (total / engine.panel.n_units for total in powers)
    return replace(geometry, higher_moments=(projected.rows(quadratic), skewness, kurtosis - 3))


def _higher_powers(variance: Array, series: list[Array]) -> tuple[Array, Array]:
    standardised = series[0] / np.sqrt(variance)[..., None, None]
    squares = standardised**2
    return (squares * standardised).sum(axis=(-2, -1)), (squares**2).sum(axis=(-2, -1))
