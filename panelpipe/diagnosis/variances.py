"""How far unequal variances could move the tests that assume equal ones.

Most heteroskedasticity does no harm to a spatial test. Three kinds do, and each is measured on the residuals of the
chosen model: variances that are alike between neighbours, that follow a unit's place in the network, or that change
over time. docs/diagnose.md has the formulas.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from panelpipe.diagnosis.route import Route
from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.series import Reach
from panelpipe.engine.traces.sums import reciprocal, symmetrised
from panelpipe.inference.hypotheses import SPATIAL_LAG
from panelpipe.models.innovations import Innovations
from panelpipe.panel.arrays import Array

STANDARD_ERRORS = 2
"""Departures from equal variance count only beyond their own sampling noise."""


@dataclass(frozen=True)
class Variances:
    inflation: float
    """The variance of a spatial score, as a multiple of what one variance implies."""
    spatial_drift: float
    """The shift in the signed root of a spatial coefficient's score, for each unit of the coefficient."""
    time_drift: float
    """The shift in the signed root of the time lag's score."""

    @classmethod
    def of(cls, route: Route, residuals: Innovations) -> Self:
        engine, matrix = route.model.engine, route.model.matrix(SPATIAL_LAG)
        halves = symmetrised(matrix)
        series = [Reach(links, residuals.series) for links in (reciprocal(halves, halves), reciprocal(matrix, matrix))]
        blocks = residuals.by_unit(series, partial(_block_sums, residuals.mean_square))
        (paired, paired_noise, returned), (squares, fourths) = engine.total(blocks, label="Comparing variances")

        n_units, n_periods = engine.panel.n_units, len(squares)
        sums = route.model.sums(SPATIAL_LAG)
        spread, copies = sums.symmetric_product(demeaned=False), n_periods - route.absorbed.units
        by_period = squares / n_units
        noise = np.sqrt(np.maximum(fourths / n_units - by_period**2, 0.0) / n_units)
        changes = np.maximum(np.abs(by_period - 1) - STANDARD_ERRORS * noise, 0.0)
        # Removing unit means leaves (T - 2)/(T - 1) of the differences between the periods' variances.
        changes *= (n_periods - 1) / max(n_periods - 2, 1)
        alike = max(paired - STANDARD_ERRORS * math.sqrt(2 * paired_noise), 0.0) / (spread / 2)
        return cls(
            inflation=float((1 + alike) * (1 + (changes**2).mean())),
            spatial_drift=float(abs(returned) * math.sqrt(copies / spread)),
            time_drift=float(changes.max() * math.sqrt(n_units / copies) / n_periods),
        )


def _block_sums(mean_square: float, series: list[Neighbourhood]) -> tuple[Array, Array]:
    """With d_i for a unit's relative variance less one and C for the squares of (W + W')/2: Σ C_ij d_i d_j, the sum of
    those terms' squares, and Σ W_ij W_ji d_i; and by period, the sums of squares and of fourth powers."""
    near, mutual = series
    squares = near.values**2 / mean_square
    excess, links, n_own = squares.mean(axis=0) - 1, near.links.tocoo(), near.links.shape[0]
    terms = links.data * excess[links.row] * excess[links.col]
    own = squares[:, :n_own]
    across = np.array([terms.sum(), terms @ terms, mutual.links.sum(axis=1) @ excess[:n_own]])
    return across, np.array([own.sum(axis=1), (own**2).sum(axis=1)])
