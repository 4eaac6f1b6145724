"""Doğan, Taşpınar and Bera (2017), "Simple Tests for Social Interaction Models with Network Structures", densely.

The model is (2.3): y = λ W y + X β1 + W X2 β2 + group effects + u, with u = ρ M u + ε. The effects are named
`spatial_error` (ρ), `spatial_lag` (λ) and `contextual` (β2). Throughout, S = I - λW, R = I - ρM, Z = [X, W X2] is
the paper's X, and ε(θ) = R (S y - Z β). Parameter vectors are ordered θ = (ρ, λ, β1, β2); `lm` appends σ².

The public functions start with the same arguments (`f_test` has no M):

    y           (n,)
    X           (n, k), without an intercept
    contextual  (n, k2), the columns X2 *before* W is applied, or None. They need not be columns of X.
    groups      (n,) labels, in any order
    W, M        (n, n), used as given, with no tie across groups. M = None means W.

W X2 belongs to the model: β2 is estimated like any slope unless `contextual` is tested, adjusted for or held, so
naming it in `estimated` changes nothing. That is the null model of Table 1 (section 6, second remark). λ and ρ are
estimated only when named in `estimated`. Whatever is not estimated stays at its value in `held`, or else at zero.

The paper's factors 1/n and 1/n* cancel in every statistic and are left out. A method that cannot be computed raises
ValueError.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, ndimage, optimize

EFFECTS = ("spatial_error", "spatial_lag", "contextual")
TOLERANCE = 1e-9  # on variances scaled to one, and on row sums
BOUND = 1 - 1e-6  # the likelihood is maximised over |λ|, |ρ| <= BOUND


@dataclass
class Fit:
    """Estimates under one null, and their standard errors.

    Both dicts have the keys spatial_error and spatial_lag (floats), slopes (k,) and contextual (k2,). A parameter that
    is not estimated has its held value and a standard error of NaN. `lm` adds the key variance to both; `gmm` adds it
    to `estimates` alone, as the σ² inside Ω. `objective` is the log-likelihood (4.3) or the criterion of (3.7).
    """

    estimates: dict
    standard_errors: dict
    objective: float


def fit(y, X, contextual, groups, W, M=None, *, estimated=(), method="lm", held=None):
    """The restricted or full estimate: (4.4)-(4.6) for `lm`, (3.7) for `gmm`.

    `held={"contextual": 0}` gives the null model of Table 2. The covariance is the inverse of the estimated
    parameters' block of the information: (4.7) for `lm`, and G'Ω⁻¹G for `gmm`, which is (3.8) without its bias term
    because the number of instruments is fixed. There is no correction for degrees of freedom.
    """
    model = _Model(y, X, contextual, groups, W, M)
    point = _estimate(model, estimated, held or {}, method)
    block = point.information[np.ix_(point.free, point.free)]
    inverse, rank = _scaled_pseudoinverse(block, np.diag(block))
    if rank < len(block):
        raise ValueError("the estimated parameters are not identified")
    errors = np.full(len(point.free), np.nan)
    errors[point.free] = np.sqrt(np.diag(inverse))
    estimates, standard_errors = model.name(point.parameters), model.name(errors)
    estimates["variance"] = point.variance
    if method == "lm":
        standard_errors["variance"] = errors[-1]
    return Fit(estimates, standard_errors, point.objective)


def statistic(y, X, contextual, groups, W, M=None, *, tested, estimated=(), adjusted_for=(), method="lm", held=None):
    """(chi-square statistic, degrees of freedom); (NaN, 0) when the tested effects are not identified.

    Take the score d and information H at the restricted estimate. Let t index the tested effects and o everything
    estimated or adjusted for, σ² included for `lm`. The statistic is e' V⁺ e with e = d[t] - H[t,o] H[o,o]⁻¹ d[o] and
    V = H[t,t] - H[t,o] H[o,o]⁻¹ H[o,t]. Its degrees of freedom are the rank of V after scaling by diag H[t,t]; the
    paper's k2 in (5.3) and (5.7) is one too many when W = M and every regressor is also contextual.

    This is (3.13), (3.14), (3.19), (3.21), (3.24), (5.1) and (5.3) for `gmm`, and (4.10), (4.11), (4.16), (4.18),
    (4.23), (5.5) and (5.7) for `lm`. The conditional tests (3.9) and (4.8) are the same, since the scores of estimated
    parameters vanish. An effect in none of the three lists is left out of d and H.

    `held` gives the non-zero values of (3.10), (3.11) and section 5, for any effect that is not estimated: tested,
    adjusted for or in no list. The value for `contextual` is a scalar or a (k2,) vector.
    """
    named = [*tested, *estimated, *adjusted_for]
    if not tested or len(set(named)) < len(named) or not set(named) <= set(EFFECTS):
        raise ValueError(f"test at least one effect, and name each of {EFFECTS} at most once")
    model = _Model(y, X, contextual, groups, W, M)
    held = dict.fromkeys([*tested, *adjusted_for], 0.0) | (held or {})
    point = _estimate(model, estimated, held, method)
    d, H = point.score, point.information
    t, o = np.zeros(len(d), bool), point.free.copy()
    for effect in tested:
        t[model.position[effect]] = True
    for effect in adjusted_for:
        o[model.position[effect]] = True
    projection = H[np.ix_(t, o)] @ _scaled_pseudoinverse(H[np.ix_(o, o)], np.diag(H)[o])[0]
    adjusted = d[t] - projection @ d[o]
    inverse, rank = _scaled_pseudoinverse(H[np.ix_(t, t)] - projection @ H[np.ix_(o, t)], np.diag(H)[t])
    return (float(adjusted @ inverse @ adjusted), rank) if rank else (np.nan, 0)


def f_test(y, X, contextual, groups, W, *, row_sums=None):
    """Section 9's F test of β2 = 0, as (F, numerator df, denominator df).

    It compares least squares on [group dummies, X] and on [group dummies, X, W X2]. Both have λ = ρ = 0, so only the
    group means go, and not M1, whatever the row sums. The degrees of freedom come from ranks: k2 and
    n - groups - k - k2 when nothing is collinear.

    The paper has only rows that sum to one. Where some members name nobody their W X2 is zero, so this F also picks up
    any difference in level between them and the rest, which `gmm` removes. `row_sums=M.sum(axis=1)` adds M1 group by
    group to both regressions, which makes F use the J of `gmm`, with tr J - k - k2 in the denominator.
    """
    model = _Model(y, X, contextual, groups, W, None)
    dummies = (np.asarray(groups)[:, None] == np.unique(groups)).astype(float)
    if row_sums is not None:
        dummies = np.column_stack([dummies, dummies * np.asarray(row_sums)[:, None]])
    squares, ranks = [], []
    for regressors in (model.Z[:, : model.k], model.Z):
        columns = np.column_stack([dummies, regressors])
        basis = _orthonormal_basis(columns, np.linalg.norm(columns, axis=0))
        squares.append(np.sum((model.y - basis @ (basis.T @ model.y)) ** 2))
        ranks.append(basis.shape[1])
    numerator, denominator = ranks[1] - ranks[0], len(model.y) - ranks[1]
    if not numerator:
        return np.nan, 0, denominator
    return float((squares[0] - squares[1]) / numerator / (squares[1] / denominator)), numerator, denominator


class _Model:
    """The data, and the projector J of (3.2).

    A group's block of J projects off the columns [1, M_r 1]. Its trace is m_r - 1 when the group's rows of M have one
    common sum (zero counts) and m_r - 2 otherwise, so it is zero for a group of one and for a pair with unequal sums.
    """

    def __init__(self, y, X, contextual, groups, W, M):
        self.y, self.W = np.asarray(y, float), np.asarray(W, float)
        self.M = self.W if M is None else np.asarray(M, float)
        n, groups = len(self.y), np.asarray(groups)
        X = np.column_stack([np.asarray(X, float)])
        lagged = np.empty((n, 0)) if contextual is None else self.W @ np.asarray(contextual, float)
        self.Z, self.k = np.column_stack([X, lagged]), X.shape[1]
        self.size = 2 + self.Z.shape[1]
        self.position = {
            "spatial_error": 0,
            "spatial_lag": 1,
            "slopes": slice(2, 2 + self.k),
            "contextual": slice(2 + self.k, self.size),
        }
        across = groups[:, None] != groups
        if self.W[across].any() or self.M[across].any():
            raise ValueError("a tie crosses groups")
        self.blocks = [np.ix_(*[np.flatnonzero(groups == label)] * 2) for label in np.unique(groups)]
        self.J = np.zeros((n, n))
        for block in self.blocks:
            sums = self.M[block].sum(axis=1)
            columns = np.column_stack([np.ones_like(sums), sums])
            basis = _orthonormal_basis(columns, np.linalg.norm(columns, axis=0))
            if basis.shape[1] < len(sums):
                self.J[block] = np.eye(len(sums)) - basis @ basis.T
        self.rank = round(np.trace(self.J))
        self.Wy = self.W @ self.y
        columns = np.column_stack([self.y, self.Wy, self.Z])
        self._within, self._lagged_within = self.J @ columns, self.J @ (self.M @ columns)

    def name(self, vector):
        return {name: vector[where] for name, where in self.position.items()}

    def innovations(self, parameters):
        """Jε(θ) = J R (S y - Z β), and minus its derivative in θ': [J M (S y - Z β), J R W y, J R Z]."""
        filtered = self._within - parameters[0] * self._lagged_within
        combination = np.r_[1.0, -parameters[1:]]
        return filtered @ combination, np.column_stack([self._lagged_within @ combination, filtered[:, 1:]])

    def least_squares(self, parameters, free):
        """(4.4): θ with its free slopes replaced by least squares of J R (S y - held part of Z β) on their J R Z."""
        slopes = free & (np.arange(self.size) >= 2)
        parameters = np.where(slopes, 0.0, parameters)
        response, derivative = self.innovations(parameters)
        scale = np.linalg.norm(derivative[:, slopes], axis=0)
        parameters[slopes] = np.linalg.lstsq(derivative[:, slopes] / scale, response, rcond=None)[0] / scale
        return parameters


@dataclass
class _Point:
    """A restricted estimate. For `lm`, σ² is the last entry of `free`, `score` and `information`."""

    parameters: np.ndarray
    variance: float
    objective: float
    free: np.ndarray
    score: np.ndarray
    information: np.ndarray


def _estimate(model, estimated, held, method):
    if not {*estimated, *held} <= set(EFFECTS) or set(estimated) & set(held):
        raise ValueError(f"each of {EFFECTS} is estimated or held, never both")
    start, free = np.zeros(model.size), np.ones(model.size, bool)
    free[:2] = [effect in estimated for effect in EFFECTS[:2]]
    for effect, value in held.items():
        start[model.position[effect]], free[model.position[effect]] = value, False
    regressors = model.Z[:, free[2:]]
    if _orthonormal_basis(model.J @ regressors, np.linalg.norm(regressors, axis=0)).shape[1] < regressors.shape[1]:
        raise ValueError("the regressors are collinear once the group effects are removed")
    return {"lm": _maximum_likelihood, "gmm": _method_of_moments}[method](model, start, free)


def _maximum_likelihood(model, start, free):
    """Maximise (4.6), then evaluate the score (C.1)-(C.2) and the expected information (C.3)-(C.8).

    Every row of W and M must sum to one (footnote 10), which a group of one or a member who names nobody rules out.
    Then J demeans by group, n* = tr J, and σ² = ε'Jε / n* as in (4.5). The maximum is the global one over the open
    square (-1, 1)², found by refining every local maximum of a grid: with W = M the surface often has two, with λ
    and ρ roughly exchanged. In (C.2) the score of σ² needs σ⁴ in its denominator.
    """
    W, M, J = model.W, model.M, model.J
    if max(np.abs(weights.sum(axis=1) - 1).max() for weights in (W, M)) > TOLERANCE:
        raise ValueError("the likelihood needs every row of W and M to sum to one")
    roots = [np.concatenate([np.linalg.eigvals(weights[block]) for block in model.blocks]) for weights in (M, W)]
    searched = np.flatnonzero(free[:2])

    def concentrate(values):
        parameters = start.copy()
        parameters[searched] = values
        parameters = model.least_squares(parameters, free)
        variance = np.sum(model.innovations(parameters)[0] ** 2) / model.rank
        jacobian = sum(
            np.log(np.abs(1 - value * root)).sum() - len(model.blocks) * np.log(abs(1 - value))
            for value, root in zip(parameters[:2], roots, strict=True)
        )
        return parameters, variance, jacobian - model.rank / 2 * (np.log(2 * np.pi * variance) + 1)

    best = _global_minimum(lambda values: -concentrate(values)[2], len(searched))
    parameters, variance, likelihood = concentrate(best)

    identity = np.eye(len(J))
    R = identity - parameters[0] * M
    R_inverse = np.linalg.inv(R)
    H = M @ R_inverse
    G_bar = R @ W @ np.linalg.inv(identity - parameters[1] * W) @ R_inverse  # tr(J G) = tr(J Ḡ), as R1 ∝ 1
    innovations, derivative = model.innovations(parameters)
    operators = (H, G_bar)
    traces = np.array([np.sum(J * operator) for operator in operators])

    score = np.r_[derivative.T @ innovations / variance, 0.0]  # σ² is at its maximum
    score[:2] -= traces
    means = np.column_stack([np.zeros(len(J)), J @ (G_bar @ (R @ (model.Z @ parameters[2:]))), derivative[:, 2:]])
    information = linalg.block_diag(means.T @ means / variance, model.rank / (2 * variance**2))
    for column, right in enumerate(operators):
        projected = J @ right
        information[:2, column] += [np.sum((left + left.T) * projected) for left in operators]
    information[:2, -1] = information[-1, :2] = traces / variance
    return _Point(parameters, variance, likelihood, np.r_[free, True], score, information)


def _global_minimum(function, dimension):
    if not dimension:
        return np.empty(0)
    points = np.array(list(product(np.linspace(-0.95, 0.95, 39), repeat=dimension)))
    values = np.array([function(point) for point in points]).reshape([39] * dimension)
    starts = points[(values == ndimage.minimum_filter(values, 3, mode="nearest")).ravel()]
    if np.ptp(values) < TOLERANCE * np.abs(values).max():
        raise ValueError("the likelihood is flat: the estimated parameters are not identified")
    options = {"xatol": 1e-9, "fatol": 1e-9, "maxiter": 2000}
    # The search runs on atanh of the effects, so that a simplex can neither leave the square nor collapse on its edge.
    found = [
        optimize.minimize(
            lambda z: function(BOUND * np.tanh(z)),
            z,
            method="Nelder-Mead",
            options=options | {"initial_simplex": np.vstack([z, z + 0.05 * np.eye(dimension)])},
        )
        for z in np.arctanh(starts)
    ]
    best = BOUND * np.tanh(min(found, key=lambda result: result.fun).x)
    if np.abs(best).max() > 1 - 1e-5:
        raise ValueError("the likelihood has no maximum inside (-1, 1)")
    return best


def _moment_matrices(model):
    """The instruments Q and the symmetrised quadratic matrices T + T', from the end of section 7.

    Q spans J [Z, W Z, W² Z, M Z, M² Z]. Z includes W X2 under every null, also when β2 is tested or held, so Q
    reaches W³ X2. For A = W, W², M, M², a group's block of T is J A J - J tr(J A) / tr(J), with that group's traces,
    and zero where tr(J) = 0. The paper has M = W only; the M terms repeat its recipe and leave out the products M W Z
    and M W² Z that section 3.1 would allow.

    Nothing depends on the basis of either set, so both are made orthonormal, which drops dependent members: the M
    terms when M = W, a second W X2 when X2 is in X, and every T when the groups are complete.
    """
    instruments, quadratics, sizes = [model.Z], [], []
    for weights in [model.W] if np.array_equal(model.W, model.M) else [model.W, model.M]:
        instruments += [weights @ model.Z, weights @ (weights @ model.Z)]
        for power in (1, 2):
            T, size = np.zeros_like(weights), 0.0
            for block in model.blocks:
                J, A = model.J[block], np.linalg.matrix_power(weights[block], power)
                if J.any():
                    T[block] = J @ A @ J - J * np.trace(J @ A) / np.trace(J)
                    size += np.sum(A**2)
            quadratics.append((T + T.T).ravel())
            sizes.append(np.sqrt(size))
    instruments = np.column_stack(instruments)
    Q = _orthonormal_basis(model.J @ instruments, np.linalg.norm(instruments, axis=0))
    return Q, _orthonormal_basis(np.array(quadratics).T, sizes).T.reshape(-1, *model.J.shape)


def _method_of_moments(model, start, free):
    """Minimise g'Ω⁻¹g (3.7) over the free parameters; the score is G'Ω⁻¹g and the information G'Ω⁻¹G.

    g = (Q'ε, ε'T_1 ε, ...) is (3.4). G is minus its *observed* derivative, (B.5), not the expectation (3.6).

    Ω is (3.5), computed once and never updated. Its residuals are Jε at least squares on the null's regressors, with
    held effects at their values and estimated λ and ρ at zero. σ² is their sum of squares over tr J; μ3 and μ4 are
    their means over all n members, including those whose block of J is zero. So Ω differs between nulls that estimate
    β2 and nulls that do not, but not between a plain test and its conditional form.

    Even with λ and ρ fixed the slopes are not least squares: they minimise the criterion, a quartic. The minimum is
    the local one reached by descent from the least-squares point above, without bounds.
    """
    Q, symmetrised = _moment_matrices(model)
    if Q.shape[1] + len(symmetrised) < free.sum():
        raise ValueError("there are fewer moments than parameters: the estimated parameters are not identified")
    start = model.least_squares(start, free)
    residuals = model.innovations(start)[0]
    variance, third, fourth = residuals @ residuals / model.rank, np.mean(residuals**3), np.mean(residuals**4)
    diagonals = np.einsum("jii->ij", symmetrised) / 2  # ω
    products = np.einsum("jab,kab->jk", symmetrised, symmetrised) / 2  # Υ
    covariance = np.block(
        [
            [variance * Q.T @ Q, third * Q.T @ diagonals],
            [third * diagonals.T @ Q, (fourth - 3 * variance**2) * diagonals.T @ diagonals + variance**2 * products],
        ]
    )
    factor = np.linalg.cholesky(covariance)  # its LinAlgError is a ValueError

    def whitened(values):
        """(θ, L⁻¹g, L⁻¹G) with Ω = L L'."""
        parameters = start.copy()
        parameters[free] = values
        innovations, derivative = model.innovations(parameters)
        rows = symmetrised @ innovations
        g = np.r_[Q.T @ innovations, rows @ innovations / 2]
        G = np.vstack([Q.T, rows]) @ derivative
        return parameters, *(linalg.solve_triangular(factor, part, lower=True) for part in (g, G))

    values = start[free]
    if free.any():
        result = optimize.least_squares(
            lambda values: whitened(values)[1],
            values,
            lambda values: -whitened(values)[2][:, free],
            x_scale="jac",
            ftol=None,
            xtol=1e-13,
            gtol=None,
            max_nfev=5000,
        )
        if not result.success:
            raise ValueError("the GMM criterion has no minimum near least squares")
        values = result.x
    parameters, g, G = whitened(values)
    return _Point(parameters, variance, float(g @ g), free, G.T @ g, G.T @ G)


def _orthonormal_basis(columns, sizes):
    """A basis of the columns' span. `sizes` are their norms before any projection, so rounding is not kept."""
    scaled = columns / np.where(np.asarray(sizes) > 0, sizes, 1.0)
    left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, singular > TOLERANCE]


def _scaled_pseudoinverse(matrix, variances):
    """A generalised inverse of a symmetric matrix and its rank, judged after scaling by `variances`."""
    scale = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > TOLERANCE
    vectors = scale[:, None] * vectors[:, kept]
    return vectors / values[kept] @ vectors.T, int(kept.sum())
