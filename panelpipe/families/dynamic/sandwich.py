"""Exactly centred scores, with a variance that allows any error law and a different variance in each unit.

Effect r multiplies D_r ⊗ W^p applied to y, where D_r is the T x T lag matrix S or the identity. docs/methods/dynamic.md
derives the formulas.
"""

import numpy as np

from panelpipe.families.dynamic.null_model import EFFECTS, DynamicNull, ResidualSums
from panelpipe.inference.score import Scores
from panelpipe.panel.arrays import Array

_TIME_POWER = np.array([1, 1, 0])
_SPACE_POWER = np.array([0, 1, 1])


def centres(null: DynamicNull) -> Array:
    """a_r = tr(J D_r) tr(J W^p): the mean of v'h_r / σ² under the null."""
    return np.asarray(_time_trace(null.n_periods, _TIME_POWER) * _space_trace(null, _SPACE_POWER))


def sandwich_scores(null: DynamicNull, sums: ResidualSums) -> Scores:
    periods, centre = null.n_periods, centres(null)
    variance = null.variance[..., None, None]
    time_powers, space_powers = np.add.outer(_TIME_POWER, _TIME_POWER), np.add.outer(_SPACE_POWER, _SPACE_POWER)

    traces = _time_trace(periods, time_powers) * _space_trace(null, space_powers)
    jacobian = null.lags.mT @ null.lags / variance + traces - 2 * np.outer(centre, centre) / null.n_free

    # tr(J D_r J D_q): the second J matters only between two lag matrices.
    twice_lagged = ((periods - 1) / periods) ** 2 - 2 * (periods - 2) / periods
    time_overlap = np.where(time_powers == 2, twice_lagged, _time_trace(periods, time_powers))
    mutual = np.outer(_SPACE_POWER, _SPACE_POWER) * time_overlap / (periods - 1) ** 2
    spread = (sums.outer_products + mutual * sums.reciprocal_squares[..., None, None]) / variance**2
    return Scores(EFFECTS, null.raw_scores - centre, jacobian, spread)


def _time_trace(periods: int, power: Array) -> Array:
    """tr(J S^power)."""
    return np.where(power == 0, periods - 1, -(periods - power) / periods)


def _space_trace(null: DynamicNull, power: Array) -> Array:
    """tr(J W^power)."""
    weights = null.weights
    squared = weights.product - weights.columns_by_rows / null.n_units
    traces: Array = np.array([null.n_units - 1, weights.trace(demeaned=True), squared])[power]
    return traces
