"""The static sandwich tests and Moran's I, with explicit NT x NT matrices. Rows are ordered by period, then unit."""

import numpy as np


def _within(n_periods, n, fixed_effects):
    time = np.eye(n_periods) - (fixed_effects in ("unit", "both")) / n_periods
    space = np.eye(n) - (fixed_effects in ("time", "both")) / n
    return time, space


def _residual_maker(X, projector):
    design = projector @ X.reshape(len(projector), -1)
    return projector - design @ np.linalg.pinv(design)


def sandwich(y, X, W, M, *, tested, adjusted_for=(), fixed_effects="none"):
    """The formulas of docs/methods/static.md."""
    n_periods, n = y.shape
    time, space = _within(n_periods, n, fixed_effects)
    size, copies = np.trace(time) * np.trace(space), np.trace(time)
    maker = _residual_maker(X, np.kron(time, space))
    v = maker @ y.ravel()
    variance = v @ v / (size - X.shape[-1])
    matrices = {"spatial_lag": W, "spatial_error": M}
    names = [*tested, *adjusted_for]
    h = [maker @ np.kron(np.eye(n_periods), matrices[r]) @ (y.ravel() if r == "spatial_lag" else v) for r in names]
    a = [copies * np.trace(space @ matrices[r]) for r in names]
    d = np.array([v @ h_r / variance - a_r for h_r, a_r in zip(h, a, strict=True)])
    g = [(v * (h_r - v * a_r / size)).reshape(y.shape).sum(axis=0) / variance for h_r, a_r in zip(h, a, strict=True)]
    inner = v.reshape(y.shape).T @ v.reshape(y.shape) / variance
    H, V = np.empty((2, len(names), len(names)))
    for r, q in np.ndindex(H.shape):
        A, B = matrices[names[r]], matrices[names[q]]
        V[r, q] = g[r] @ g[q] + (A * B.T * inner**2).sum()
        margin = copies * np.trace((np.eye(n) - space) @ A @ B)
        H[r, q] = h[r] @ h[q] / variance + np.diag(inner) @ np.diag(A @ B) - margin - 2 * a[r] * a[q] / size
    t = len(tested)
    R = np.hstack([np.eye(t), -H[:t, t:] @ np.linalg.inv(H[t:, t:])])
    return R @ d @ np.linalg.solve(R @ V @ R.T, R @ d)


def moran(y, X, W, fixed_effects="none"):
    """I and its standard deviate, from Cliff and Ord's moments for regression residuals."""
    n_periods, n = y.shape
    maker = _residual_maker(X, np.kron(*_within(n_periods, n, fixed_effects)))
    big, v, df = np.kron(np.eye(n_periods), W), maker @ y.ravel(), np.trace(maker)
    scale, product = n / W.sum(), maker @ big
    index, mean = scale * v @ big @ v / (v @ v), scale * np.trace(product) / df
    traces = np.trace(product @ maker @ big.T) + np.trace(product @ product) + np.trace(product) ** 2
    return index, (index - mean) / np.sqrt(scale**2 * traces / (df * (df + 2)) - mean**2)
