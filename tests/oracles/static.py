"""Dense tests for the pooled and random-effects spatial panel of He and Lin (2015), and for its fixed-effects form.

The model is y_t = λWy_t + X_tβ + ε_t with ε_t = ρMε_t + μ + v_t: λ is "spatial_lag", ρ is "spatial_error",
"random_effects" is the variance of μ and "variance" that of v. y is (T, n) and X is (T, n, k). X has its intercept,
except under `fixed_effects`. M defaults to W, and both are used as given.
"""

import itertools

import numpy as np
from scipy.linalg import helmert

from .gaussian import Fit, check_effects, maximise, score_statistic, spatial_axis

EFFECTS = ("spatial_error", "spatial_lag", "random_effects")

# The random effects are searched as log((Tσ²_μ + σ²_v) / σ²_v), so that their boundary is the grid's first point.
LOG_RATIOS = np.array([0, 0.5, 1.5, 3, 5, 8, 12, 30])


def statistic(y, X, W, M=None, *, tested, estimated=(), adjusted_for=(), method="lm", fixed_effects=None):
    """The score test with Appendix A's expected information: LM_a to LM_o, their starred forms and any other subset.

    An estimate of σ²_μ on its boundary needs no special statistic: given σ²_v, its score is orthogonal to the others.
    `fixed_effects` is "unit", "time" or "both", and applies the same test to the data after `transform`.
    """
    if method != "lm":
        raise ValueError(f"unknown method: {method}")
    model = _Model(y, X, W, M, fixed_effects)
    check_effects(model.effects, tested, estimated, adjusted_for)
    values = model.estimate(estimated)
    information = model.information(values)
    nuisance = [*estimated, *adjusted_for]
    return score_statistic(model.names, model.score(values), information, information, tested=tested, nuisance=nuisance)


def fit(y, X, W, M=None, estimated=(), *, fixed_effects=None):
    """Maximise (2.3) subject to σ²_μ ≥ 0; under `fixed_effects`, the likelihood of the transformed data.

    Standard errors come from the inverse expected information of all that is estimated, with σ²_μ included even when
    its estimate is zero. "variance" and "random_effects" are variances, and their standard errors those of variances.
    """
    model = _Model(y, X, W, M, fixed_effects)
    check_effects(model.effects, estimated)
    values = model.estimate(estimated)
    return Fit.from_information(values, estimated, model.names, model.information(values), model.log_likelihood(values))


def transform(y, X, W, M, fixed_effects):
    """Lee and Yu's transformation: orthonormal contrasts of the periods ("unit"), of the units ("time") or "both".

    Contrasts F of the units turn W into F W F'. That keeps the model only if all rows of W have the same sum.
    """
    if fixed_effects not in ("unit", "time", "both"):
        raise ValueError(f"unknown fixed effects: {fixed_effects}")
    if fixed_effects != "time":
        F = helmert(len(y))
        y, X = F @ y, np.tensordot(F, X, axes=1)
    if fixed_effects != "unit":
        F = helmert(len(W))
        if not np.allclose([F @ W.sum(axis=1), F @ M.sum(axis=1)], 0, atol=1e-6):
            raise ValueError("time effects need weights whose rows have equal sums")
        y, X, W, M = y @ F.T, F @ X, F @ W @ F.T, F @ M @ F.T
    return y, X, W, M


def honda(y, X):
    """Honda's (1985) statistic for unit effects: standard normal, and large values reject."""
    T, n = y.shape
    e = _pooled_residuals(y, X).ravel()
    return float(np.sqrt(n * T / (2 * (T - 1))) * (e @ np.kron(np.ones((T, T)), np.eye(n)) @ e / (e @ e) - 1))


def pesaran_cd(y, X, *, centred=True):
    """Pesaran's (2004) CD of the pooled residuals: standard normal, two-sided.

    Pooled residuals do not sum to zero within a unit. `centred` takes ordinary correlations, which remove each unit's
    mean; without it they are the cosines Σ e_it e_jt / (Σ e_it² Σ e_jt²)^½.
    """
    T, n = y.shape
    e = _pooled_residuals(y, X)
    if centred:
        e = e - e.mean(axis=0)
    total = sum(a @ b / np.sqrt((a @ a) * (b @ b)) for a, b in itertools.combinations(e.T, 2))
    return float(np.sqrt(2 * T / (n * (n - 1))) * total)


def _pooled_residuals(y, X):
    return y - X @ np.linalg.lstsq(X.reshape(y.size, X.shape[-1]), y.ravel(), rcond=None)[0]


class _Model:
    """Arrays keep their (T, n) shape, so (P ⊗ Q) z is P @ z @ Q.T."""

    def __init__(self, y, X, W, M, fixed_effects):
        y, X, W, M = (np.asarray(a, dtype=float) for a in (y, X, W, W if M is None else M))
        self.axes = {"spatial_lag": spatial_axis(W), "spatial_error": spatial_axis(M), "random_effects": LOG_RATIOS}
        self.y, self.X, self.W, self.M = transform(y, X, W, M, fixed_effects) if fixed_effects else (y, X, W, M)
        self.effects = EFFECTS[:2] if fixed_effects else EFFECTS
        self.T, self.n, self.k = self.X.shape
        self.names = [*["slopes"] * self.k, *EFFECTS, "variance"]
        self.mean = np.full((self.T, self.T), 1 / self.T)
        self.within = np.eye(self.T) - self.mean

    def filters(self, values):
        """One period's block of the paper's A and B."""
        return np.eye(self.n) - values["spatial_error"] * self.M, np.eye(self.n) - values["spatial_lag"] * self.W

    def concentrate(self, spatial_error=0.0, spatial_lag=0.0, random_effects=0.0):
        """All parameters at a point of the search, by generalised least squares. "between" is Tσ²_μ + σ²_v."""
        values = {"spatial_error": spatial_error, "spatial_lag": spatial_lag}
        A, B = self.filters(values)
        ratio = np.exp(random_effects)
        whiten = self.within + self.mean / np.sqrt(ratio)
        outcome = (whiten @ self.y @ B.T @ A.T).ravel()
        regressors = np.tensordot(whiten, A @ self.X, axes=1).reshape(self.y.size, self.k)
        slopes = np.linalg.lstsq(regressors, outcome, rcond=None)[0]
        variance = np.mean((outcome - regressors @ slopes) ** 2)
        return values | {
            "slopes": slopes,
            "variance": variance,
            "between": ratio * variance,
            "random_effects": (ratio - 1) * variance / self.T,
        }

    def log_likelihood(self, values):
        """(2.3) at concentrated values, where its quadratic form equals nT."""
        T, n = self.T, self.n
        jacobian = T * sum(np.linalg.slogdet(matrix)[1] for matrix in self.filters(values))
        log_determinant = n * np.log(values["between"]) + n * (T - 1) * np.log(values["variance"])
        return jacobian - (n * T * (np.log(2 * np.pi) + 1) + log_determinant) / 2

    def estimate(self, estimated):
        def at(point):
            return self.concentrate(**dict(zip(estimated, point, strict=True)))

        def gradient(point):
            values = at(point)
            score = dict(zip(self.names, self.score(values), strict=True))
            score["random_effects"] *= values["between"] / self.T
            return np.array([score[name] for name in estimated])

        values = at(maximise(lambda x: self.log_likelihood(at(x)), gradient, [self.axes[name] for name in estimated]))
        for name in estimated:
            if name != "random_effects" and not self.axes[name][0] < values[name] < self.axes[name][-1]:
                raise ValueError(f"the likelihood rises to the edge of the interval for {name}")
        return values

    def precision(self, values):
        """The T x T factor of Ω⁻¹."""
        return self.mean / values["between"] + self.within / values["variance"]

    def score(self, values):
        T, n, between, variance = self.T, self.n, values["between"], values["variance"]
        A, B = self.filters(values)
        error = self.y @ B.T - self.X @ values["slopes"]
        weighted = self.precision(values) @ error @ A.T  # Ω⁻¹Aε
        return np.array(
            [
                *np.tensordot(weighted, A @ self.X, axes=2),
                -T * np.trace(self.M @ np.linalg.inv(A)) + np.sum(weighted * (error @ self.M.T)),
                -T * np.trace(self.W @ np.linalg.inv(B)) + np.sum(weighted * (self.y @ self.W.T @ A.T)),
                -n * T / (2 * between) + T * np.sum((self.mean @ weighted) ** 2) / 2,
                -n / (2 * between) - n * (T - 1) / (2 * variance) + np.sum(weighted**2) / 2,
            ]
        )

    def information(self, values):
        """Appendix A, with the term n / (2 (Tσ²_μ + σ²_v)²) that its last entry lacks."""
        T, n, k, between, variance = self.T, self.n, self.k, values["between"], values["variance"]
        A, B = self.filters(values)
        R1, R3, R4 = self.M @ np.linalg.inv(A), self.W @ np.linalg.inv(B), A.T @ A
        error, lag, unit, innovation = range(k, k + 4)

        upper = np.zeros((k + 4, k + 4))
        upper[error, error] = T * np.trace(R1 @ R1 + R1 @ R1.T)
        upper[error, lag] = T * np.trace(R3 @ R1) + T * np.trace(R3 @ np.linalg.inv(A) @ R1.T @ A)
        upper[lag, lag] = T * np.trace(R3 @ R3) + T * np.trace(R4 @ R3 @ np.linalg.inv(R4) @ R3.T)
        for effect, R in [(error, R1), (lag, R3)]:
            upper[effect, unit] = T / between * np.trace(R)
            upper[effect, innovation] = (1 / between + (T - 1) / variance) * np.trace(R)
        upper[unit, unit] = n * T**2 / (2 * between**2)
        upper[unit, innovation] = n * T / (2 * between**2)
        upper[innovation, innovation] = n * (T - 1) / (2 * variance**2) + n / (2 * between**2)

        means = np.zeros((T, n, k + 4))  # A times the derivative of the mean of By - Xβ, up to its sign
        means[..., :k] = A @ self.X
        means[..., lag] = (self.X @ values["slopes"]) @ R3.T @ A.T
        weighted = np.tensordot(self.precision(values), means, axes=1)
        return upper + np.triu(upper, 1).T + np.einsum("tia,tib->ab", means, weighted)
