"""The general family of docs/methods/general.md, with explicit NT x NT matrices and dummies for the fixed effects.

Arrays are (period, unit) with NaN in the gaps, and vectors are ordered by period, then unit. A vector is zero in the
cells that are not in use.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, orth

LAGS = ("spatial_lag", "time_lag", "spacetime_lag")
EFFECTS = (*LAGS, "spatial_error", "serial_error")
IN_TIME = {"time_lag", "spacetime_lag", "lagged_regressors"}


def annihilator(columns, used):
    basis = orth(columns * used[:, None], 1e-10) if columns.size else np.zeros((len(used), 0))
    return np.diag(used * 1.0) - basis @ basis.T


def neighbours(A, values):
    """The spatial lag, which is missing where a neighbour is."""
    return np.where(np.isnan(values) @ (A != 0).T, np.nan, np.nan_to_num(values) @ A.T)


def before(values):
    return np.vstack([np.full_like(values[:1], np.nan), values[:-1]])


class Model:
    """The model with the effects `estimated`, on the cells that it can use."""

    def __init__(self, y, X, W, M=None, W2=None, *, tested=(), estimated=(), fixed_effects="both", factors=0):
        self.W, self.M, self.W2 = W, W if M is None else M, W if W2 is None else W2
        self.tested, self.estimated, self.factors = tested, [name for name in EFFECTS if name in estimated], factors
        self.first = int(bool(IN_TIME & {*tested, *estimated}))
        self.T, self.n = len(y) - self.first, len(W)
        self.unit_effects = fixed_effects in ("unit", "both") and len(y) > 1
        self.period_effects = fixed_effects in ("time", "both") or len(y) == 1
        self.intercept = not self.unit_effects and not self.period_effects
        X = list(np.moveaxis(X, -1, 0))
        self.added = {"contextual": [neighbours(W, x) for x in X], "lagged_regressors": [before(x) for x in X]}
        self.X = X + [x for name, columns in self.added.items() if name in estimated for x in columns]
        self.X += [np.ones_like(y)] * self.intercept
        self.y, self.lags = y, self.lags_of(y, before(y))
        needed = y + sum(self.X) + sum(self.lags[name] for name in LAGS if name in estimated)
        if "time_lag" in tested:
            needed = needed + before(y)
        if "spatial_error" in estimated:
            needed = needed + neighbours(self.M, needed)
        self.cells = ~np.isnan(needed[self.first :])
        self.used = self.cells.ravel()
        self.S = np.kron(np.eye(self.T, k=-1), np.eye(self.n))
        self.A = {"spatial_lag": self.W, "spacetime_lag": self.W2, "spatial_error": self.M}
        self.F = None
        self.project(np.zeros((self.T, 0)), np.zeros((self.n, 0)))

    def lags_of(self, now, past):
        return dict(zip(LAGS, (neighbours(self.W, now), past, neighbours(self.W2, past)), strict=True))

    def project(self, F, loadings):
        by_unit = np.hstack([np.ones((self.T, int(self.unit_effects))), F])
        by_period = np.hstack([np.ones((self.n, int(self.period_effects))), loadings])
        units, periods = np.kron(by_unit, np.eye(self.n)), np.kron(np.eye(self.T), by_period)
        self.P, self.J = annihilator(units, self.used), annihilator(periods, self.used)
        self.Q = annihilator(np.hstack([units, periods]), self.used)

    def vector(self, values):
        return np.where(self.cells, np.nan_to_num(values[self.first :]), 0).ravel()

    def filtered(self, values, kappa):
        if not kappa:
            return self.vector(values)
        level = values
        if self.period_effects and not np.allclose(self.M.sum(axis=1), 1):
            if self.unit_effects:
                trend = np.cumsum([0, *(np.nanmean(step) if np.isfinite(step).any() else 0 for step in np.diff(values, axis=0))])
            else:
                trend = np.array([np.nanmean(row) if np.isfinite(row).any() else 0 for row in values])
            level = values - trend[:, None]
        return self.vector(values - kappa * neighbours(self.M, level))

    def residual(self, theta, y, lags):
        kappa = theta.get("spatial_error", 0)
        return self.filtered(y, kappa) - sum(theta[k] * self.filtered(lags[k], kappa) for k in LAGS if k in theta)

    def own_weights(self, K):
        """w, and which cells belong to a unit that has one."""
        w, able, target = np.zeros(len(K)), np.zeros(len(K)), np.diag(self.P @ K)
        for i in range(self.n):
            own = np.flatnonzero(self.used & (np.arange(len(K)) % self.n == i))
            squares = self.P[np.ix_(own, own)] ** 2
            if len(own) and np.linalg.matrix_rank(squares, 1e-9) == len(own):
                w[own], able[own] = np.linalg.solve(squares, target[own]), 1
        return w, able

    def hold(self, theta):
        """What a round keeps at the last estimate."""
        kappa = theta.get("spatial_error", 0)
        BX = np.array([self.filtered(x, kappa) for x in self.X]).reshape(-1, len(self.used)).T
        R = annihilator(self.Q @ BX, self.used) @ self.Q
        r = self.residual(theta, self.y, self.lags)
        D = np.kron(np.linalg.inv(np.eye(self.T) - theta.get("time_lag", 0) * np.eye(self.T, k=-1)), np.eye(self.n))
        return SimpleNamespace(theta=theta, kappa=kappa, BX=BX, R=R, r=r, f=self.Q @ r - R @ r, D=D)

    def lag(self, name, values):
        return (values.reshape(self.T, self.n) @ self.A[name].T).ravel()

    def instruments(self, theta, held, names):
        r = self.residual(theta, self.y, self.lags)
        v, D, S, J = held.R @ r, held.D, self.S, self.J
        anchored = np.zeros(len(r), bool)
        e = self.Q @ r
        if self.unit_effects and self.first:
            start = np.broadcast_to(self.y[0], self.y.shape)
            known = ~np.isnan(self.y[0])
            anchored = np.tile(known, self.T)
            e = np.where(anchored, J @ (r - self.residual(theta, start, self.lags_of(start, start))), e)
        Df = D @ held.f
        spill = theta.get("spatial_lag", 0) * self.lag("spatial_lag", Df)
        spill = spill + theta.get("spacetime_lag", 0) * S @ self.lag("spacetime_lag", Df)
        z = D @ (e + spill)
        h = {}
        for name in names:
            if name in self.added:
                h[name] = [self.filtered(self.filled(x), held.kappa) for x in self.added[name]]
            elif name in ("time_lag", "spacetime_lag") and not self.unit_effects and not self.factors:
                h[name] = [self.filtered(self.lags[name], held.kappa)]
            elif name in self.A:
                series = v if name == "spatial_error" else z
                delta = np.diag(J @ np.kron(np.eye(self.T), self.A[name]) @ J)
                lagged = self.lag(name, series) - delta * (v if len(self.y) == 1 else series)
                h[name] = [S @ lagged if name == "spacetime_lag" else lagged]
            else:
                K = S @ self.P if name == "serial_error" else np.where(anchored, S @ D, S @ D @ self.P)
                w, able = self.own_weights(K)
                h[name] = [able * (S @ (v if name == "serial_error" else z) - w * v)]
        return v, [(name, held.R @ column) for name in names for column in h[name]]

    def filled(self, x):
        return np.where(np.isnan(x), np.nanmean(x, axis=0) + np.nanmean(x, axis=1)[:, None] - np.nanmean(x), x)

    def moments(self, theta, held, names):
        v, h = self.instruments(theta, held, names)
        return np.array([v @ column for _, column in h])

    def jacobian(self, function, theta, step=1e-5):
        columns = [
            function(theta | {k: theta[k] - step}) - function(theta | {k: theta[k] + step}) for k in self.estimated
        ]
        return np.reshape(columns, (len(columns), len(function(theta)))).T / (2 * step)

    def fit_factors(self, held):
        """One step of alternating least squares, from the leading eigenvectors. Gives how far Q moved."""
        old = self.Q
        u = (held.r - held.BX @ np.linalg.lstsq(self.Q @ held.BX, held.r)[0]).reshape(self.T, self.n)
        if self.F is None:
            self.F = np.linalg.svd((held.R @ held.r).reshape(u.shape))[0][:, : self.factors]
        ones = np.ones((self.T, int(self.unit_effects))), np.ones((self.n, int(self.period_effects)))

        def coefficients(free, fixed):
            return np.linalg.lstsq(np.hstack([free, fixed]) * self.used[:, None], u.ravel(), 1e-10)[0][: free.shape[1]]

        periods, units = np.eye(self.T), np.eye(self.n)
        both = np.hstack([np.kron(ones[0], units), np.kron(periods, ones[1])])
        loadings = coefficients(np.kron(self.F, units), both).reshape(-1, self.n).T
        self.F = coefficients(np.kron(periods, loadings), both).reshape(self.T, -1)
        self.project(self.F, loadings)
        return np.abs(self.Q - old).max()

    def estimate(self):
        theta = dict.fromkeys(self.estimated, 0.0)
        for _ in range(500):
            held = self.hold(theta)
            moved = self.fit_factors(held) if self.factors else 0
            held = self.hold(theta)
            d = self.moments(theta, held, self.estimated)
            step = np.linalg.solve(self.jacobian(lambda at: self.moments(at, held, self.estimated), theta), d)
            if np.abs(step).max(initial=moved) < 1e-10:
                return held
            step *= 0.2 / np.abs(step).max(initial=0.2)
            theta = {k: theta[k] + move for k, move in zip(theta, step, strict=True)}
        raise ArithmeticError("no root")

    def variance(self, v, h, held):
        shape = (self.T, self.n)
        g = np.array([(v * column).reshape(shape).sum(axis=0) for _, column in h])
        V = g @ g.T
        series = {"spatial_lag": held.D @ v, "spacetime_lag": self.S @ held.D @ v, "spatial_error": v}
        if not self.unit_effects and not self.factors:
            del series["spacetime_lag"]
        inner, demeaned = {}, self.period_effects or self.factors
        for name, a in series.items():
            products = v.reshape(shape).T @ a.reshape(shape)
            own = np.diag(products)
            inner[name] = products + bool(demeaned) * (own[:, None] + own) / (2 * (self.n - 1))
        for r, q in np.ndindex(V.shape):
            if h[r][0] in series and h[q][0] in series:
                A, B = self.A[h[r][0]], self.A[h[q][0]]
                V[r, q] += self.share(A, B) * (A * B.T * inner[h[r][0]] * inner[h[q][0]].T).sum()
        return V

    def share(self, A, B):
        if not np.trace(A @ B):
            return 1
        blocks = (np.diag(self.used) - self.J).reshape(self.T, self.n, self.T, self.n)
        lost = np.mean([np.trace(blocks[t, :, t] @ A @ blocks[t, :, t] @ B) for t in range(self.T)])
        return np.clip(1 - lost / np.trace(A @ B), 0, 1)


def solve(*arguments, **options):
    """The statistic, the estimates (slopes, then effects) and their standard errors."""
    model = Model(*arguments, **options)
    held = model.estimate()
    theta, names = held.theta, [*model.tested, *model.estimated]
    v, h = model.instruments(theta, held, names)
    QBX = model.Q @ held.BX
    V = model.variance(v, h + [("slope", x) for x in QBX.T], held)
    d, H = model.moments(theta, held, names), model.jacobian(lambda at: model.moments(at, held, names), theta)
    t, k = len(d) - len(theta), QBX.shape[1]
    R = np.hstack([np.eye(t), -H[:t] @ np.linalg.inv(H[t:])])
    statistic = R @ d @ np.linalg.solve(R @ V[: len(d), : len(d)] @ R.T, R @ d)
    slopes = model.jacobian(lambda at: QBX.T @ model.residual(at, model.y, model.lags), theta)
    bread = np.linalg.inv(np.block([[H[t:], np.zeros((len(theta), k))], [slopes, QBX.T @ QBX]]))
    errors = np.sqrt(np.diag(bread @ V[t:, t:] @ bread.T))
    return SimpleNamespace(
        statistic=statistic,
        df=t,
        cells=model.used.sum(),
        effects=theta,
        effect_errors=dict(zip(theta, errors, strict=False)),
        slopes=np.linalg.lstsq(QBX, held.r)[0],
        slope_errors=errors[len(theta) :],
    )
