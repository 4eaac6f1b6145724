"""Dense tests for the dynamic spatial panel with unit and time effects of Leiluo (2019), and their sandwich form.

y is (periods, n) and X is (periods, n, k), without an intercept. The first period is the initial value, so
T = periods - 1 and X[0] is not used. W has a zero diagonal and is used as given. Equation numbers are the paper's.
"""

import numpy as np

from .gaussian import check_effects, score_statistic

EFFECTS = ("time_lag", "spacetime_lag", "spatial_lag")


def statistic(y, X, W, *, tested, estimated=(), adjusted_for=(), method, approach=None):
    """LM and LM(P) for method "lm", LM(D) and LM(DP) for "qml", or the "sandwich" statistic.

    `approach` is "direct" or "transformation"; by default the latter if every row of W sums to one. The sandwich is
    the same under both. Every test is computed at the two-way within estimate, so no effect can be `estimated`.
    """
    check_effects(EFFECTS, tested, adjusted_for)
    if estimated:
        raise ValueError("the dynamic tests estimate no effect")
    return score_statistic(*moments(y, X, W, method=method, approach=approach), tested=tested, nuisance=adjusted_for)


def moments(y, X, W, *, method, approach=None):
    """The parameters' names, the centred score, its expected negative Jacobian and its variance."""
    y, X, W = (np.asarray(array, dtype=float) for array in (y, X, W))
    if method == "sandwich":
        return _sandwich(y, X, W)
    standardised = np.allclose(W.sum(axis=1), 1)
    approach = approach or ("transformation" if standardised else "direct")
    if method not in ("lm", "qml") or approach not in ("direct", "transformation"):
        raise ValueError(f"unknown method or approach: {method}, {approach}")
    if approach == "transformation" and not standardised:
        raise ValueError("the transformation approach needs rows of W that sum to one")
    return _printed(y, X, W, method, approach)


def _demean(z):
    """Multiply a (T, n, ...) array by J_T ⊗ J_n."""
    z = z - z.mean(axis=0)
    return z - z.mean(axis=1, keepdims=True)


def _within_fit(y, X, W):
    """Two-way demeaned X and [y(t-1), W y(t-1), W y(t)], the slopes (8.3), the residual and σ² = SSR / dof."""
    T, n, k = X[1:].shape
    regressors = _demean(X[1:]).reshape(T * n, k)
    lags = _demean(np.stack([y[:-1], y[:-1] @ W.T, y[1:] @ W.T], axis=-1)).reshape(T * n, 3)
    outcome = _demean(y[1:]).ravel()
    slopes = np.linalg.lstsq(regressors, outcome, rcond=None)[0]
    residual = outcome - regressors @ slopes
    return regressors, lags, slopes, residual, residual @ residual / ((n - 1) * (T - 1) - k)


def _printed(y, X, W, method, approach):
    """Appendices A and B, multiplied by the effective sample size.

    The paper's constants -1 and 1 are taken as tr(JW) and 1'W1/n, in (A.7) and (A.12) as well as in (B.1)-(B.3).

    No third moment enters Ω. The fourth is the estimate under (A.13): with m2 and m4 the means of the squared and
    fourth-power within residuals over all nT cells and c = nT / ((n-1)(T-1) - k),
    μ4 = c⁴ (m4 - 3 (1 - 1/c²) m2²). As σ² = c m2, the excess μ4 - 3σ⁴ is c⁴ (m4 - 3 m2²). The last factor of (A.13)
    and (A.26) is 1/(4σ⁴). The direct approach has the excess in Ω_σ alone, as printed.
    """
    T, n, k = X[1:].shape
    regressors, lags, slopes, residual, variance = _within_fit(y, X, W)
    JW = W - W.mean(axis=0)
    trace = np.trace(JW)
    names = [*EFFECTS, *["slopes"] * k, "variance"]
    lag, var = 2, -1

    # The scores of the slopes and the variance count as zero, so those entries hold their bias terms alone.
    score = np.concatenate([lags.T @ residual / variance, np.zeros(k + 1)])
    score += np.concatenate([[n - 1, trace, trace], np.zeros(k), [(n - 1) / (2 * variance)]])  # (B.1), (B.2)

    lagged_fit = _demean((X[1:] @ slopes) @ W.T).ravel()
    Z = np.column_stack([lags[:, :2], lagged_fit, regressors])
    hessian = np.zeros((k + 4, k + 4))
    hessian[:-1, :-1] = Z.T @ Z / variance
    hessian[lag, lag] += T * (np.sum(JW * JW) + np.sum(W * W.T))
    hessian[lag, var] = hessian[var, lag] = T * trace / variance
    if approach == "direct":
        size = n * T
        score[lag] += T * W.sum() / n  # (B.3)
        score[var] += T / (2 * variance)
        hessian[var, var] = size / (2 * variance**2)  # (A.8)
    else:
        size = (n - 1) * T
        score[lag] += T  # (A.14)
        hessian[lag, lag] -= T  # (A.20)
        hessian[var, var] = size / (2 * variance**2) * (n + 1) / (n - 1)  # (A.21)

    outer = hessian.copy()
    if method == "qml":
        c = n * T / ((n - 1) * (T - 1) - k)
        fourth = c**4 * (np.mean(residual**4) - 3 * (1 - c**-2) * np.mean(residual**2) ** 2)
        kurtosis = fourth / variance**2 - 3
        outer[var, var] += size * kurtosis / (4 * variance**2)  # (A.13), (A.26)
        if approach == "transformation":  # (A.25)
            outer[lag, lag] += T * kurtosis * np.sum(np.diag(JW) ** 2)
            outer[lag, var] = outer[var, lag] = hessian[lag, var] - T * kurtosis / (2 * variance)
    return names, score, hessian, outer


def _sandwich(y, X, W):
    """The exactly centred score, with a variance that sums unit contributions and the covariances of linked units."""
    T, n, _ = X[1:].shape
    regressors, lags, _, residual, variance = _within_fit(y, X, W)
    h = lags - regressors @ np.linalg.lstsq(regressors, lags, rcond=None)[0]
    N = (n - 1) * (T - 1)
    J, S = np.eye(T) - 1 / T, np.eye(T, k=-1)
    D, power = [S, S, np.eye(T)], [0, 1, 1]
    mutual = W * W.T
    traces = [n - 1, np.trace(W) - W.sum() / n, mutual.sum() - W.sum(axis=0) @ W.sum(axis=1) / n]  # tr(J_n W^p)

    centre = np.array([np.trace(J @ D[r]) * traces[power[r]] for r in range(3)])
    score = h.T @ residual / variance - centre
    by_unit = (residual[:, None] * (h - np.outer(residual, centre) / N)).reshape(T, n, 3).sum(axis=0) / variance
    spread = (residual**2).reshape(T, n).sum(axis=0) / ((T - 1) * variance)
    linked = spread @ mutual @ spread

    outer = by_unit.T @ by_unit
    hessian = h.T @ h / variance - 2 * np.outer(centre, centre) / N
    for r, q in np.ndindex(3, 3):
        outer[r, q] += power[r] * power[q] * np.trace(J @ D[r] @ J @ D[q]) * linked
        hessian[r, q] += np.trace(J @ D[r] @ D[q]) * traces[power[r] + power[q]]
    return list(EFFECTS), score, hessian, outer
