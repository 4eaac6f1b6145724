"""Weights and panels for the benchmarks."""

import numpy as np
import xarray as xr
from scipy import sparse

FORMULA = "y ~ x1 + x2 + x3 + x4"


def queen(side: int, other_side: int | None = None) -> sparse.csr_array:
    """Binary queen contiguity on a grid."""
    first, second = (
        sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)) for n in (side, other_side or side)
    )
    links = sparse.csr_array(sparse.kron(first, second, format="csr"))
    links.setdiag(0)
    links.eliminate_zeros()
    return links


def panel(links: sparse.csr_array, n_periods: int, lag: float = 0.0, error: float = 0.0, seed: int = 0) -> xr.Dataset:
    """Four regressors, unit effects in a panel, and the given spatial effects of the row-standardised links."""
    random, n_units = np.random.default_rng(seed), links.shape[0]
    weights = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links

    def spread(coefficient: float, values: np.ndarray) -> np.ndarray:
        total = values
        for _ in range(int(np.log(1e-6) / np.log(abs(coefficient))) if coefficient else 0):
            total = values + coefficient * (weights @ total.T).T
        return total

    variables = {f"x{number}": random.standard_normal((n_periods, n_units)) for number in range(1, 5)}
    noise = random.standard_normal((n_periods, n_units)) + (n_periods > 1) * random.standard_normal(n_units)
    variables["y"] = np.ascontiguousarray(spread(lag, sum(variables.values()) + spread(error, noise)))
    coordinates = {"time": np.arange(n_periods), "unit": np.arange(n_units)}
    return xr.Dataset({name: (("time", "unit"), values) for name, values in variables.items()}, coordinates)
