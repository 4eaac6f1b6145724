"""Small samples from known models, made without the product's own simulation."""

import numpy as np
import xarray as xr
from scipy import sparse

import panelpipe as pp


def rook(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def rings(n_groups, seed=0):
    """Groups of 8 to 15, whose members name the next one to three members."""
    random, parts = np.random.default_rng(seed), []
    for size in random.integers(8, 16, n_groups):
        ahead = (np.arange(size) - np.arange(size)[:, None]) % size
        parts.append(sparse.csr_array((ahead > 0) & (ahead <= random.integers(1, 4, (size, 1)))))
    return sparse.csr_array(sparse.block_diag(parts), dtype=float)


def sample(links, n_periods=1, seed=2, deviations=1.0, slope=1.0, **effects):
    """`deviations` broadcasts to (period, unit). A panel has unit and period effects."""
    names = ("spatial_lag", "spatial_error", "time_lag", "spacetime_lag", "contextual")
    lag, error, time, spacetime, contextual = (effects.pop(name, 0.0) for name in names)
    assert not effects
    random, n_units = np.random.default_rng(seed), links.shape[0]
    weights = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links

    def spread(coefficient, values):
        total = values
        for _ in range(40 if coefficient else 0):
            total = values + coefficient * (weights @ total)
        return total

    warm_up = 10 if time or spacetime else 0
    x, noise = random.standard_normal((2, warm_up + n_periods, n_units))
    noise[warm_up:] *= deviations
    level, y = (n_periods > 1) * random.standard_normal(n_units), [np.zeros(n_units)]
    for now, shocks in zip(x, noise, strict=True):
        past = time * y[-1] + spacetime * (weights @ y[-1])
        mean = level + random.standard_normal() + slope * now + contextual * (weights @ now) + past
        y.append(spread(lag, mean + spread(error, shocks)))
    variables = {"y": np.array(y[-n_periods:]), "x": x[warm_up:]}
    coordinates = {"time": np.arange(n_periods), "unit": np.arange(n_units)}
    return xr.Dataset({name: (("time", "unit"), values) for name, values in variables.items()}, coordinates)


def diagnosed(links, n_periods=1, **model):
    return pp.diagnose("y ~ x", sample(links, n_periods, **model), links).to_dict()


def size_of(record, effect):
    return next(size for size in record["verdict"]["sizes"] if size["effect"] == effect)
