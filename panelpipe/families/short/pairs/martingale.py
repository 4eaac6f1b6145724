"""How the paper's martingale differences (3.5) and (4.4) share out the terms that join two units.

A unit's own v'h holds its pairs with all other units. The paper pair_shares each pair to the later of the two, so the
pairs in the upper triangle of each M move from the row's unit to the column's. "Later" means a higher id.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.families.short.effects import TimeMatrices
from panelpipe.models.sandwich import inner
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import ascending


@dataclass(frozen=True)
class Images:
    """One matrix M applied to the residual v and the basis Q, each shaped as its input is."""

    loadings: Array
    """(..., effect, delay): how M enters the effects."""
    diagonal: Array | float
    from_later: Array | None
    """Σ_{j>i} M_ij v_j; None for a diagonal matrix."""
    from_earlier: Array | None
    """Σ_{j<i} M_ji v_j"""
    of_basis: Array | None
    """M'Q; None unless `saqs` is wanted."""


@dataclass(frozen=True)
class PairShares:
    """Each array is (replication, effect, ..., unit)."""

    moved: Array
    """What turns a unit's v'h into its g_i of (3.10)."""
    partners: Array
    """With a slope axis: `saqs` takes the form Σ_k (Q_k'v) Σ_i partner_ki off the score."""
    offsets: Array
    """Minus the mean of what it takes off, for each unit."""

    @classmethod
    def of(cls, periods: TimeMatrices, residual: Array, basis: Array | None, terms: Iterable[Images]) -> Self:
        count, _, n_units = residual.shape
        moved, offsets = np.zeros((2, count, 4, n_units))
        partners = np.zeros((count, 4, 0 if basis is None else basis.shape[1], n_units))
        for term in terms:
            for effect in np.flatnonzero(term.loadings.any(axis=-1).reshape(-1, 4).any(axis=0)):
                loadings = term.loadings[..., effect, :]
                timing, covariance = (np.tensordot(loadings, m, 1) for m in (periods.in_differences, periods.in_levels))
                delayed = timing @ residual
                moved[:, effect] -= (loadings @ periods.traces)[..., None] * term.diagonal
                if term.from_later is not None and term.from_earlier is not None:
                    moved[:, effect] += inner(term.from_earlier, delayed) - inner(residual, timing @ term.from_later)
                if term.of_basis is not None:
                    partners[:, effect] += inner(term.of_basis, delayed[:, None])
                    offsets[:, effect] += inner(term.of_basis, covariance[..., None, :, :] @ basis).sum(axis=1)
        return cls(moved, partners, offsets)

    def cut(self, units: slice) -> Self:
        return type(self)(*(part[..., units].copy() for part in (self.moved, self.partners, self.offsets)))

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        """Of consecutive replications."""
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in ("moved", "partners", "offsets")))


def id_ranks(read_unit_ids: Callable[[], Array]) -> Array:
    """Each unit's place in ascending order of id."""
    return np.argsort(ascending(read_unit_ids()))


def low_rank_moves(ranks: Array, blocks: list[tuple[Array, Array]]) -> Array:
    """The same move of the upper triangle for Σ_k a_k b_k', by running sums. A block holds its a and b for some k."""
    order = np.argsort(ranks)
    scores, partners = (np.take(np.concatenate(part, axis=-1), order, axis=-1) for part in zip(*blocks, strict=True))
    earlier, later = np.cumsum(scores, axis=-1) - scores, np.cumsum(partners, axis=-1)
    np.subtract(later[..., -1:].copy(), later, out=later)
    return np.take(inner(partners, earlier[:, None]) - inner(scores[:, None], later), ranks, axis=-1)
