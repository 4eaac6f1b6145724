"""The two parts of every sandwich variance.

A score is Σ_i g_i, a sum of one share for each unit. Its variance is Σ_i g_i g_i' plus the covariances between shares,
and two units' shares are correlated only through links that run both ways: through C_ij = A_ij B_ji.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from panelpipe.engine.passes.series import Field, Lag
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import reciprocal
from panelpipe.inference.remarks import Remark
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy

FEWEST_UNITS = 30
Value = TypeVar("Value")


def sandwich_first(methods: Mapping[str, Value], n_units: int) -> dict[str, Value]:
    """The sandwich test leads the table, unless there are too few units for it."""
    return {"sandwich": methods["sandwich"], **methods} if n_units >= FEWEST_UNITS else dict(methods)


def sandwich_caveats(n_units: int) -> list[Remark]:
    text = f"The sandwich variance needs many units. With fewer than {FEWEST_UNITS}, its p-value is rough."
    return [Remark(text)] if n_units < FEWEST_UNITS else []


def inner(first: Array, second: Array) -> Array:
    """Each unit's product over the periods, of (..., period, unit) arrays."""
    return np.asarray(np.einsum("...ti,...ti->...i", first, second))


def unit_products(residual: Array, directions: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """Each unit's sum of squared residuals, and Σ_i g_i g_i' with g_ri = Σ_t v_it (h_r,it - share_r v_it)."""
    squares, products = inner(residual, residual), [inner(residual, direction) for direction in directions]
    contributions = np.stack(products, axis=-2) - shares[:, None] * squares[..., None, :]
    return squares, contributions @ contributions.mT


def mutual_variances(engine: Engine, pairs: Sequence[tuple[Matrix, Matrix]], variances: Field) -> Lazy:
    """(pair, ...): Σ_ij C_ij u_i u_j, for errors that are uncorrelated over time and have the variance u_i."""
    lags = [Lag(reciprocal(*pair), variances) for pair in pairs]
    return engine.sums([variances, *lags], _with_first, engine.panel.n_periods - 1)


def _with_first(series: list[Array]) -> Array:
    return np.array([inner(series[0], other).sum(axis=-1) for other in series[1:]])
