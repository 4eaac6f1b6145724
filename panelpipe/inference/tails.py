"""Null distributions, as natural logarithms of p-values so that tiny ones survive."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import special

from panelpipe.panel.arrays import Array

_TINY = 1e-280
_TERMS = np.arange(1, 400)


class Distribution(Protocol):
    @property
    def name(self) -> str: ...

    def log_p(self, statistic: Array, df: Array) -> Array: ...


class ChiSquare:
    name = "chi-square"

    def log_p(self, statistic: Array, df: Array) -> Array:
        shape, half = np.broadcast_arrays(np.asarray(df) / 2, np.asarray(statistic) / 2)
        tail, several = np.array(special.erfc(np.sqrt(half))), shape != 0.5  # one degree is usual, and far cheaper
        tail[several] = special.gammaincc(shape[several], half[several])
        far = tail < _TINY
        log_p = np.array(np.log(np.where(far, 1.0, tail)))
        # Abramowitz and Stegun 6.5.32, where the tail underflows.
        a, x = shape[far], half[far]
        series = np.cumprod((a[:, None] - _TERMS) / x[:, None], axis=-1).sum(axis=-1)
        log_p[far] = (a - 1) * np.log(x) - x - special.gammaln(a) + np.log1p(series)
        return log_p


@dataclass(frozen=True)
class Normal:
    two_sided: bool

    @property
    def name(self) -> str:
        return "normal, two-sided" if self.two_sided else "normal, upper tail"

    def log_p(self, statistic: Array, df: Array) -> Array:
        return np.asarray(
            np.log(2) + special.log_ndtr(-np.abs(statistic)) if self.two_sided else special.log_ndtr(-statistic)
        )


@dataclass(frozen=True)
class Fisher:
    """The F distribution. A row's `df` is the numerator's."""

    residual_df: float
    name: ClassVar[str] = "F"

    def log_p(self, statistic: Array, df: Array) -> Array:
        shape, odds = np.broadcast_arrays(np.asarray(df) / 2, np.asarray(statistic) * df / self.residual_df)
        a = self.residual_df / 2
        tail = special.betainc(a, shape, 1 / (1 + odds))
        far = tail < _TINY
        log_p = np.array(np.log(np.where(far, 1.0, tail)))
        # Abramowitz and Stegun 26.5.5, where the tail underflows.
        b, z = shape[far], odds[far]
        series = np.cumprod((b[:, None] - _TERMS) / ((a + _TERMS) * z[:, None]), axis=-1).sum(axis=-1)
        log_p[far] = (
            (b - 1) * np.log(z) - (a + b - 1) * np.log1p(z) - np.log(a) - special.betaln(a, b) + np.log1p(series)
        )
        return log_p


def rejection_rate(noncentrality: Array, df: Array, level: float = 0.05) -> Array:
    """How often a chi-square test rejects when its statistic is non-central."""
    return np.asarray(1 - special.chndtr(special.chdtri(df, level), df, noncentrality))
