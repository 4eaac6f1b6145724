"""Notes on a row, and the checks for a p-value that the sample gives reason to doubt. Replications skip those."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from panelpipe.inference.hypotheses import CONTEXTUAL, Hypothesis
from panelpipe.inference.score import ScoreTest
from panelpipe.inference.tails import ChiSquare, rejection_rate
from panelpipe.panel.arrays import Array

TOLERABLE_SIZE = 0.06
LARGEST_DRIFT = 0.25
"""A shift of this size in a signed root takes a 5% test to 5.7%."""
DRIFT_MARGIN = 2.0
"""The drifts are first-order terms, and adjusting for a nuisance effect can magnify them."""
STRICT_LEVEL = 0.01
STANDARD_ERRORS = 2.5
"""A drift counts only when it is this far beyond its own sampling noise."""
NOT_SMALL = (
    "An adjusted test holds only while the effects that it allows for are small. If this null is true, they cannot be "
    "small for a sample of this size, and the test may reject far too often. The general tests estimate them instead."
)
CONFLICT = (
    "The likelihood ratio for this hypothesis is {ratio:.1f}, which rejects it; believe that. This test reads only the "
    "slope of the likelihood at the restricted fit, and the slope is nearly flat there although a far higher peak "
    "lies elsewhere. That happens when weak regressors let a spatial lag and a spatial error trade places."
)


@dataclass(frozen=True)
class Remark:
    text: str
    where: Array | bool = True
    """The replications that it applies to."""


def rejects(statistic: Array | float, df: Array | int, level: float) -> bool:
    return bool(statistic > 0 and ChiSquare().log_p(np.asarray(statistic), np.asarray(df)) < math.log(level))


def less_drift(statistic: Array | float, drift: float) -> float:
    """What is safely left of a statistic whose root may have been moved by a drift."""
    return max(math.sqrt(statistic) - DRIFT_MARGIN * drift, 0.0) ** 2


def local_drift(strength: float, estimates: Iterable[float], n_observations: int) -> float:
    """About what the Bera-Yoon adjustment leaves in a signed root, from the adjusted effects' joint statistic and
    one-step estimates. The adjustment is linear in an effect, so it leaves a term of the order of the effect squared
    times the root of the sample size. Any effect is too large in a large enough sample."""
    largest = max(map(abs, estimates), default=0.0)
    return max(largest * math.sqrt(strength), strength / math.sqrt(n_observations))


def large_effects(
    hypothesis: Hypothesis, test: Callable[[Sequence[str], Sequence[str]], ScoreTest], n_observations: int
) -> list[Remark]:
    """`test(tested, adjusted_for)` runs other tests at the row's own fit."""
    effects = hypothesis.adjusted_for
    if not effects or (joint := test(effects, ())).statistic.ndim or not rejects(joint.statistic, joint.df, 0.05):
        return []
    steps = (test([one], [e for e in effects if e != one]).estimate for one in effects if one != CONTEXTUAL)
    if local_drift(float(joint.statistic), (float(np.nan_to_num(s)) for s in steps), n_observations) <= LARGEST_DRIFT:
        return []
    return [Remark(NOT_SMALL)]


def period_loadings(traces: Array, n_periods: int) -> Array:
    """(effect, period): what takes a unit's squared within residuals to its part of the scores' drift.

    `traces` is (effect, delay): a score holds the errors of `delay` periods before through a matrix with that trace.
    Its mean is then Σ_m trace_m Σ_t (J S^m)_tt σ²_t, where (J S^m)_tt is -1/T up to period T - m and zero after.
    Demeaning leaves (T - 2)/T of the differences between the σ²_t.
    """
    delayed = np.zeros((len(traces), n_periods))
    delayed[:, 1 : traces.shape[1]] = traces[:, 1:]
    loadings = -np.cumsum(delayed, axis=1)[:, ::-1] / (n_periods - 2)
    return np.asarray(loadings - loadings.mean(axis=1, keepdims=True))


def drift_sums(loadings: Array, squares: Array) -> Array:
    """Over a block of (period, unit) squared residuals: the sum of the units' parts, and of their squares."""
    parts = loadings @ squares
    return np.array([parts.sum(axis=-1), (parts**2).sum(axis=-1)])


def period_drift(sums: Array, n_units: int) -> Array:
    """The drift of each score, for residuals in units of their deviation; zero where it may be noise."""
    mean, mean_square = sums / n_units
    return np.where(mean**2 * n_units > STANDARD_ERRORS**2 * (mean_square - mean**2), mean, 0.0)


def true_size(drifted: ScoreTest) -> float:
    """How often a test at 5% rejects a true null. `drifted` is the same test with the scores' means as scores."""
    return float(np.nan_to_num(rejection_rate(drifted.statistic, drifted.df)))


def unequal_periods(statistic: Array, drifted: ScoreTest) -> list[Remark]:
    """A rejection that stands without the drift needs no note, and a true time lag itself makes residuals unequal."""
    size = true_size(drifted)
    if size <= TOLERABLE_SIZE or not np.isfinite(statistic):
        return []
    if rejects(less_drift(statistic, math.sqrt(drifted.statistic)), drifted.df, STRICT_LEVEL):
        return []
    text = (
        "The error variance differs between periods, which can pass for a time lag. With these variances the test "
        f"rejects a true null about {size:.0%} of the time at the 5% level. The general tests allow for it."
    )
    return [Remark(text)]


def conflict(statistic: Array, df: Array, ratio: float) -> list[Remark]:
    """For a score test that does not reject beside a likelihood ratio that does so by far."""
    differ = not rejects(statistic, df, STRICT_LEVEL) and rejects(ratio, df, 1e-3) and ratio > 2 * statistic
    return [Remark(CONFLICT.format(ratio=ratio))] * bool(differ)
