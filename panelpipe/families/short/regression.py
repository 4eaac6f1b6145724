"""The part of the quasi likelihood (2.4) that depends on the data, with slopes and variance from (2.10) and (2.11)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.families.short.effects import ERROR
from panelpipe.families.short.nulls import LinearNull
from panelpipe.families.short.sample import Sample
from panelpipe.panel.arrays import Array

_ERROR_AXIS = np.eye(4)[ERROR]


@dataclass(frozen=True)
class Regression:
    """At given effects. Q below is an orthonormal basis of B3 X, and v the residual in units of its deviation."""

    effects: Array
    slopes: Array
    variance: Array
    score: Array
    """v'h for each effect: the first terms of (2.12)."""
    jacobian: Array
    """Minus the derivative of `score`, along which the slopes and the variance move too."""
    to_slopes: Array
    """Takes coordinates in Q to a change in the slopes."""
    explained: Array
    """(replication, coordinate, effect): Q'h"""
    pull: Array
    """With `explained`, minus the derivative of Q'v when the slopes are held. This part comes from B3 inside Q."""

    @classmethod
    def at(cls, sample: Sample, null: LinearNull, effects: Array, chosen: Array | slice = slice(None)) -> Self:
        """`chosen` says which replications the effects belong to."""
        factor, n_slopes = sample.factor[chosen], sample.n_slopes
        lagged = factor[..., sample.lagged]
        filtered = factor[..., sample.plain] - effects[:, ERROR, None, None] * lagged
        loadings = np.vstack([null.tied, np.diag(1 - _ERROR_AXIS)])
        weights = (np.eye(n_slopes + 4)[-1] - effects @ loadings.T)[..., None]

        basis, triangle = np.linalg.qr(filtered[..., :n_slopes] @ null.free)
        to_slopes = null.free @ np.linalg.inv(triangle)
        weights[:, :n_slopes] -= to_slopes @ (basis.mT @ (filtered @ weights))
        slopes, residual = -weights[:, :n_slopes, 0], filtered @ weights
        deviation = np.sqrt(residual.mT @ residual / sample.n_free)
        residual = residual / deviation

        directions = (filtered @ loadings + lagged @ weights * _ERROR_AXIS) / deviation
        explained, score = basis.mT @ directions, directions.mT @ residual
        directions = directions - basis @ explained
        # B3 is in both v and h, which adds v'W3 z for each column z to the spatial error's row and column.
        lagged_scores = lagged.mT @ residual
        pull = to_slopes.mT @ lagged_scores[:, :n_slopes] * _ERROR_AXIS
        bend = loadings.T @ lagged_scores / deviation * _ERROR_AXIS - explained.mT @ pull
        jacobian = directions.mT @ directions + bend + bend.mT - pull.mT @ pull - 2 * score * score.mT / sample.n_free
        variance = deviation[:, 0, 0] ** 2
        return cls(effects, slopes, variance, score[..., 0], jacobian, to_slopes * deviation, explained, pull)
