"""A block's halo: the units outside it that its rows of the weights refer to.

The block that owns those units exports them, so a task receives only the values it needs, whatever the graph.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.products import taken
from panelpipe.panel.arrays import Array, MemoryRows, SparseRows, as_rows, read_once
from panelpipe.panel.tiling import blocks

TRANSPOSED_ROWS = 256
"""Rows to transpose at a time, so that they stay in the processor's cache."""
LINK_VALUES = 2**18
FEW_UNITS = 128
LISTED_SHARE = 1 / 8


@dataclass(frozen=True)
class Neighbourhood:
    links: sparse.csr_array
    """Some units' rows. Columns number those units, and then their other neighbours."""
    values: Array
    """(..., period, column of `links`)"""
    compiled: bool = False

    @cached_property
    def sources(self) -> Array:
        """The unit that each link starts from."""
        return np.repeat(np.arange(self.links.shape[0]), np.diff(self.links.indptr))

    def link_products(self, source: Array, target: Array) -> Array:
        """(..., link): a_i'b_j on each link from i to j, of two series that are laid out like the values."""
        links, lead = self.links, source.shape[:-2]
        if self.compiled and source.shape == target.shape and not set(lead) - {1}:
            from panelpipe.engine.passes import compiled

            sums = compiled.link_products(_unsigned(links.indptr), _unsigned(links.indices), source, target)
            return sums.reshape(*lead, links.nnz)
        source, target = (np.ascontiguousarray(values.mT) for values in (source, target))
        products = np.empty((*lead, links.nnz))
        for some in blocks(links.nnz, max(LINK_VALUES // source.shape[-1], 1)):
            ends = np.take(source, self.sources[some], axis=-2), np.take(target, links.indices[some], axis=-2)
            products[..., some] = np.einsum("...et,...et->...e", *ends)
        return products


@dataclass
class BlockLinks:
    """A block's rows of the weights. Their columns number some `own` values, and then those of a `halo`."""

    rows: sparse.csr_array
    first: int
    """The column of the block's first unit."""
    n_own: int
    compiled: bool
    _narrowed: dict[tuple[int, int], tuple[sparse.csr_array, Array]] = field(default_factory=dict)

    @classmethod
    def with_halo(cls, rows: sparse.csr_array, units: slice, halo: Array | None, compiled: bool) -> Self:
        """For the block's own values, and its halo's in ascending order. A listed halo may have units to spare."""
        return cls(_localised(rows, units, others=halo)[0], 0, rows.shape[0], compiled)

    @cached_property
    def bordering(self) -> Array:
        """The units that have a neighbour in the halo, ascending."""
        return self.reaching(self.rows.indices >= self.n_own)

    def reaching(self, marked_links: Array) -> Array:
        """The units that have any of some links, ascending."""
        return _distinct(np.searchsorted(self.rows.indptr, np.flatnonzero(marked_links), side="right") - 1)[0]

    def lag(self, units: slice, own: Array, halo: Array, fused: bool = False) -> Any:
        """Entries keep their order, so a lag does not depend on the blocks. A `fused` one may be left pending."""
        if self.compiled:
            from panelpipe.engine.passes import compiled

            assert own.shape[-1] + halo.shape[-1] == self.rows.shape[1]  # the loops check no bounds
            indptr, indices, weights, reaches_halo = self._arrays
            indptr = indptr[units.start : units.stop + 1]
            inputs = compiled.LagInputs(indptr, indices, weights, reaches_halo[units], own, halo)
            return compiled.PendingLag(inputs, range(len(own))) if fused and own.ndim == 2 else compiled.lag(inputs)
        if own.ndim > 2 and self.rows.shape == (own.shape[-1],) * 2 and _suits_dense(own):
            return (as_rows(own) @ self._dense_transpose[:, units]).reshape(*own.shape[:-1], -1)
        # SciPy multiplies fastest with each unit's periods side by side. One sample's result stays in that layout.
        links, pieces = self._near(units, own, halo)
        by_unit, start = np.empty((links.shape[1], own.size // own.shape[-1])), 0
        for piece in map(as_rows, pieces):
            for rows in blocks(len(piece), TRANSPOSED_ROWS):
                by_unit[start : start + piece.shape[1], rows] = piece[rows].T
            start += piece.shape[1]
        lagged = np.asarray(links @ by_unit).T
        return lagged if own.ndim == 2 else np.ascontiguousarray(lagged).reshape(*own.shape[:-1], -1)

    def neighbourhood(self, units: slice, own: Array, halo: Array) -> Neighbourhood:
        links, pieces = self._near(units, own, halo)
        return Neighbourhood(links, np.concatenate(pieces, axis=-1), self.compiled)

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        rows, reaches_halo = self.rows, np.zeros(self.rows.shape[0], bool)
        reaches_halo[self.bordering] = True
        return _unsigned(rows.indptr), _unsigned(rows.indices), np.ascontiguousarray(rows.data, float), reaches_halo

    @cached_property
    def _dense_transpose(self) -> Array:
        return np.asarray(self.rows.T.toarray(order="C"))

    def _near(self, units: slice, own: Array, halo: Array) -> tuple[sparse.csr_array, list[Array]]:
        """The rows of some units as in a `Neighbourhood`, and the pieces of its values."""
        if units.stop - units.start == own.shape[-1]:
            return self.rows, [own, halo]
        span = units.start + self.first, units.stop + self.first
        if span not in self._narrowed:
            self._narrowed[span] = _localised(MemoryRows.of(self.rows).cut(units).read(), slice(*span))
        first, (links, others) = own[..., slice(*span)], self._narrowed[span]
        inside, outside = np.split(others, [np.searchsorted(others, own.shape[-1])])
        return links, [first, taken(own, inside), taken(halo, outside - own.shape[-1])]


class Halo(NamedTuple):
    owners: dict[int, int]
    """The other blocks that hold part of it, and how many of its units each holds."""
    units: Array | None
    """Ascending. None if there are too many to pass around: tasks then find them from the weights."""

    @property
    def size(self) -> int:
        return sum(self.owners.values())


def survey(
    function: Callable[[list[sparse.csr_array]], Any], cuts: list[SparseRows], units: slice, block_size: int
) -> tuple[Any, ...]:
    """A function of a block's rows of some matrices, and each one's halo in a list, so that blocks add up."""
    seen = dict[SparseRows, sparse.csr_array]()
    rows = [read_once(cut, seen) for cut in cuts]
    return function(rows), *([halo_of(own.indices, units, block_size)] for own in rows)


def halo_of(columns: Array, units: slice, block_size: int) -> Halo:
    halo = _distinct(columns[_outside(columns, units)])[0]
    holders, counts = np.unique(halo // block_size, return_counts=True)
    listed = halo.astype(columns.dtype) if len(halo) <= LISTED_SHARE * block_size else None
    return Halo(dict(zip(holders.tolist(), counts.tolist(), strict=True)), listed)


def listed_exports(halos: Sequence[Halo], block_size: int) -> list[dict[int, Array]] | None:
    """Each block's `exports`, if every halo is listed."""
    wanted: list[dict[int, Array]] = [{} for _ in halos]
    for reader, (owners, units) in enumerate(halos):
        if units is None:
            return None
        for owner, piece in zip(owners, np.split(units, np.cumsum(list(owners.values()), dtype=int)), strict=False):
            wanted[owner][reader] = piece - owner * block_size
    return wanted


def exports(transposed_rows: sparse.csr_array, units: slice, block_size: int) -> dict[int, Array]:
    """For each other block, the positions within this one of the units in its halo, ascending."""
    size = units.stop - units.start
    outside = _outside(transposed_rows.indices, units)
    own = np.searchsorted(transposed_rows.indptr, outside, side="right") - 1
    pairs = _distinct(transposed_rows.indices[outside] // block_size * np.int64(size) + own)[0]
    by_reader, positions = np.divmod(pairs, size)
    readers, starts = np.unique(by_reader, return_index=True)
    return dict(zip(readers.tolist(), np.split(positions, starts[1:]), strict=False))


def _localised(rows: sparse.csr_array, units: slice, others: Array | None = None) -> tuple[sparse.csr_array, Array]:
    """With columns for some units, and then for the other units in use; and those units."""
    size = units.stop - units.start
    if size == rows.shape[1]:
        return rows, rows.indices[:0]
    outside = _outside(rows.indices, units)
    beyond = rows.indices[outside]
    others, places = _distinct(beyond) if others is None else (others, np.searchsorted(others, beyond))
    columns = rows.indices - rows.indices.dtype.type(units.start)
    columns[outside] = size + places
    return MemoryRows(rows.indptr, columns, rows.data, size + len(others)).read(), others


def _distinct(numbers: Array) -> tuple[Array, Array]:
    """The distinct values in order, and each number's place among them. Marking beats sorting where they are dense."""
    if not len(numbers) or (span := int(numbers.max()) - (lowest := int(numbers.min())) + 1) > 16 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    marked, places, shifted = np.zeros(span, dtype=bool), np.empty(span, dtype=np.int32), numbers - lowest
    marked[shifted] = True
    present = np.flatnonzero(marked)
    places[present] = np.arange(len(present), dtype=np.int32)
    return present + lowest, places[shifted]


def _suits_dense(values: Array) -> bool:
    """Many replications on a small map. A dense product would spread a gap to every unit."""
    return values.shape[-1] <= min(FEW_UNITS, values.size // values.shape[-1]) and bool(np.isfinite(values.sum()))


def _outside(columns: Array, units: slice) -> Array:
    return np.flatnonzero((columns < units.start) | (columns >= units.stop))


def _unsigned(positions: Array) -> Array:
    return np.ascontiguousarray(positions, np.int32 if positions.dtype.kind == "i" else None).view(np.uint32)
