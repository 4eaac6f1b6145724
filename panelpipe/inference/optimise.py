"""Maximises a smooth function of a few bounded parameters, for many replications at once.

SciPy's optimisers take one problem at a time, and a Monte Carlo study has millions. Each problem here stops on its
own, so its result does not depend on the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelpipe.panel.arrays import Array

MOST_STEPS = 100
MOST_HALVINGS = 30
LONGEST_STEP = 0.5
DIFFERENCE = 1e-6
DECREMENT = 1e-15
"""Newton's predicted gain at which the last step is taken. The function and its parameters are of order one."""


@dataclass(frozen=True)
class Maximum:
    point: Array
    converged: Array
    on_bound: Array
    """For each parameter."""


def maximise(objective: Callable[[Array], tuple[Array, Array]], starts: Array, lower: Array, upper: Array) -> Maximum:
    """The highest of the peaks that Newton's method climbs from some (start, ..., parameter) points.

    The objective maps (..., parameter) points, with any further leading axes, to values and gradients.
    """
    point = np.clip(starts, lower, upper)
    identity = np.eye(point.shape[-1])
    value, gradient = objective(point)
    converged, stuck = np.zeros(value.shape, dtype=bool), ~np.isfinite(value)
    for _ in range(MOST_STEPS):
        inward = np.where(point > (lower + upper) / 2, -DIFFERENCE, DIFFERENCE)
        nudged = objective(np.stack([point + inward * unit for unit in identity]))[1]
        hessian = np.moveaxis(nudged - gradient, 0, -1) / inward[..., None, :]
        free = ~((point <= lower) & (gradient < 0) | (point >= upper) & (gradient > 0))
        curvature = np.where(free[..., :, None] & free[..., None, :], -(hessian + hessian.mT) / 2, identity)
        sizes, axes = np.linalg.eigh(np.nan_to_num(curvature))
        slope = np.where(free, gradient, 0.0)
        step = (axes @ (axes.mT @ slope[..., None] / np.maximum(np.abs(sizes), 1e-9)[..., None]))[..., 0]
        arrived = (step * slope).sum(axis=-1) < DECREMENT
        step /= np.maximum(np.abs(step).max(axis=-1, keepdims=True) / LONGEST_STEP, 1.0)

        waiting = ~(converged | stuck)
        for _ in range(MOST_HALVINGS):
            trial = np.where(waiting[..., None], np.clip(point + step, lower, upper), point)
            trial_value, trial_gradient = objective(trial)
            accepted = waiting & (arrived | (trial_value >= value - 1e-13 * (1 + np.abs(value))))
            value = np.where(accepted, trial_value, value)
            point, gradient = (
                np.where(accepted[..., None], *pair) for pair in ((trial, point), (trial_gradient, gradient))
            )
            waiting &= ~accepted
            step /= 2
            if not waiting.any():
                break
        converged |= arrived & ~stuck
        stuck |= waiting
        if (converged | stuck).all():
            break

    best = np.argmax(np.nan_to_num(value, nan=-np.inf) + 1e-11 * converged, axis=0)[None]
    point = np.take_along_axis(point, best[..., None], axis=0)[0]
    return Maximum(point, np.take_along_axis(converged, best, axis=0)[0], (point <= lower) | (point >= upper))
