"""Triangular factors: k rows that have the same cross products as any number of rows of k columns.

Least squares on the factor gives the coefficients and sums of squares of least squares on the data.
"""

from collections.abc import Callable, Sequence

import numpy as np

from panelpipe.engine.passes.products import cross
from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array

SMALLEST_PIVOT = 1e-2
"""Cross products square the condition number. Below this pivot they would lose over four digits, so QR takes over."""


def factor_of(rows: Array) -> Array:
    """The (..., k, k) factor of (..., k, observation) data."""
    return factor_from(cross_products(rows), lambda: rows)


def factor_from(products: Array, rows: Callable[[], Array]) -> Array:
    """The same from the data's cross products. The data is asked for only if those would lose digits."""
    norms = np.sqrt(np.diagonal(products, axis1=-2, axis2=-1))
    divisors = np.where(norms > 0, norms, 1.0)
    identity = np.eye(norms.shape[-1])
    correlations = products / divisors[..., :, None] / divisors[..., None, :]
    correlations = np.where(identity, 1.0, correlations if np.isfinite(norms).all() else np.nan_to_num(correlations))
    try:
        lower = np.linalg.cholesky(correlations)
        delicate = _is_delicate(lower)
    except np.linalg.LinAlgError:  # the ridge keeps one singular case from raising for all
        delicate = _is_delicate(np.linalg.cholesky(correlations + 1e-9 * identity))
        correlations[delicate] = identity
        lower = np.linalg.cholesky(correlations)
    factor: Array = lower.mT * norms[..., None, :]
    if delicate.any():
        factor[delicate] = stacked([rows()[delicate].mT])
    return factor


def stacked(factors: Sequence[Array]) -> Array:
    """The (..., k, k) factor of the rows of several (..., row, k) arrays."""
    rows = np.concatenate(factors, axis=-2)
    missing = rows.shape[-1] - rows.shape[-2]
    if missing > 0:
        rows = np.concatenate([rows, np.zeros((*rows.shape[:-2], missing, rows.shape[-1]))], axis=-2)
    return np.asarray(np.linalg.qr(rows, mode="r"))


def cross_products(piece: Array) -> Array:
    """piece @ piece.mT. Leaving out a row makes BLAS take its general kernel, twice as fast for so few columns."""
    products = np.empty((*piece.shape[:-1], piece.shape[-2]))
    products[..., 1:, :] = cross(piece[..., 1:, :], piece)
    products[..., 0, 1:] = products[..., 1:, 0]
    products[..., 0, 0] = np.vecdot(piece[..., 0, :], piece[..., 0, :])
    return products


def require_finite(squares: Array) -> None:
    if not np.isfinite(squares).all():
        raise InputError("A column holds infinite values, or values so large that their squares are. Rescale it.")


def _is_delicate(lower: Array) -> Array:
    return np.asarray(np.diagonal(lower, axis1=-2, axis2=-1).min(axis=-1) < SMALLEST_PIVOT)
