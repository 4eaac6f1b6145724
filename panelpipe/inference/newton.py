"""Newton's method with damped steps, for many small problems at once.

SciPy's solvers take one problem at a time, and a Monte Carlo study has millions. Each problem here stops on its own, so
its result does not depend on the others. Parameters and heights are of order one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelpipe.panel.arrays import Array

MOST_STEPS = 150
ARRIVED = 1e-15
"""The predicted gain at which the last step is taken."""
NEARLY_ARRIVED = 1e-5
"""A step this short is taken even when rounding hides its gain."""
FLAT = 1e-9
DIFFERENCE = 1e-6


class Proposal(NamedTuple):
    """At some (..., parameter) points."""

    height: Array
    """What a step must not lower; NaN outside the domain."""
    step: Array
    gain: Array
    regular: Array
    """Whether the point would do as a solution, once the gain is nothing."""


@dataclass(frozen=True)
class Solution:
    point: Array
    converged: Array
    height: Array


def newton(
    propose: Callable[[Array, Array], Proposal],
    start: Array,
    longest: float,
    farthest: float = np.inf,
    bounds: tuple[Array, Array] | None = None,
    least_caution: float = 1e-8,
) -> Solution:
    """`propose` takes the points and a mask of the problems whose answers will be read."""
    point, converged = start.copy(), np.zeros(start.shape[:-1], dtype=bool)
    caution, current = np.ones(converged.shape), propose(point, ~converged)
    going = np.isfinite(current.height)
    for _ in range(MOST_STEPS):
        length = np.linalg.norm(current.step, axis=-1)
        trial = point + current.step * (caution / np.maximum(length / longest, 1))[..., None]
        trial = trial if bounds is None else np.clip(trial, *bounds)
        arrived = going & (current.gain < ARRIVED)
        point, converged = _where(arrived, trial, point), converged | arrived & current.regular
        going = going & ~arrived & (np.linalg.norm(trial - start, axis=-1) < farthest) & (caution > least_caution)
        if not going.any():
            break
        tried = propose(_where(going, trial, point), going)
        level = tried.height >= current.height - 1e-13 * (1 + np.abs(current.height))
        better = going & np.isfinite(tried.height) & (level | (length < NEARLY_ARRIVED))
        point = _where(better, trial, point)
        current = Proposal(*(_where(better, new, old) for new, old in zip(tried, current, strict=True)))
        caution = np.where(better, np.minimum(2 * caution, 1.0), caution / 2)
    return Solution(point, converged, current.height)


def uphill(height: Array, slope: Array, curvature: Array) -> Proposal:
    """Newton's step with every curvature taken as downward, so that it climbs. Only a peak is regular."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature + curvature.mT) / 2)
    step = (axes @ (axes.mT @ slope[..., None] / np.maximum(np.abs(sizes), FLAT)[..., None]))[..., 0]
    return Proposal(height, step, (step * slope).sum(axis=-1), sizes[..., 0] > FLAT)


def maximise(objective: Callable[[Array], tuple[Array, Array]], starts: Array, lower: Array, upper: Array) -> Solution:
    """The highest of the peaks within some bounds that are reached from some (start, ..., parameter) points.

    The objective maps (..., parameter) points, with any further leading axes, to values and gradients.
    """
    identity = np.eye(starts.shape[-1])

    def propose(point: Array, wanted: Array) -> Proposal:
        inward = np.where(point > (lower + upper) / 2, -DIFFERENCE, DIFFERENCE)
        values, gradients = objective(np.stack([point, *(point + inward * unit for unit in identity)]))
        slope, curvature = gradients[0], np.moveaxis(gradients[0] - gradients[1:], 0, -1) / inward[..., None, :]
        free = ~((point <= lower) & (slope < 0) | (point >= upper) & (slope > 0))
        proposal = uphill(
            values[0], slope * free, np.where(free[..., :, None] & free[..., None, :], curvature, identity)
        )
        return proposal._replace(regular=np.ones_like(wanted))  # a ridge of equal peaks will do

    peaks = newton(propose, np.clip(starts, lower, upper), longest=0.5, bounds=(lower, upper))
    best = np.argmax(np.nan_to_num(peaks.height, nan=-np.inf) + 1e-11 * peaks.converged, axis=0)[None]
    converged, height = (np.take_along_axis(part, best, axis=0)[0] for part in (peaks.converged, peaks.height))
    return Solution(np.take_along_axis(peaks.point, best[..., None], axis=0)[0], converged, height)


def stable_root(equations: Callable[[Array], Array], start: Array, longest: float, farthest: float) -> Solution:
    """A root at which each equation falls as its own parameter rises. Without one, about where they are smallest.

    The equations map (..., parameter) points, with any further leading axes, to as many values.
    """
    identity = np.eye(start.shape[-1])

    def propose(point: Array, wanted: Array) -> Proposal:
        values, slopes = with_slopes(equations, point)
        falling = np.nan_to_num(-slopes, posinf=0.0, neginf=0.0)
        lowest = np.linalg.eigvals(falling).real.min(axis=-1)
        shift = np.where(lowest > FLAT, 0.0, 3 * FLAT - 2 * lowest)[..., None, None]
        step = np.linalg.solve(falling + shift * identity, values[..., None])[..., 0]
        return Proposal(-np.linalg.norm(values, axis=-1), step, (step**2).sum(axis=-1), lowest > FLAT)

    return newton(propose, start, longest, farthest, least_caution=2**-8)


def with_slopes(function: Callable[[Array], Array], point: Array, step: float = 1e-3) -> tuple[Array, Array]:
    """Values and (..., value, parameter) slopes. Those are exact for a function that is quadratic in each parameter."""
    moves = step * np.eye(point.shape[-1])
    values = function(np.stack([point, *(point + move for move in (*moves, *-moves))]))
    return values[0], np.moveaxis(values[1 : 1 + len(moves)] - values[1 + len(moves) :], 0, -1) / (2 * step)


def _where(mask: Array, new: Array, old: Array) -> Array:
    return np.where(mask[..., None] if new.ndim > mask.ndim else mask, new, old)
