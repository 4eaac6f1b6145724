"""The laws of errors and regressors. Every array is (stream, period, unit)."""

import math

import numpy as np

from panelpipe.panel.arrays import Array
from panelpipe.simulation.streams import Streams

PERSISTENCE = 0.7
_MIXTURES = {
    # The second component's share, then each component's mean and variance.
    "mixture": (0.1, (0, 1), (0, 4)),  # Yang, as stated
    "contaminated": (0.1, (0, 1), (0, 16)),  # the same with 4 as the standard deviation
    "outliers": (1 / 21, (0, 1), (0, 20)),  # Leiluo, who prints N(3, 20) but states the moments of N(0, 20)
    "bimodal": (0.5, (-3, 1), (3, 13)),  # Fang, Park and Zhang
}


def errors(law: str, streams: Streams, *shape: int) -> Array:
    """Independent draws with mean zero and variance one."""
    if law == "normal":
        return streams.normal(*shape)
    if law == "student":
        return streams.each(lambda random: random.standard_t(5, shape)) * math.sqrt(3 / 5)
    if law in ("exponential", "gamma"):
        order = 1 if law == "exponential" else 2
        return (streams.each(lambda random: random.standard_gamma(order, shape)) - order) / math.sqrt(order)
    if law == "lognormal":
        return np.asarray((np.exp(streams.normal(*shape)) - math.sqrt(math.e)) / math.sqrt(math.e * (math.e - 1)))
    share, *components = _MIXTURES[law]
    values = streams.normal(*shape)
    first, second = (mean + math.sqrt(variance) * values for mean, variance in components)
    variance = np.dot([1 - share, share], [mean**2 + variance for mean, variance in components])
    return np.where(streams.uniform(*shape) < share, second, first) / math.sqrt(variance)


def regressor(law: str, streams: Streams, n_periods: int, n_units: int, warm_up: int) -> Array:
    """`n_periods` includes the warm-up. A smooth regressor is lagged in space later."""
    if law == "uniform":
        return 10 * streams.uniform(n_periods, n_units)
    if law == "binary":
        return np.repeat((streams.uniform(1, n_units) < 0.5).astype(float), n_periods, axis=1)
    if law == "trending":
        return _trending(streams, n_periods, n_units)
    if law == "arma":
        return _arma(streams, n_periods, n_units, warm_up)
    values = streams.normal(n_periods, n_units)
    return autoregressive(PERSISTENCE, values) if law in ("persistent", "regional") else values


def autoregressive(coefficient: float, shocks: Array) -> Array:
    """A stationary AR(1), made in place."""
    shocks[:, 0] /= math.sqrt(1 - coefficient**2)
    for period in range(1, shocks.shape[1]):
        shocks[:, period] += coefficient * shocks[:, period - 1]
    return shocks


def _trending(streams: Streams, n_periods: int, n_units: int) -> Array:
    """He and Lin, section 4: x(t) = 0.1 t + 0.5 x(t-1) + z(t) from x(0) = 5 + 10 z(0), with z uniform."""
    values = streams.uniform(n_periods + 1, n_units) - 0.5
    values[:, 0] = 5 + 10 * values[:, 0]
    for period in range(1, n_periods + 1):
        values[:, period] += 0.1 * period + 0.5 * values[:, period - 1]
    return values[:, 1:]


def _arma(streams: Streams, n_periods: int, n_units: int, warm_up: int) -> Array:
    """Leiluo, section 9.1: a unit's level, a trend of 0.01, and an ARMA(1, 1) with shocks of variance 2."""
    draws = streams.normal(n_periods + 1, n_units)
    shocks = math.sqrt(2) * draws[:, 1:]
    values = shocks.copy()
    values[:, 1:] += 0.5 * shocks[:, :-1]
    for period in range(1, n_periods):
        values[:, period] += 0.5 * values[:, period - 1]
    values += draws[:, :1] + shocks.mean(axis=1, keepdims=True)
    values += 0.01 * (np.arange(n_periods) - warm_up)[:, None]
    return values
