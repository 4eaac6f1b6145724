"""Least squares on small (..., row, column) arrays, usually triangular factors that stand for the data."""

import numpy as np

from panelpipe.panel.arrays import Array

COLLINEAR = 1e-9
"""A column is dependent when the earlier ones explain all but this share of its length."""
ROUNDING = 1e-13
"""What centring leaves of a constant, as a share of its length before centring."""


def regress(regressors: Array, outcomes: Array) -> tuple[Array, Array]:
    """Coefficients (..., regressor, outcome) and residuals (..., row, outcome). The regressors have full rank."""
    basis, triangle = np.linalg.qr(regressors)
    explained = basis.mT @ outcomes
    return np.linalg.solve(triangle, explained), outcomes - basis @ explained


def independent(columns: Array, uncentred_norms: Array) -> list[int]:
    """The columns that the earlier ones do not explain, in any replication."""
    floor = np.maximum(COLLINEAR * np.linalg.norm(columns, axis=-2), ROUNDING * uncentred_norms)
    kept = list(range(columns.shape[-1]))
    while kept:
        left = np.abs(np.diagonal(np.linalg.qr(columns[..., kept], mode="r"), axis1=-2, axis2=-1))
        n_judged = left.shape[-1]
        explained = (left <= floor[..., kept[:n_judged]]).reshape(-1, n_judged).any(axis=0)
        if not explained.any():
            return kept[:n_judged]
        del kept[int(explained.argmax())]  # later pivots were taken against noise, so judge them afresh
    return kept
