"""The moments g of the paper's (3.4) as functions of the parameters, and their weights Ω of (3.5).

The residual ε = J (I - ρM)(y - λWy - Xβ) is always a combination of the same few columns. One more pass takes the
quadratic forms of an orthonormal basis of those, and after it nothing reads the data. Parameters are (λ, ρ, β).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.groups.forms import lags
from panelpipe.engine.groups.projector import as_series, side_by_side
from panelpipe.engine.groups.sums import each
from panelpipe.engine.passes.series import Lag, Series
from panelpipe.families.network.quadratics import POWERS, Quadratics
from panelpipe.families.network.sample import Network
from panelpipe.inference.least_squares import COLLINEAR, ROUNDING
from panelpipe.models.projection import Projected
from panelpipe.panel.arrays import Array

_SMALLEST_SINGULAR = 1e-14


@dataclass(frozen=True)
class Span:
    """J [Wy, X, y] and J M [Wy, X, y] in an orthonormal basis."""

    series: list[Series]
    """The distinct ones among those columns."""
    to_basis: Array
    """(..., basis, series): the combinations that make the basis."""
    rows: Array
    """(..., row, basis): the basis on the rows of the first pass."""
    columns: Array
    """(..., basis, column)"""
    lagged_columns: Array

    @classmethod
    def of(cls, network: Network) -> Self:
        (lag, error), outcome = network.sample.model.spatial_matrices, network.sample.model.outcome
        plain = [Lag(lag, outcome), *network.sample.columns, outcome]
        lagged: list[Series] = [Lag(error, series) for series in plain]
        series = list(dict.fromkeys([*plain, *lagged]))
        left, singular, right, scale = _decomposed(network.sample.projected, series)
        singular = np.maximum(singular, _SMALLEST_SINGULAR)[..., None]
        coordinates = singular * right * scale
        columns, lagged_columns = (coordinates[..., [series.index(s) for s in part]] for part in (plain, lagged))
        return cls(series, right / singular / scale, left, columns, lagged_columns)

    def residual(self, parameters: Array) -> Array:
        """ε, as (..., basis, 1)."""
        combination = _combination(parameters)
        return np.asarray(
            self.columns @ combination - parameters[..., 1, None, None] * (self.lagged_columns @ combination)
        )

    def derivatives(self, parameters: Array, rows: Array | None = None) -> Array:
        """-∂ε/∂θ as (..., basis, parameter), or some (..., row, basis) rows times it."""
        plain, lagged = (part if rows is None else rows @ part for part in (self.columns, self.lagged_columns))
        filtered = plain - parameters[..., 1, None, None] * lagged
        return np.concatenate([filtered[..., :1], lagged @ _combination(parameters), filtered[..., 1:-1]], axis=-1)


@dataclass(frozen=True)
class WeightedMoments:
    """Ω^(-1/2) g = linear ε + ε' quadratic ε. The first moments have no quadratic part."""

    linear: Array
    """(..., moment, basis)"""
    quadratic: Array
    """(..., quadratic moment, basis, basis), symmetric."""
    invalid: Array
    """Where Ω is not positive definite."""

    def values(self, residual: Array) -> Array:
        """The weighted moments, as (..., moment, 1)."""
        values: Array = self.linear @ residual
        values[..., self._n_linear :, :] += self._halves(residual) @ residual
        return values

    def derivatives(self, residual: Array, rows: Array) -> Array:
        """Some (..., row, moment) rows times the derivative of the weighted moments in ε."""
        return np.asarray(rows @ self.linear + 2 * rows[..., self._n_linear :] @ self._halves(residual))

    @property
    def _n_linear(self) -> int:
        return int(self.linear.shape[-2] - self.quadratic.shape[-3])

    def _halves(self, residual: Array) -> Array:
        return np.asarray(self.quadratic @ residual[..., None, :, :])[..., 0]


def weighted_moments(
    network: Network, quadratics: Quadratics, span: Span, residuals: Sequence[Array]
) -> list[WeightedMoments]:
    """One pass. Each of the (..., basis, 1) residuals gives the σ², μ₃ and μ₄ of one Ω."""
    projection, projected = network.projection, network.sample.projected
    projector, engine = projection.projector, projection.projector.engine
    deviations = [np.sqrt(residual.mT @ residual / projection.size) for residual in residuals]
    standardised = np.concatenate([r / d for r, d in zip(residuals, deviations, strict=True)], axis=-1)

    values = projector.apply(side_by_side(engine, span.series))
    basis = as_series(engine, each(engine, partial(np.matmul, span.to_basis), values))
    lagged = [lag for matrix in projection.matrices for lag in lags(matrix, basis, POWERS)]
    parts = engine.by_unit([basis, as_series(engine, quadratics.shifts), *lagged], partial(_block_sums, standardised))
    ((forms, cubes, fourth_powers),) = engine.compute(engine.graph.total(parts), label="Quadratic moments")

    combinations = quadratics.combinations
    forms = np.einsum("...fab,fm->...mab", forms + forms.mT, combinations / 2)
    instruments = _instrument_basis(projected, network.instruments)
    linear = instruments.mT @ span.rows
    overlap = (instruments.mT @ projected.rows(quadratics.diagonals) @ combinations).mT  # ω'Q
    diagonal_products = combinations.T @ quadratics.diagonal_products @ combinations

    def weighted(deviation: Array, skewness: Array, kurtosis: Array) -> WeightedMoments:
        """The quadratic moments are first freed of the linear ones, with which skewness correlates them."""
        loadings = skewness * overlap
        rest = np.eye(len(diagonal_products)) + (kurtosis - 3) * diagonal_products - loadings @ loadings.mT
        variances, directions = np.linalg.eigh(rest)
        positive = variances > COLLINEAR
        whiten = directions.mT / np.sqrt(np.where(positive, variances, 1.0))[..., None]
        return WeightedMoments(
            np.concatenate([linear, -whiten @ loadings @ linear], axis=-2) / deviation,
            np.einsum("...nm,...mab->...nab", whiten / deviation**2, forms),
            np.asarray(~positive.all(axis=-1)),
        )

    means = [total[..., None, None] / projection.n_informative for total in (cubes, fourth_powers)]
    return [weighted(d, *(mean[..., place, :, :] for mean in means)) for place, d in enumerate(deviations)]


def _combination(parameters: Array) -> Array:
    """The coefficients of y - λWy - Xβ on [Wy, X, y]."""
    one = np.ones_like(parameters[..., :1])
    return np.concatenate([-parameters[..., :1], -parameters[..., 2:], one], axis=-1)[..., None]


def _block_sums(standardised: Array, series: list[Array]) -> tuple[Array, Array, Array]:
    """The basis is already projected, so its form in T is its form in A less the shifts."""
    basis, shifts, *lagged = (values[..., 0, :] for values in series)
    forms = [basis @ (lag - shift * basis).mT for lag, shift in zip(lagged, shifts, strict=True)]
    residuals = standardised.mT @ basis
    squares = residuals**2
    return np.stack(forms, axis=-3), (squares * residuals).sum(axis=-1), (squares**2).sum(axis=-1)


def _instrument_basis(projected: Projected, instruments: list[Series]) -> Array:
    """(..., row, instrument): orthonormal, with a column of zeros for each dependent instrument."""
    left, singular, _, _ = _decomposed(projected, instruments)
    return np.asarray(left * (singular > COLLINEAR)[..., None, :])


def _decomposed(projected: Projected, series: list[Series]) -> tuple[Array, Array, Array, Array]:
    """The singular value decomposition after scaling, and the scale, under which mere rounding stays negligible."""
    rows = projected.rows(series)
    scale = np.maximum(np.linalg.norm(rows, axis=-2), ROUNDING / COLLINEAR * projected.uncentred_norms(series))
    scale = np.where(scale > 0, scale, 1.0)[..., None, :]
    return *np.linalg.svd(rows / scale, full_matrices=False), scale
