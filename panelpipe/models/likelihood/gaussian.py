"""The Gaussian likelihood (He and Lin's (2.3)) and its maximum under a null. Nothing here reads the data."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelpipe.engine.traces.determinants import LogDeterminant
from panelpipe.inference.hypotheses import RANDOM_EFFECTS, SPATIAL_ERROR, SPATIAL_LAG, WORDS
from panelpipe.inference.least_squares import regress
from panelpipe.inference.newton import maximise
from panelpipe.inference.remarks import Remark
from panelpipe.models.projection import Stratum
from panelpipe.panel.arrays import Array

SPATIAL = (SPATIAL_LAG, SPATIAL_ERROR)
MARGIN = 1e-5
"""The share of a coefficient's valid range that is left out at each end."""
_RATIO_UNIT = 4.0
_LARGEST_LOG_RATIO = 40.0
_SPATIAL_STARTS: list[list[tuple[float, ...]]] = [[()], [(0.0,), (0.8,)], [(0.0, 0.0), (0.75, -0.5), (-0.5, 0.75)]]
"""By the number of spatial effects. With both the likelihood often has two peaks, one led by each."""


@dataclass(frozen=True)
class Point:
    """Values of the effects, with the slopes and the innovation variance at their best for them."""

    lag: Array
    error: Array
    log_ratio: Array
    """log(σ²_v / (σ²_v + T σ²_μ)), which is zero without random effects."""
    slopes: Array
    variance: Array
    row_weights: Array
    """(..., row): one over the error's standard deviation. The arrays below are multiplied by it."""
    design: Array
    """B X"""
    residual: Array
    """B (A y - X β)"""
    directions: Array
    """(..., row, 2): B W y and M u, the residual's negative derivatives in λ and ρ."""


@dataclass(frozen=True)
class Restricted:
    point: Point
    log_likelihood: Array
    failure: Remark
    remarks: tuple[Remark, ...]


@dataclass(frozen=True)
class Likelihood:
    columns: Array
    """(..., row, k + 2): the factor of X, W y and y."""
    lagged_columns: Array
    """The same rows for M X, M W y and M y."""
    stratum_of_row: Array
    strata: tuple[Stratum, ...]
    n_groups: int
    determinants: Mapping[str, LogDeterminant]
    """For each spatial effect that may be other than zero."""

    @property
    def size(self) -> int:
        return sum(stratum.size for stratum in self.strata)

    @property
    def copies(self) -> int:
        return sum(stratum.copies for stratum in self.strata)

    @cached_property
    def between(self) -> Array:
        """The rows that carry the random effects."""
        return np.asarray(np.array([stratum.loading > 0 for stratum in self.strata])[self.stratum_of_row])

    def at(self, lag: Array, error: Array, log_ratio: Array) -> Point:
        weights = np.exp(self.between * log_ratio[..., None] / 2)
        filtered = weights[..., None] * (self.columns - error[..., None, None] * self.lagged_columns)
        outcome = filtered[..., -1:] - lag[..., None, None] * filtered[..., -2:-1]
        slopes, residual = regress(filtered[..., :-2], outcome)
        lagged_outcome = self.lagged_columns[..., -1] - lag[..., None] * self.lagged_columns[..., -2]
        lagged_error = weights * (lagged_outcome - (self.lagged_columns[..., :-2] @ slopes)[..., 0])
        variance = (residual**2).sum(axis=(-2, -1)) / self.size
        scale = variance[..., None, None] ** -0.5
        directions = np.stack(np.broadcast_arrays(filtered[..., -2], lagged_error), axis=-1)
        return Point(
            *(lag, error, log_ratio, slopes[..., 0], variance, weights * scale[..., 0]),
            design=filtered[..., :-2] * scale,
            residual=(residual * scale)[..., 0],
            directions=directions * scale,
        )

    def value_and_gradient(self, point: Point) -> tuple[Array, dict[str, Array]]:
        """The log-likelihood, and its derivatives in λ, ρ and the log ratio."""
        n_between = sum(stratum.size for stratum in self.strata if stratum.loading)
        value = -self.size / 2 * (np.log(2 * np.pi * point.variance) + 1) + n_between / 2 * point.log_ratio
        products = (point.residual[..., None] * point.directions).sum(axis=-2)
        gradient = {RANDOM_EFFECTS: (n_between - (self.between * point.residual**2).sum(axis=-1)) / 2}
        for place, (effect, coefficient) in enumerate(zip(SPATIAL, (point.lag, point.error), strict=True)):
            determinant, slope = self._log_determinant(effect, coefficient)
            value = value + self.copies * determinant
            gradient[effect] = products[..., place] + self.copies * slope
        return value, gradient

    def maximum(self, estimated: Collection[str], held: Mapping[str, float]) -> Restricted:
        free = [effect for effect in (*SPATIAL, RANDOM_EFFECTS) if effect in estimated]
        lead = self.columns.shape[:-2]
        # The search is in units that make every range end at about one.
        units = np.array([self.determinants[effect].upper if effect in SPATIAL else _RATIO_UNIT for effect in free])

        def point_at(scaled: Array) -> Point:
            values = dict(zip(free, np.moveaxis(scaled * units, -1, 0), strict=True))
            return self.at(*(values.get(e, np.array(held.get(e, 0.0))) for e in (*SPATIAL, RANDOM_EFFECTS)))

        def objective(scaled: Array) -> tuple[Array, Array]:
            value, gradient = self.value_and_gradient(point_at(scaled))
            return value / self.size, np.stack([gradient[effect] for effect in free], axis=-1) * units / self.size

        if not free:
            point = point_at(np.zeros(0))
            return Restricted(point, self.value_and_gradient(point)[0], Remark("", False), ())
        ranges = [self._range(effect) for effect in free]
        starts = _starts(free)
        starts = np.broadcast_to(
            np.expand_dims(starts, tuple(range(1, len(lead) + 1))), (len(starts), *lead, len(free))
        )
        lower, upper = np.transpose(ranges) / units
        peak = maximise(objective, starts, lower, upper)
        point, on_bound = point_at(peak.point), (peak.point <= lower) | (peak.point >= upper)
        remarks = [
            Remark(_bound_remark(effect, *bounds), on_bound[..., place])
            for place, (effect, bounds) in enumerate(zip(free, ranges, strict=True))
        ]
        failure = Remark("The maximum likelihood fit under the null did not converge.", ~peak.converged)
        return Restricted(point, self.value_and_gradient(point)[0], failure, tuple(remarks))

    def _log_determinant(self, effect: str, coefficient: Array) -> tuple[Array, Array]:
        known = self.determinants.get(effect)
        value, slope = (np.zeros(()), np.zeros(())) if known is None else known.log_determinant(coefficient)
        if not self.n_groups:
            return value, slope
        # The projection takes one unit eigenvalue from each group.
        return value - self.n_groups * np.log1p(-coefficient), slope + self.n_groups / (1 - coefficient)

    def _range(self, effect: str) -> tuple[float, float]:
        if effect == RANDOM_EFFECTS:
            return -_LARGEST_LOG_RATIO, 0.0
        return (1 - MARGIN) * self.determinants[effect].lower, (1 - MARGIN) * self.determinants[effect].upper


def _starts(free: list[str]) -> Array:
    spatial = _SPATIAL_STARTS[sum(effect in SPATIAL for effect in free)]
    if RANDOM_EFFECTS not in free:
        return np.array(spatial)
    # This likelihood can have one peak near the pooled fit and another near the within fit (Breusch 1987).
    ratios = itertools.chain([-0.1], itertools.repeat(-1.0))
    return np.array([(*start, ratio) for start, ratio in zip([spatial[0], *spatial], ratios, strict=False)])


def _bound_remark(effect: str, lower: float, upper: float) -> str:
    if effect == RANDOM_EFFECTS:
        return "The estimated variance of the random effects is on its bound, zero."
    return (
        f"The estimated {WORDS[effect]} is on a bound of its range, {lower:.3f} to {upper:.3f}, so the chi-square "
        "distribution may not hold."
    )
