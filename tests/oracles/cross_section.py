"""Dense tests of Fang, Park and Zhang, "A Simple Spatial Dependence Test Robust to Local and Distributional
Misspecifications".

The model is y = ρWy + Xβ + ε with ε = λMε + u: ρ is "spatial_lag" and λ is "spatial_error". y is (n,) and X is (n, k),
with its intercept. M defaults to W, and both are used as given.
"""

import numpy as np

from .gaussian import Fit, check_effects, maximise, score_statistic, spatial_axis

EFFECTS = ("spatial_error", "spatial_lag")


def statistic(y, X, W, M=None, *, tested, estimated=(), adjusted_for=(), method, held=None):
    """Statistic (2.5) with the J and K of Appendix A; method "lm" puts K = J and "qml" does not.

    An effect that is not estimated is zero, or has its value in `held`. Holding an effect that is also in
    `adjusted_for` gives (4.1) and (4.5); holding it without adjustment treats the value as known.
    """
    if method not in ("lm", "qml"):
        raise ValueError(f"unknown method: {method}")
    check_effects(EFFECTS, tested, estimated, adjusted_for)
    check_effects(EFFECTS, tested, estimated, held or {})
    model = _Model(y, X, W, M)
    values = model.estimate(estimated, held)
    J, K = model.information(values)
    variance = K if method == "qml" else J
    nuisance = [*estimated, *adjusted_for]
    return score_statistic(model.names, model.score(values), J, variance, tested=tested, nuisance=nuisance)


def fit(y, X, W, M=None, estimated=(), *, held=None):
    """Maximise (3.3). Standard errors come from the inverse expected information, J."""
    check_effects(EFFECTS, estimated, held or {})
    model = _Model(y, X, W, M)
    values = model.estimate(estimated, held)
    J, _ = model.information(values)
    return Fit.from_information(values, estimated, model.names, J, model.log_likelihood(values))


class _Model:
    def __init__(self, y, X, W, M):
        self.y, self.X, self.W, self.M = (np.asarray(a, dtype=float) for a in (y, X, W, W if M is None else M))
        self.n, k = self.X.shape
        self.names = [*["slopes"] * k, "variance", *EFFECTS]

    def filters(self, values):
        """The paper's A and B."""
        return np.eye(self.n) - values["spatial_lag"] * self.W, np.eye(self.n) - values["spatial_error"] * self.M

    def concentrate(self, effects):
        """Add to the effects the best slopes and variance, and the residual u."""
        A, B = self.filters(effects)
        slopes = np.linalg.lstsq(B @ self.X, B @ (A @ self.y), rcond=None)[0]
        u = B @ (A @ self.y - self.X @ slopes)
        return effects | {"slopes": slopes, "variance": u @ u / self.n, "residual": u}

    def log_likelihood(self, values):
        jacobian = sum(np.linalg.slogdet(matrix)[1] for matrix in self.filters(values))
        return jacobian - self.n / 2 * (np.log(2 * np.pi * values["variance"]) + 1)

    def estimate(self, estimated, held):
        def at(point):
            return self.concentrate(
                dict.fromkeys(EFFECTS, 0.0) | (held or {}) | dict(zip(estimated, point, strict=True))
            )

        free = [self.names.index(name) for name in estimated]
        axes = [spatial_axis(self.W if name == "spatial_lag" else self.M, 21) for name in estimated]
        return at(maximise(lambda x: self.log_likelihood(at(x)), lambda x: self.score(at(x))[free], axes))

    def score(self, values):
        A, B = self.filters(values)
        u, variance = values["residual"], values["variance"]
        G_A, G_B = self.W @ np.linalg.inv(A), self.M @ np.linalg.inv(B)
        return np.array(
            [
                *(B @ self.X).T @ u / variance,
                -self.n / (2 * variance) + u @ u / (2 * variance**2),
                -np.trace(G_B) + u @ G_B @ u / variance,
                -np.trace(G_A) + u @ B @ self.W @ self.y / variance,
            ]
        )

    def information(self, values):
        """N J and N K of Appendix A, from the fact that each score is p'u + u'Qu less its mean.

        μ3 and μ4 are the plain means of u³ and u⁴, and κ4 = μ4 - 3σ⁴, as under (4.3).
        """
        A, B = self.filters(values)
        u, variance = values["residual"], values["variance"]
        G_A, G_B = self.W @ np.linalg.inv(A), self.M @ np.linalg.inv(B)
        n, k = self.X.shape
        linear = np.column_stack([B @ self.X, np.zeros((n, 2)), B @ G_A @ self.X @ values["slopes"]]) / variance
        quadratic = [np.eye(n) / (2 * variance**2), G_B / variance, B @ G_A @ np.linalg.inv(B) / variance]
        diagonals = np.column_stack([np.zeros((n, k)), *map(np.diag, quadratic)])

        J = variance * linear.T @ linear
        J[k:, k:] += variance**2 * np.array([[np.trace((P + P.T) @ Q) for Q in quadratic] for P in quadratic])
        skew = np.mean(u**3) * linear.T @ diagonals
        return J, J + skew + skew.T + (np.mean(u**4) - 3 * variance**2) * diagonals.T @ diagonals
