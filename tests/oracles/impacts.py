"""Impacts by their definition: raise one unit's term by one for good, and run the fitted model forward in time.

Also the covariance of maximum likelihood estimates, from the mean and the covariance of the whole outcome.
"""

import numpy as np
from scipy import linalg

BEFORE, AFTER = 1, 4
EFFECTS = ("spatial_lag", "time_lag", "spacetime_lag")


def impacts(params, cov, moved, W, W2=None):
    """{(horizon, kind): (estimate, standard error)}. `moved` writes each regressor in the term x, as "W(lag(x))"."""
    n, W2 = len(W), W if W2 is None else W2
    functions = {
        "x": np.array([0] * BEFORE + [1] * AFTER)[:, None, None] * np.eye(n),  # (period, unit, the unit that changed)
        "lag": lambda path, k=1: np.concatenate([0 * path[:k], path[:-k]]),
        "diff": lambda path: np.diff(path, axis=0, prepend=0),
        "W": lambda path: W @ path,
    }
    paths = {name: eval(text, functions) for name, text in moved.items()}

    def at(values):
        lag, time, spacetime = (values.get(effect, 0) for effect in EFFECTS)
        push = np.linalg.solve(np.eye(n) - lag * W, sum(values[name] * path for name, path in paths.items()))
        transition = np.linalg.solve(np.eye(n) - lag * W, time * np.eye(n) + spacetime * W2)
        final = push[-1]
        for _ in range(12):  # each step doubles the periods that have passed
            final, transition = final + transition @ final, transition @ transition
        return np.array([[np.trace(y), y.sum() - np.trace(y), y.sum()] for y in (push[BEFORE], final)]).ravel() / n

    values = {name: params[name] for name in (*moved, *EFFECTS) if name in params}
    gradient = np.array([at(values | {name: values[name] + 1e-20j}).imag * 1e20 for name in values])
    errors = np.sqrt(np.einsum("pi,pq,qi->i", gradient, cov.loc[[*values], [*values]], gradient))
    keys = [(horizon, kind) for horizon in ("short", "long") for kind in ("direct", "indirect", "total")]
    return dict(zip(keys, zip(at(values), errors, strict=True), strict=True))


def likelihood_covariance(values, X, W, fixed_effects):
    """The inverse Fisher information. `values` has the slopes of the (period, unit, slope) X first."""
    n_periods, n, k = X.shape
    over_time, over_units = (
        linalg.null_space(np.ones((1, size))).T if fixed_effects in (kind, "both") else np.eye(size)
        for size, kind in ((n_periods, "unit"), (n, "time"))
    )
    contrasts = np.kron(over_time, over_units)

    def moments(values):
        lag, error = (np.linalg.inv(np.eye(n) - values.get(name, 0) * W) for name in ("spatial_lag", "spatial_error"))
        mean = (X @ np.array([*values.values()][:k]) @ lag.T).ravel()
        in_time = values["variance"] * np.eye(n_periods) + values.get("random_effects", 0)
        return contrasts @ mean, contrasts @ np.kron(in_time, lag @ error @ (lag @ error).T) @ contrasts.T

    precision = np.linalg.inv(moments(values)[1])
    steps = [moments(values | {name: values[name] + 1e-20j}) for name in values]
    means, spreads = (np.array([step[place].imag * 1e20 for step in steps]) for place in (0, 1))
    spreads = precision @ spreads
    return np.linalg.inv(means @ precision @ means.T + np.einsum("pij,qji->pq", spreads, spreads) / 2)
