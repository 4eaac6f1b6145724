"""A block's halo: the units outside it that its rows of the weights refer to.

The block that owns those units exports them, so a task receives only the values it needs, whatever the graph.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.tiling import blocks

TRANSPOSED_ROWS = 256
"""Rows to transpose at a time, so that they stay in the processor's cache."""


@dataclass(frozen=True)
class Neighbourhood:
    links: sparse.csr_array
    """The block's rows. Columns number the block's own units, then its halo in ascending order."""
    values: Array
    """(..., period, column of `links`)"""


def owners(rows: SparseRows, units: slice, block_size: int) -> dict[int, int]:
    """The other blocks that hold part of this block's halo, and how many of its units each holds."""
    columns = rows.read().indices
    holders, counts = np.unique(np.unique(columns[_outside(columns, units)]) // block_size, return_counts=True)
    return dict(zip(holders.tolist(), counts.tolist(), strict=True))


def localised(rows: sparse.csr_array, units: slice) -> sparse.csr_array:
    """The rows as in `Neighbourhood.links`. Entries keep their order, so a lag does not depend on the blocks."""
    size = units.stop - units.start
    if size == rows.shape[1]:
        return rows
    outside = _outside(rows.indices, units)
    halo, places = np.unique(rows.indices[outside], return_inverse=True)
    columns = rows.indices - rows.indices.dtype.type(units.start)
    columns[outside] = size + places
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(size, size + len(halo)))


def exports(transposed_rows: sparse.csr_array, units: slice, block_size: int) -> dict[int, Array]:
    """For each other block, the positions within this one of the units in its halo, ascending."""
    size = units.stop - units.start
    outside = _outside(transposed_rows.indices, units)
    own = np.searchsorted(transposed_rows.indptr, outside, side="right") - 1
    by_reader, positions = np.divmod(
        np.unique(transposed_rows.indices[outside] // block_size * np.int64(size) + own), size
    )
    readers, starts = np.unique(by_reader, return_index=True)
    return dict(zip(readers.tolist(), np.split(positions, starts[1:]), strict=False))


def lag(links: sparse.csr_array, values: Array, halo: list[Array]) -> Array:
    """Apply a block's rows to its (..., period, unit) values and the pieces of its halo.

    SciPy multiplies fastest with each unit's periods side by side. One sample's result stays in that layout.
    """
    flat = [piece.reshape(-1, piece.shape[-1]) for piece in (values, *halo)]
    by_unit, start = np.empty((links.shape[1], len(flat[0]))), 0
    for piece in flat:
        for rows in blocks(len(piece), TRANSPOSED_ROWS):
            by_unit[start : start + piece.shape[1], rows] = piece[rows].T
        start += piece.shape[1]
    lagged = np.asarray(links @ by_unit).T
    return lagged if values.ndim == 2 else np.ascontiguousarray(lagged).reshape(values.shape)


def _outside(columns: Array, units: slice) -> Array:
    return np.flatnonzero((columns < units.start) | (columns >= units.stop))
