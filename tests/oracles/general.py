"""The general family of docs/methods/general.md, with explicit NT x NT matrices and dummies for the fixed effects.

Arrays are (period, unit) with NaN in the gaps. Vectors are ordered by period, then unit, and are zero in the cells that
are not in use.
"""

from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy.linalg import orth

LAGS = ("spatial_lag", "time_lag", "spacetime_lag")
IN_TIME = {"time_lag", "spacetime_lag", "lagged_regressors"}


def annihilator(columns, used):
    basis = orth(columns * used[:, None], 1e-10)
    return np.diag(used * 1.0) - basis @ basis.T


def neighbours(A, values):
    """The spatial lag, which is missing where a neighbour is."""
    return np.where(np.isnan(values) @ (A != 0).T, np.nan, np.nan_to_num(values) @ A.T)


def before(values):
    return np.vstack([np.full_like(values[:1], np.nan), values[:-1]])


def mean(values, axis):
    return np.nansum(values, axis, keepdims=True) / np.maximum(np.isfinite(values).sum(axis, keepdims=True), 1)


class Model:
    """The model with the effects `estimated`, on the cells that it can use."""

    def __init__(self, y, X, W, M=None, W2=None, *, tested=(), estimated=(), fixed_effects="both", factors=0):
        self.A = {"spatial_lag": W, "spacetime_lag": W if W2 is None else W2, "spatial_error": W if M is None else M}
        self.tested, self.estimated = tested, [name for name in (*LAGS, "spatial_error") if name in estimated]
        self.first, self.factors, self.cross_section = int(bool(IN_TIME & {*tested, *estimated})), factors, len(y) == 1
        self.T, self.n = len(y) - self.first, len(W)
        self.unit_effects = fixed_effects in ("unit", "both") and not self.cross_section
        self.period_effects = fixed_effects in ("time", "both") and not self.cross_section

        X = list(np.moveaxis(X, -1, 0))
        self.y, self.lags = y, self.lags_of(y, before(y))
        self.plain = {"contextual": [neighbours(W, x) for x in X], "lagged_regressors": [before(x) for x in X]}
        self.X = X + [x for name, columns in self.plain.items() if name in estimated for x in columns]
        self.X += [np.ones_like(y)] * (not self.unit_effects and not self.period_effects)
        if not self.unit_effects and not factors:
            self.plain |= {name: [self.lags[name]] for name in ("time_lag", "spacetime_lag")}

        cells = self.available([y, *self.X, *(self.lags[name] for name in LAGS if name in estimated)])
        self.cells = cells & (cells.sum(axis=0) > self.unit_effects + factors)
        self.used = self.cells.ravel()
        self.start = np.broadcast_to(y[0], y.shape)
        self.start_lags = self.lags_of(self.start, self.start)
        known = self.available([self.start, *(self.start_lags[name] for name in LAGS if name in estimated)])
        self.started = np.tile(known[0] & self.cells[0] & bool(self.unit_effects and self.first), self.T)
        self.S, self.F = np.kron(np.eye(self.T, k=-1), np.eye(self.n)), None
        self.project(np.zeros((self.T, 0)), np.zeros((self.n, 0)))

    def lags_of(self, now, past):
        lags = neighbours(self.A["spatial_lag"], now), past, neighbours(self.A["spacetime_lag"], past)
        return dict(zip(LAGS, lags, strict=True))

    def available(self, series):
        total = sum(series)
        return np.isfinite(total + (self.error_lag(total) if "spatial_error" in self.estimated else 0))[self.first :]

    def project(self, F, loadings):
        units = np.kron(np.hstack([np.ones((self.T, int(self.unit_effects))), F]), np.eye(self.n))
        periods = np.kron(np.eye(self.T), np.hstack([np.ones((self.n, int(self.period_effects))), loadings]))
        self.P, self.Q = annihilator(units, self.used), annihilator(np.hstack([units, periods]), self.used)
        self.J = annihilator(np.ones((self.n, 1)) if self.cross_section else periods, self.used)
        self.J_started = annihilator(periods, self.used & self.started)
        self.delta = {name: (self.lag(name, self.J) * self.J).sum(axis=1) for name in self.A}

    def lag(self, name, vectors):
        return (vectors.reshape(-1, self.n) @ self.A[name].T).reshape(vectors.shape)

    def trend(self, values):
        if self.unit_effects:
            return np.cumsum(mean(values - before(values), 1), axis=0)
        return mean(values, 1)

    def error_lag(self, values):
        return neighbours(self.A["spatial_error"], values - self.period_effects * self.trend(values))

    def filtered(self, values, kappa):
        values = values - kappa * self.error_lag(values) if kappa else values
        return np.where(self.cells, np.nan_to_num(values[self.first :]), 0).ravel()

    def residual(self, theta, y, lags):
        kappa = theta.get("spatial_error", 0)
        return self.filtered(y, kappa) - sum(theta[k] * self.filtered(lags[k], kappa) for k in LAGS if k in theta)

    def regressors(self, theta):
        return np.array([self.filtered(x, theta.get("spatial_error", 0)) for x in self.X]).reshape(-1, self.used.size).T

    def left_out(self, name, kappa):
        """The plain instruments. A cell that lacks one takes the period's trend and the unit's mean."""
        there = self.cells & self.available(self.plain[name])

        def filled(values):
            values = np.where(there, values[self.first :], np.nan)
            trend = self.trend(values)
            return np.where(there, values, trend + self.unit_effects * mean(values - trend, 0)).ravel()

        return [filled(x) - kappa * filled(self.error_lag(x)) if kappa else filled(x) for x in self.plain[name]]

    def own_weights(self, K):
        """w, and the cells of the units that have one."""
        w, able, target = np.zeros(len(K)), np.zeros(len(K)), (self.P * K.T).sum(axis=1)
        for unit in range(self.n):
            own = np.flatnonzero(self.cells[:, unit]) * self.n + unit
            if len(own) > self.unit_effects + self.factors + 1 or not (self.unit_effects or self.factors):
                squares = self.P[np.ix_(own, own)] ** 2
                w[own] = np.linalg.lstsq(squares, target[own], 1e-11)[0]
                able[own] = np.allclose(squares @ w[own], target[own])
        return w, able

    def renew_factors(self, held):
        """One step of alternating least squares, from the leading eigenvectors. Gives how far Q moved."""
        old, periods, units = self.Q, np.eye(self.T), np.eye(self.n)
        u = held.unexplained(held.theta)
        if self.F is None:
            self.F = np.linalg.svd((self.Q @ u).reshape(self.cells.shape))[0][:, : self.factors]
        by_unit, by_period = np.ones((self.T, int(self.unit_effects))), np.ones((self.n, int(self.period_effects)))
        dummies = np.hstack([np.kron(by_unit, units), np.kron(periods, by_period)])

        def coefficients(free):
            return np.linalg.lstsq(np.hstack([free, dummies]) * self.used[:, None], u, 1e-10)[0][: free.shape[1]]

        loadings = coefficients(np.kron(self.F, units)).reshape(-1, self.n).T
        self.F = coefficients(np.kron(periods, loadings)).reshape(self.T, -1)
        self.project(self.F, loadings)
        return np.abs(self.Q - old).max()

    def estimate(self):
        """The fixed point of the rounds, by damped Newton steps from zero."""
        held = Round(self, dict.fromkeys(self.estimated, 0.0))
        for _ in range(100):
            moved = self.renew_factors(held) if self.factors else 0
            held = Round(self, held.theta) if self.factors else held
            step = np.linalg.solve(held.jacobian(self.estimated), held.moments(held.theta, self.estimated))
            if np.abs(step).max(initial=moved) < 1e-9:
                return held
            step *= 0.2 / np.abs(step).max(initial=0.2)
            held = Round(self, {name: held.theta[name] + move for name, move in zip(held.theta, step, strict=True)})
        raise ArithmeticError("no root")


class Round:
    """The moments, with D, w, f, the slopes and the plain instruments held at the estimate `theta`."""

    def __init__(self, model, theta):
        self.model, self.theta, self.QBX = model, theta, model.Q @ model.regressors(theta)
        basis = orth(self.QBX)
        self.R = model.Q - basis @ basis.T
        self.slopes = np.linalg.lstsq(self.QBX, model.residual(theta, model.y, model.lags))[0]
        gamma = np.clip(theta.get("time_lag", 0), -1, 1)
        self.D = np.kron(np.linalg.inv(np.eye(model.T) - gamma * np.eye(model.T, k=-1)), np.eye(model.n))

    @cached_property
    def time_weights(self):
        K = self.model.S @ self.D
        return self.model.own_weights(np.where(self.model.started, K, K @ self.model.P))

    @cached_property
    def serial_weights(self):
        return self.model.own_weights(self.model.S @ self.model.P)

    def unexplained(self, theta):
        return self.model.residual(theta, self.model.y, self.model.lags) - self.model.regressors(theta) @ self.slopes

    def instruments(self, theta, names):
        """v, and each moment's effect with its projected instrument."""
        m = self.model
        r, v = m.residual(theta, m.y, m.lags), self.R @ self.unexplained(theta)
        e = np.where(m.started, m.J_started @ (r - m.residual(theta, m.start, m.start_lags)), m.Q @ r)
        Df = self.D @ (self.QBX @ self.slopes)
        e += theta.get("spatial_lag", 0) * m.lag("spatial_lag", Df)
        z = self.D @ (e + theta.get("spacetime_lag", 0) * (m.S @ m.lag("spacetime_lag", Df)))
        h = {}
        for name in names:
            series = v if name in ("spatial_error", "serial_error") else z
            if name in m.plain:
                h[name] = m.left_out(name, self.theta.get("spatial_error", 0))
            elif name in m.A:
                lagged = m.lag(name, series) - m.delta[name] * (v if m.cross_section else series)
                h[name] = [m.S @ lagged if name == "spacetime_lag" else lagged]
            else:
                w, able = self.time_weights if name == "time_lag" else self.serial_weights
                h[name] = [able * (m.S @ series - w * v)]
        return v, [(name, self.R @ column) for name in names for column in h[name]]

    def moments(self, theta, names):
        v, h = self.instruments(theta, names)
        return np.array([v @ column for _, column in h])

    def falling(self, function, step=1e-5):
        """Minus the derivatives of a function of the effects."""
        theta = self.theta
        columns = [function(theta | {k: theta[k] - step}) - function(theta | {k: theta[k] + step}) for k in theta]
        return np.reshape(columns, (len(theta), len(function(theta)))).T / (2 * step)

    def jacobian(self, names):
        return self.falling(lambda theta: self.moments(theta, names))

    def variance(self, names):
        """Of the moments, and then of the slopes' own."""
        m, shape = self.model, self.model.cells.shape
        v, h = self.instruments(self.theta, names)
        g = np.array([(v * column).reshape(shape).sum(axis=0) for column in [*(one for _, one in h), *self.QBX.T]])
        V, inner, n = g @ g.T, {}, m.cells.any(axis=0).sum()
        for name, a in {"spatial_lag": self.D @ v, "spacetime_lag": m.S @ self.D @ v, "spatial_error": v}.items():
            products = v.reshape(shape).T @ a.reshape(shape)
            c = (np.diag(products)[:, None] + np.diag(products)) / (2 * (n - 1))
            inner[name] = products + (m.period_effects or m.cross_section) * c
        taken = (np.diag(m.used) - m.J).reshape(*shape, *shape)
        for r, q in np.ndindex(len(h), len(h)):
            if h[r][0] in m.A and h[q][0] in m.A:
                A, B = m.A[h[r][0]], m.A[h[q][0]]
                lost = np.mean([np.trace(taken[t, :, t] @ A @ taken[t, :, t] @ B) for t in range(m.T)])
                phi = np.clip(1 - lost / np.trace(A @ B), 0, 1) if np.trace(A @ B) > 0 else 1
                V[r, q] += phi * (A * B.T * inner[h[r][0]] * inner[h[q][0]].T).sum()
        return V


def solve(*arguments, **options):
    """The test, and the estimates with their standard errors: the slopes and then the effects."""
    model = Model(*arguments, **options)
    held, names = model.estimate(), [*model.tested, *model.estimated]
    d, H, V = held.moments(held.theta, names), held.jacobian(names), held.variance(names)
    df, n_effects, QBX = len(d) - len(held.theta), len(held.theta), held.QBX
    R = np.hstack([np.eye(df), -H[:df] @ np.linalg.inv(H[df:])])
    through = held.falling(lambda theta: QBX.T @ held.unexplained(theta))
    bread = np.linalg.inv(np.block([[H[df:], np.zeros((n_effects, QBX.shape[1]))], [through, QBX.T @ QBX]]))
    return SimpleNamespace(
        statistic=R @ d @ np.linalg.solve(R @ V[: len(d), : len(d)] @ R.T, R @ d),
        df=df,
        cells=model.used.sum(),
        estimates=np.array([*held.slopes, *held.theta.values()]),
        standard_errors=np.roll(np.sqrt(np.diag(bread @ V[df:, df:] @ bread.T)), -n_effects),
    )
