"""Dense reference for Yang (2016), "Joint Tests for Dynamic and Spatial Effects in Short Panel Data Models with Fixed
Effects". Equation numbers are the paper's. Every Kronecker matrix is formed, so keep n(T-1) to a few thousand.

    y_t = ρ y_{t-1} + λ1 W1 y_t + λ2 W2 y_{t-1} + X_t β + μ + u_t,    u_t = λ3 W3 u_t + v_t,    t = 1..T        (2.1)

`y` is (T+1, n) and `X` is (T+1, n, k), without an intercept; k may be 0. Row 0 is the initial period, so X[0] is never
used. W1, W2 and W3 are used as given, and units keep the given order, on which `aqs` and `saqs` depend. Long vectors
stack period after period, and N = n(T-1). `fixed_effects="both"` appends level dummies for t = 2..T to X. They are
regressors in ψ, η, M* and g_i, and their slopes are α_t - α_1. They project each period off b = B3 1, by J_b, so the
traces of (2.9) are taken with J_b and σ² is divided by `free` = (n-1)(T-1). Each unit's g_i gets 1/n of the difference.

δ = (ρ, λ1, λ2, λ3) is in the order of `EFFECTS` and ψ = (β, σ², δ). An effect that is neither tested nor estimated is
absent: it is zero, and its score and its column of g_i are dropped before anything is inverted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, matrix_power, solve
from scipy import linalg, optimize

EFFECTS = ("time_lag", "spatial_lag", "spacetime_lag", "spatial_error")


class Result(NamedTuple):
    """Always on the chi-squared scale: the one-degree forms (3.16), (3.17), (4.9) and (4.10) are squared."""

    statistic: float
    df: int


@dataclass
class Fit:
    effects: dict  # all four; exactly zero where not estimated
    slopes: np.ndarray  # X's columns, then the period dummies
    variance: float  # (2.11), divided by N
    start: dict  # the conditional QML estimate of the effects
    radius: float  # spectral radius of 𝓑; the root is explosive from 1 up
    covariance: np.ndarray  # of (slopes, variance, estimated effects in the order of EFFECTS)
    standard_errors: dict  # "slopes", "variance" and each estimated effect


class Panel:
    """The differenced data of (2.3): ΔY, ΔY_{-1} and ΔX for t = 2..T, and Δy_1 = y_1 - y_0."""

    def __init__(self, y, X, W1, W2, W3, fixed_effects="both"):
        self.y, X = np.asarray(y, float), np.asarray(X, float)
        self.W1, self.W2, self.W3 = (np.asarray(W, float) for W in (W1, W2, W3))
        self.T, self.n, self.k = len(self.y) - 1, self.y.shape[1], X.shape[2]
        T, n = self.T, self.n
        if T < 3 or fixed_effects not in ("unit", "both"):
            raise ValueError("needs at least four periods, and fixed_effects 'unit' or 'both'")
        if fixed_effects == "both":
            X = np.concatenate([X, np.repeat(np.eye(T + 1)[:, None, 2:], n, axis=1)], axis=2)
        self.X, self.N, self.p = X, n * (T - 1), X.shape[2]
        self.both = fixed_effects == "both"
        self.free = (n - self.both) * (T - 1)
        dy = np.diff(self.y, axis=0)
        self.dy1, self.dY, self.dY_lag = dy[0], dy[1:].ravel(), dy[:-1].ravel()
        self.dX = np.diff(X[1:], axis=0).reshape(self.N, self.p)
        self.C = 2 * np.eye(T - 1) - np.eye(T - 1, k=1) - np.eye(T - 1, k=-1)
        self.C_inv = inv(self.C)
        # What ρ, λ1 and λ2 multiply in (2.3).
        self.lags = np.column_stack([self.dY_lag, self.bold(self.W1) @ self.dY, self.bold(self.W2) @ self.dY_lag])

    def bold(self, matrix):
        """The paper's bold face, I_{T-1} ⊗ matrix."""
        return np.kron(np.eye(self.T - 1), matrix)

    def toeplitz(self, block):
        """The N x N matrix whose (t, s) block is block(t - s), or zero where that is None."""
        blocks = {lag: block(lag) for lag in range(2 - self.T, self.T - 1)}
        zero, periods = np.zeros((self.n, self.n)), range(self.T - 1)
        return np.block([[zero if blocks[t - s] is None else blocks[t - s] for s in periods] for t in periods])


class Point:
    """The model at δ, with β and σ² from (2.10) and (2.11) unless given. Complex values are allowed, for `jacobian`.

    `ties` = (C_β, C_δ) makes (2.10) generalised least squares subject to C_β'β + C_δ'δ = 0; `multiplier` is then the ν
    with S*_β = C_β ν.
    """

    def __init__(self, panel, delta, slopes=None, variance=None, ties=None):
        self.panel, self.delta, eye = panel, delta, np.eye(panel.n)
        self.B1, self.B3 = eye - delta[1] * panel.W1, eye - delta[3] * panel.W3
        self.precision = np.kron(panel.C_inv, self.B3.T @ self.B3)  # Ω^-1
        target = panel.dY - panel.lags @ delta[:3]
        on_slopes, on_effects = ties or (np.zeros((panel.p, 0)), np.zeros((4, 0)))
        pull = np.zeros(on_slopes.shape[1])
        if slopes is None:
            weighted = self.precision @ panel.dX
            system = np.block([[weighted.T @ panel.dX, on_slopes], [on_slopes.T, np.zeros((len(pull), len(pull)))]])
            slopes, pull = np.split(solve(system, np.r_[weighted.T @ target, -on_effects.T @ delta]), [panel.p])
        self.slopes, self.du = slopes, target - panel.dX @ slopes
        self.dv = self.du.reshape(-1, panel.n) @ self.B3.T  # Δv = B3 Δu, a row a period; the paper prints B3^-1
        self.squares = self.du @ self.precision @ self.du
        self.variance = self.squares / panel.free if variance is None else variance
        self.multiplier = pull / self.variance

    @cached_property
    def B1_inv(self):
        return inv(self.B1)

    @cached_property
    def B3_inv(self):
        return inv(self.B3)

    @cached_property
    def G3(self):
        return self.panel.W3 @ self.B3_inv

    @cached_property
    def transition(self):
        """𝓑 = B1^-1 (ρ I + λ2 W2)."""
        return self.B1_inv @ (self.delta[0] * np.eye(self.panel.n) + self.delta[2] * self.panel.W2)

    def power(self, j):
        return matrix_power(self.transition, j) if j >= 0 else None

    @cached_property
    def D(self):
        """The pair (D_{-1}, D) printed below (2.8). D is D_{-1} moved up one block."""
        eye, B = np.eye(self.panel.n), self.transition
        bands = [eye, B - 2 * eye] + [self.power(j) @ (eye - B) @ (eye - B) for j in range(self.panel.T - 2)]
        bands = {j: band @ self.B1_inv for j, band in enumerate(bands)}
        return self.panel.toeplitz(bands.get), self.panel.toeplitz(lambda lag: bands.get(lag + 1))

    @cached_property
    def J_b(self):
        b = self.B3.sum(axis=1)
        return np.eye(self.panel.n) - self.panel.both * np.outer(b, b) / (b @ b)

    @cached_property
    def adjustments(self):
        return self.traces(self.B3_inv @ self.J_b @ self.B3)

    def evenly(self):
        """Each unit's part of what period effects add to the rows of σ² and δ in (2.9)."""
        panel = self.panel
        lost = (panel.N - panel.free) / (2 * self.variance)
        return np.r_[np.zeros(panel.p), lost, self.adjustments - self.traces(np.eye(panel.n))] / panel.n

    def traces(self, K):
        """The last terms of (2.9) for K = I: tr(C^-1 D_{-1}), tr(C^-1 D W1), tr(C^-1 D_{-1} W2) and -(T-1) tr(G3)."""
        panel, (D_lag, D) = self.panel, self.D
        pairs = ((D_lag, np.eye(panel.n)), (D, panel.W1), (D_lag, panel.W2))
        traces = [np.sum(np.kron(panel.C_inv, K @ W).T * matrix) for matrix, W in pairs]
        return np.array([*traces, -(panel.T - 1) * np.trace(K @ self.B3_inv @ panel.W3)])

    @cached_property
    def score(self):
        """S*(ψ) of (2.9), with 1/(2σ⁴) in its variance row. The last four are (2.12) when β and σ² are concentrated."""
        panel, weighted = self.panel, self.precision @ self.du / self.variance
        A3 = (panel.W3.T @ self.B3 + self.B3.T @ panel.W3) / 2
        error = self.du @ np.kron(panel.C_inv, A3) @ self.du / self.variance
        for_variance = self.squares / (2 * self.variance**2) - panel.free / (2 * self.variance)
        return np.r_[weighted @ panel.dX, for_variance, np.r_[weighted @ panel.lags, error] + self.adjustments]

    def representations(self):
        """(ℝ, η, 𝕊) of (3.1) and (3.2) for ΔY_{-1}, W1 ΔY and W2 ΔY_{-1}, each premultiplied by its W."""
        panel = self.panel
        for W, shift in ((np.eye(panel.n), 1), (panel.W1, 0), (panel.W2, 1)):
            initial = linalg.block_diag(*(W @ self.power(t + 1 - shift) for t in range(panel.T - 1)))
            response = panel.bold(W) @ panel.toeplitz(lambda lag, shift=shift: self.power(lag - shift))
            response = response @ panel.bold(self.B1_inv)
            yield initial, response @ panel.dX @ self.slopes, response @ panel.bold(self.B3_inv)

    def linear(self, Pi):
        """g_1i of (3.4), for one column Π."""
        return np.sum(Pi.reshape(self.dv.shape) * self.dv, axis=0)

    def quadratic(self, Phi):
        """g_2i of (3.5), with ξ_t = Σ_s ((Φ_st^u)' + Φ_ts^l) Δv_s: a pair of units is credited to the later one.

        Triangles are strict and taken inside each n x n block. d_it is the diagonal of (C ⊗ I) Φ.
        """
        panel, dv = self.panel, self.dv
        blocks = Phi.reshape(panel.T - 1, panel.n, panel.T - 1, panel.n)
        g = np.zeros(panel.n)
        for t, s in np.ndindex(panel.T - 1, panel.T - 1):
            ts, st = blocks[t, :, s], blocks[s, :, t]
            g += dv[t] * ((np.triu(st, 1).T + np.tril(ts, -1)) @ dv[s] + np.diag(ts) * dv[s])
            g -= self.variance * panel.C[t, s] * np.diag(st)
        return g

    def bilinear(self, Psi):
        """g_3i of (3.6), as printed: ζ takes both triangles of Θ, so this piece does not depend on the order."""
        panel, dv = self.panel, self.dv
        row_sums = Psi.reshape(panel.T - 1, panel.n, panel.T - 1, panel.n).sum(axis=2)  # Ψ_{t+}
        Theta, filtered = row_sums[0] @ self.B1_inv @ self.B3_inv, self.B3 @ self.B1 @ panel.dy1
        zeta = (np.triu(Theta, 1) + np.tril(Theta, -1)) @ filtered
        later = np.sum(dv[1:] * (row_sums[1:] @ panel.dy1), axis=0)
        return dv[0] * zeta + np.diag(Theta) * (dv[0] * filtered + self.variance) + later


def aqs_parts(point):
    """S*(ψ) and the n x (p+5) matrix of g_i in (3.10), from the Π, Φ and Ψ below (3.3). Its columns sum to S*."""
    panel, variance = point.panel, point.variance
    left = np.kron(panel.C_inv, point.B3) / variance  # C_b / σ²
    g = [point.linear(column) for column in (left @ panel.dX).T]
    g.append(point.quadratic(np.kron(panel.C_inv, np.eye(panel.n)) / (2 * variance**2)))
    for initial, mean, noise in point.representations():
        g.append(point.bilinear(left @ initial) + point.linear(left @ mean) + point.quadratic(left @ noise))
    g.append(point.quadratic(np.kron(panel.C_inv, point.G3 + point.G3.T) / (2 * variance)))
    return point.score, np.column_stack(g) + point.evenly()


def saqs_parts(point):
    """S**_{c,N}(δ) of (4.3) and the n x 4 matrix of g°_i from (4.4). Its columns sum to S**.

    The point is the one `aqs` uses: δ solves (2.12), not (4.3). The unknown β in η is (2.10), the unknown σ² in μ,
    (3.5) and (3.6) is (2.11), and Δv is the residual B3 Δû.
    """
    panel, (D_lag, D) = point.panel, point.D
    weighted, B3_inv = point.precision @ panel.dX, panel.bold(point.B3_inv)
    M_star = point.precision - weighted @ solve(panel.dX.T @ weighted, weighted.T)  # footnote 5
    left = B3_inv.T @ M_star
    M_stars, C = left @ B3_inv, np.kron(panel.C, np.eye(panel.n))
    phi = point.adjustments / panel.free  # φ1, φ2, φ3 and -φ4 of (4.1)
    products = (D_lag, panel.bold(panel.W1) @ D, panel.bold(panel.W2) @ D_lag)
    outer, g, means = B3_inv @ left, [], []  # (B3'B3)^-1 M*
    for r, (initial, mean, noise) in enumerate(point.representations()):
        Phi = left @ noise + phi[r] * M_stars
        g.append(point.bilinear(left @ initial) + point.linear(left @ mean) + point.quadratic(Phi))
        means.append(np.sum(outer.T * (phi[r] * C - products[r])))
    middle = np.kron(panel.C, (point.G3 + point.G3.T) / 2)
    g.append(point.quadratic(M_stars @ middle @ M_stars + phi[3] * M_stars))
    means.append(np.sum(M_stars.T * (middle + phi[3] * C)))
    return point.variance * (point.score[-4:] - np.array(means)), np.column_stack(g)


def sandwich_parts(point):
    """The score d and its 4 x 4 variance V for `sandwich`, which is not in the paper. d equals (2.12).

    This works in levels t = 1..T, demeaned within units by J. S is the T x T lag matrix and P_j = 𝓑^j B1^-1. Each h,
    the spatial error's W3 u included, is residualised on B3 X. A is the matrix of the quadratic form in v inside v'h,
    and A[ij] its T x T block for units i and j. With v = B3 u, s² = v'v/N and u_i = Σ_t v_it² / ((T-1) s²):

        d_r  = v'h_r / s² - tr A_r
        g_ri = Σ_t v_it (h_r,it - v_it tr A_r / N) / s² - (tr A_r[ii] - tr A_r / n)
        V_rq = Σ_i g_ri g_qi + Σ_{i≠j} u_i u_j tr(A_r[ij] A_q[ji])

    With period effects, N is (n-1)(T-1) and Ā_r is the T x T matrix (I ⊗ b)' A_r (I ⊗ b) / b'b. Then d_r and the
    first tr A_r of g_ri have tr A_r - tr Ā_r, and V_rq loses tr(Ā_r Ā_q).
    """
    panel, B3, variance = point.panel, point.B3, point.variance
    T, n = panel.T, panel.n
    J, X = np.eye(T) - 1 / T, panel.X[1:].reshape(T * n, panel.p)
    lags = np.stack([panel.y[:-1], panel.y[1:] @ panel.W1.T, panel.y[:-1] @ panel.W2.T], axis=2).reshape(T * n, 3)
    u = panel.y[1:].ravel() - lags @ point.delta[:3] - X @ point.slopes
    within = np.kron(J, B3)
    v, h, X = (within @ u).reshape(T, n), np.column_stack([within @ lags, np.kron(J, panel.W3) @ u]), within @ X
    h = (h - X @ solve(X.T @ X, X.T @ h)).T.reshape(4, T, n)
    paths = [point.power(j) @ point.B1_inv @ point.B3_inv for j in range(T)]
    A = [
        sum(np.kron(J @ np.eye(T, k=-j - shift), B3 @ W @ paths[j]) for j in range(T - shift))
        for W, shift in ((np.eye(n), 1), (panel.W1, 0), (panel.W2, 1))
    ]
    A = np.array([*A, np.kron(J, point.G3)]).reshape(4, T, n, T, n)
    own = np.einsum("rtiti->ri", A)
    trace, squares = own.sum(axis=1, keepdims=True), np.sum(v * v, axis=0) / variance
    cross = np.sum(v * h, axis=1) / variance
    removed = np.einsum("rtisj,ji->rts", A, np.eye(n) - point.J_b)
    mean = trace - np.einsum("rtt->r", removed)[:, None]
    g = cross - squares * mean / panel.free - (own - trace / n)
    pairs = np.outer(squares, squares) / (T - 1) ** 2 * (1 - np.eye(n))
    between = np.einsum("rtisj,qsjti->rq", A * pairs[:, None, :], A) - np.einsum("rts,qst->rq", removed, removed)
    return cross.sum(axis=1) - mean[:, 0], g @ g.T + between


def jacobian(function, at, directions):
    """Derivatives along the columns of `directions` by the complex step, which is exact to rounding."""
    return np.column_stack([function(at + 1e-30j * step).imag / 1e-30 for step in directions.T])


def axes(names):
    """The 4 x len(names) columns of the identity for these effects, in the order of EFFECTS."""
    return np.eye(4)[:, sorted({EFFECTS.index(name) for name in names})]


def estimate(panel, basis, ties=None):
    """The M-estimate over δ = basis θ, as a Point, and the conditional QML estimate of δ that started it.

    The start maximises (2.4), with β and σ² concentrated, by BFGS from θ = 0, inside the interval about zero where B1
    and B3 are invertible. It is thus a local maximum. Newton's method then solves basis' S*_c(δ) = 0 from there, in
    steps no longer than 0.1, which follow the score where Newton would go downhill. Short steps and a fresh Jacobian
    matter: with W1 = W3 there can be several stable roots,
    and Powell's hybrid method can leave the nearest one behind. ArithmeticError means that Newton's method left that
    interval or did not converge. An explosive root is returned.
    """
    if not basis.shape[1]:
        return Point(panel, np.zeros(4), ties=ties), np.zeros(4)
    spectra = [np.linalg.eigvals(W) if basis[r].any() else np.zeros(1) for r, W in ((1, panel.W1), (3, panel.W3))]

    def log_determinants(delta):
        factors = np.r_[1 - delta[1] * spectra[0], 1 - delta[3] * spectra[1]]
        return -np.inf if np.any(factors.real[abs(factors.imag) < 1e-9] <= 0) else np.log(abs(factors)).sum()

    def loss(theta):
        value = np.log(Point(panel, basis @ theta, ties=ties).variance) / 2 - log_determinants(basis @ theta) / panel.n
        return min(value, 1e6)

    def equations(theta):
        point = Point(panel, basis @ theta, ties=ties)
        return basis.T @ (point.score[-4:] - (ties[1] @ point.multiplier if ties else 0)) / panel.N

    start = optimize.minimize(loss, np.zeros(basis.shape[1]), method="BFGS", options={"gtol": 1e-6}).x
    theta = start
    for _ in range(60):
        value = equations(theta)
        if abs(value).max() < 1e-12:
            return Point(panel, basis @ theta, ties=ties), basis @ start
        slope = np.column_stack([(equations(theta + 1e-7 * e) - value) / 1e-7 for e in np.eye(len(theta))])
        peaked = np.linalg.eigvals(slope).real.max() < 0
        step = solve(slope, value) if peaked else -value / np.linalg.norm(value)
        theta = theta - step * min(1, 0.1 / np.linalg.norm(step))
        if np.isinf(log_determinants(basis @ theta)):
            break
    raise ArithmeticError("the adjusted quasi scores have no root near the conditional QML estimate")


def fit(y, X, W1, W2, W3, estimated=EFFECTS, fixed_effects="both"):
    """The M-estimator that solves the `estimated` rows of (2.12) with the other effects at zero.

    The paper gives the middle of the covariance, (3.11), and leaves the rest to the companion paper, "Unified
    M-estimation of fixed-effects spatial dynamic models with short panels". Here it is H^-1 (Σ g_i g_i') H^-1', where
    H is the observed, asymmetric Jacobian of (2.9) in (β, σ², estimated effects). No degrees of freedom are deducted.
    """
    panel, basis = Panel(y, X, W1, W2, W3, fixed_effects), axes(estimated)
    point, start = estimate(panel, basis)
    p, free = panel.p, linalg.block_diag(np.eye(panel.p + 1), basis)
    at = np.r_[point.slopes, point.variance, point.delta]
    H = free.T @ jacobian(lambda psi: Point(panel, psi[-4:], psi[:p], psi[p]).score, at, free)
    influence = solve(H, (aqs_parts(point)[1] @ free).T)
    covariance = influence @ influence.T
    errors = np.sqrt(np.diag(covariance))
    names = [name for name in EFFECTS if name in estimated]
    return Fit(
        effects=dict(zip(EFFECTS, point.delta, strict=True)),
        slopes=point.slopes,
        variance=point.variance,
        start=dict(zip(EFFECTS, start, strict=True)),
        radius=abs(np.linalg.eigvals(point.transition)).max(),
        covariance=covariance,
        standard_errors={"slopes": errors[:p], "variance": errors[p], **dict(zip(names, errors[p + 1 :], strict=True))},
    )


def outer_product_form(point, method, present, tested=None):
    """s' (Σ g_i g_i')^-1 s over the `present` effects, and for `aqs` over β and σ² too. g_i is not demeaned.

    With `tested`, the other elements of s are set to zero, which gives the tested block of the inverse.
    """
    score, g = {"aqs": aqs_parts, "saqs": saqs_parts}[method](point)
    if tested is not None:
        score = np.r_[np.zeros(len(score) - 4), tested @ tested.T @ score[-4:]]
    keep = linalg.block_diag(np.eye(len(score) - 4), present)
    score, g = score @ keep, g @ keep
    scale = np.linalg.norm(g, axis=0)
    return float(score / scale @ solve((g / scale).T @ (g / scale), score / scale))


def sandwich_form(point, tested, estimated):
    """(Rd)' (R V R')^-1 (Rd), with R = I[t] - H[t,o] H[o,o]^-1 I[o] for the tested t and the estimated effects o.

    H is the observed total derivative of d = (2.12), row by score and column by effect: β and σ² move with δ. It is
    not symmetric. R V R' is taken to have full rank.
    """
    d, V = sandwich_parts(point)
    R = tested.T
    if estimated.shape[1]:
        H = jacobian(lambda delta: Point(point.panel, delta).score[-4:], point.delta, estimated)
        R = R - tested.T @ H @ solve(estimated.T @ H, estimated.T)
    return float(R @ d @ solve(R @ V @ R.T, R @ d))


def statistics(y, X, W1, W2, W3, tested, estimated=(), methods=("aqs", "saqs", "sandwich"), fixed_effects="both"):
    """A Result by method, from one restricted fit. `aqs` is (3.13) and (3.15)-(3.20); `saqs` is (4.7)-(4.13).

    Both take the tested block of the score and that block of the inverse. For `saqs` this differs from (4.6), since
    the estimated effects' recentred scores are not zero.
    """
    if not tested or set(tested) & set(estimated):
        raise ValueError("test at least one effect, and none that is estimated")
    present, tested, estimated = axes([*tested, *estimated]), axes(tested), axes(estimated)
    point, _ = estimate(Panel(y, X, W1, W2, W3, fixed_effects), estimated)

    def value(method):
        if method == "sandwich":
            return sandwich_form(point, tested, estimated)
        return outer_product_form(point, method, present, tested)

    return {method: Result(value(method), tested.shape[1]) for method in methods}


def statistic(y, X, W1, W2, W3, tested, estimated=(), method="aqs", fixed_effects="both"):
    """One Result of `statistics`."""
    return statistics(y, X, W1, W2, W3, tested, estimated, (method,), fixed_effects)[method]


def linear_hypothesis(y, X, W1, W2, W3, contrasts, method="aqs", absent=(), fixed_effects="both"):
    """The test of 𝒞'ψ = 0: (3.12) for `aqs` and (4.6) for `saqs`, each with the whole score vector.

    `contrasts` is 𝒞', one independent restriction a row. Its columns are the four EFFECTS or, for `aqs` alone, X's k
    slopes and then those. σ² and the period dummies stay free. Absent effects must have zero columns.

    The paper does not define the M-estimator under a general restriction. Here it solves K'S*(ψ) = 0, the columns of
    K spanning the null space of 𝒞': the condition that a restricted maximum would meet. Under λ1 = λ2 = λ3, the sum of
    their three scores is zero. `sandwich` takes 𝒞 for the tested directions and K for the estimated ones.
    """
    panel, rows = Panel(y, X, W1, W2, W3, fixed_effects), np.atleast_2d(np.asarray(contrasts, float))
    on_slopes, on_effects = np.zeros((panel.p, len(rows))), rows[:, -4:].T
    if rows.shape[1] != 4:
        on_slopes[: panel.k] = rows[:, :-4].T.reshape(panel.k, len(rows))
    if np.linalg.matrix_rank(rows) < len(rows) or np.any(axes(absent).T @ on_effects):
        raise ValueError("the restrictions must be independent and leave absent effects out")
    if on_slopes.any() and method != "aqs":
        raise ValueError("only aqs can restrict slopes")
    present = axes(set(EFFECTS) - set(absent))
    # Recombine the restrictions into those on δ alone and those that tie β to δ.
    pure = linalg.null_space(on_slopes)
    mixed = linalg.null_space(pure.T)
    basis = present @ linalg.null_space((on_effects @ pure).T @ present)
    point, _ = estimate(panel, basis, (on_slopes @ mixed, on_effects @ mixed))
    if method == "sandwich":
        return Result(sandwich_form(point, on_effects, basis), len(rows))
    return Result(outer_product_form(point, method, present), len(rows))
