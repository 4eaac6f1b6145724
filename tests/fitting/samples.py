"""A small dynamic panel, and a way to fit it with the weights taken as they are."""

import numpy as np
import xarray as xr
from scipy import sparse

import panelpipe as pp
from tests.samples import directed, row_standardised

N = 40
ROWS = row_standardised(directed(N, 1))


def dataset(weights=ROWS, n_periods=12, lag=0.2, time=0.4, seed=0):
    random, n = np.random.default_rng(seed), len(weights)
    x, z = random.normal(size=(2, n_periods, n))
    g = random.integers(3, size=x.shape)
    y = x - 0.5 * z + 0.3 * x @ weights.T + random.normal(size=n) + 0.5 * random.normal(size=x.shape)
    for period in range(n_periods):
        y[period] = np.linalg.solve(np.eye(n) - lag * weights, y[period] + (time * y[period - 1] if period else 0))
    variables = {"y": y, "x": x, "z": z, "p": np.exp(x), "g": g}
    coordinates = {"time": np.arange(2000, 2000 + n_periods), "unit": np.arange(n)}
    return xr.Dataset({name: (("time", "unit"), values) for name, values in variables.items()}, coordinates)


DATA = dataset()


def fit(formula, effects=None, data=DATA, weights=ROWS, **options):
    return pp.fit(formula, data, sparse.csr_array(weights), effects=effects, standardize="none", **options)
