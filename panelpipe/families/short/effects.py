"""The four effects, and the matrices in time and space through which the errors reach their scores.

Effect r multiplies a series h_r that holds the errors as Σ_j S^(j + delay_r) ⊗ M_rj, where S is the lag matrix in time.
M_rj is B3 L_r 𝓑^j B1⁻¹ B3⁻¹ with L_r = I, W1 or W2 for the three lags, and W3 B3⁻¹ alone for the spatial error.

Throughout this package the first axis of an array counts replications, and has length one for a single sample.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.models.projection import within_basis
from panelpipe.panel.arrays import Array

EFFECTS = (TIME_LAG, SPATIAL_LAG, SPACETIME_LAG, SPATIAL_ERROR)
"""The paper's δ = (ρ, λ1, λ2, λ3), in the order of every vector here."""
TIME, LAG, SPACETIME, ERROR = range(4)
EFFECT_ROWS, SLOPE_ROWS, VARIANCE_ROW = slice(len(EFFECTS)), slice(len(EFFECTS), -1), -1
"""Their places in a vector of all the scores."""
DELAYS = (1, 0, 1, 0)


@dataclass(frozen=True)
class TimeMatrices:
    """The T periods after the initial one, and T - 1 uncorrelated contrasts of them that are free of unit effects.

    With C = EE' the paper's matrix of (2.4), the contrasts of a series z are E⁻¹Δz, so Δu'C⁻¹Δz is their plain product.
    """

    basis: Array
    """(contrast, period): E⁻¹Δ"""
    in_levels: Array
    """(delay, contrast, contrast): J S^delay, which gives the covariance of a lag of y with the errors."""
    in_differences: Array
    """The same for a lag of Δv that starts at period 2, as in 𝕊 of (3.1). The rest belongs to Δy_1 there."""

    @classmethod
    @cache
    def of(cls, count: int) -> Self:
        contrasts, root = within_basis(count)
        whitening = np.linalg.inv(root)
        in_levels = [contrasts @ np.eye(count, k=-delay) @ contrasts.T for delay in range(count)]
        in_differences = [whitening @ np.eye(count - 1, k=-delay) @ root for delay in range(count)]
        return cls(contrasts, np.array(in_levels), np.array(in_differences))

    @property
    def count(self) -> int:
        return len(self.in_levels)

    @property
    def traces(self) -> Array:
        """tr(J S^delay)"""
        return np.asarray(np.einsum("mtt->m", self.in_levels))

    @property
    def chained_traces(self) -> Array:
        """tr(J S^a S^b), for the derivatives of the scores' means."""
        delays = np.arange(self.count)
        return np.asarray(np.pad(self.traces, (0, self.count))[np.add.outer(delays, delays)])

    @property
    def paired_traces(self) -> Array:
        """tr(J S^a J S^b), for the covariance between two units."""
        return np.asarray(np.einsum("ats,bst->ab", self.in_levels, self.in_levels))


@dataclass(frozen=True)
class Terms:
    """The distinct matrices M_rj. When W1 is W2, the spatial lag's serve the space-time lag too."""

    keys: list[tuple[int, int]]
    """(r, j)"""
    loadings: Array
    """(term, effect, delay): one where the term enters that effect at that delay."""

    @classmethod
    def of(cls, periods: TimeMatrices, shared_weights: bool) -> Self:
        loadings: dict[tuple[int, int], Array] = {}
        for effect, delay in enumerate(DELAYS):
            owner = LAG if effect == SPACETIME and shared_weights else effect
            for power in range(1 if effect == ERROR else periods.count - delay):
                loadings.setdefault((owner, power), np.zeros((4, periods.count)))[effect, power + delay] = 1
        return cls(list(loadings), np.array(list(loadings.values())))

    def __len__(self) -> int:
        return len(self.keys)

    def between(self, traces: Array) -> Array:
        """(effect, effect, term, term) weights of tr(M_a M_b), from (delay, delay) traces in time."""
        return np.asarray(np.einsum("arm,mn,bqn->rqab", self.loadings, traces, self.loadings, optimize=True))
