"""Exact traces of products of up to four weights matrices, such as tr(W²'W²), at a cost that hubs do not raise.

Such a trace is a sum over closed walks. Units are ranked by their number of links, and each walk is counted from its
highest unit, as two paths of at most two steps that lead down from it. No path passes through a unit with more links
than the one it starts at. So the work is the sum over links of the smaller of the two degrees, where W² itself takes
the sum over units of the squared degree.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.engine.passes import halos
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix

BATCH_PATHS = 2**22
"""Paths of two steps that a task holds at a time, unless one unit alone has more."""

Word: TypeAlias = tuple[int, ...]
"""A product of sides. Side 2m is matrix m, and side 2m + 1 is its transpose."""


def power_products(engine: Engine, matrices: Sequence[Matrix]) -> Array:
    """tr(AB) + tr(A'B) for A and B among each matrix and its square, in that order."""

    def derive() -> Array:
        graph, size = engine.graph, engine.block_size
        sides = [side for matrix in matrices for side in (matrix.rows, matrix.transposed_rows)]
        cuts = [graph.task(list, [side.cut(units) for side in sides]) for units in engine.unit_blocks]
        surveys = [graph.task(_survey, cut, units, size) for cut, units in zip(cuts, engine.unit_blocks, strict=True)]
        counts, owners = zip(*engine.compute(*surveys, label="Counting links"), strict=True)
        degrees = graph.task(np.concatenate, counts)
        parts = [
            graph.task(_block_products, block, reached, [cuts[owner] for owner in reached], degrees, size)
            for block, reached in enumerate(owners)
        ]
        return engine.total(parts, label="Traces of the squared weights")

    return matrices[0].derived(("power products", *matrices[1:]), derive)


def _survey(sides: list[SparseRows], units: slice, block_size: int) -> tuple[Array, list[int]]:
    """The degrees of a block's units, and the blocks that hold them and their neighbours."""
    degrees = np.sum([np.diff(side.read().indptr) for side in sides], axis=0, dtype=np.int32)
    others = {owner for side in sides for owner in halos.halo_of(side.read().indices, units, block_size).owners}
    return np.asarray(degrees), sorted({units.start // block_size, *others})


def _block_products(block: int, owners: list[int], cuts: list[list[SparseRows]], degrees: Array, size: int) -> Array:
    """The part of the traces that comes from walks whose highest unit is in one block."""
    first_steps = [_downward(side.read(), block * size, degrees) for side in cuts[owners.index(block)]]
    middles = np.unique(np.concatenate([steps.indices for steps in first_steps]))
    second_steps = [
        sparse.vstack(
            [
                cut[side].read()[middles[middles // size == owner] % size]
                for owner, cut in zip(owners, cuts, strict=True)
            ],
            format="csr",
        )
        for side in range(len(first_steps))
    ]
    n_rows = first_steps[0].shape[0]
    paths_before = sum(np.append(0, np.cumsum(degrees[steps.indices]))[steps.indptr[:-1]] for steps in first_steps)
    starts = np.unique(np.asarray(paths_before) // BATCH_PATHS, return_index=True)[1].tolist()
    batches = [
        _products([steps[start:stop] for steps in first_steps], middles, second_steps, block * size + start, degrees)
        for start, stop in pairwise([*starts, n_rows])
    ]
    return np.asarray(np.sum(batches, axis=0))


def _products(
    first_steps: list[sparse.csr_array],
    middles: Array,
    second_steps: list[sparse.csr_array],
    start: int,
    degrees: Array,
) -> Array:
    to_middles = [
        sparse.csr_array((s.data, np.searchsorted(middles, s.indices), s.indptr), shape=(s.shape[0], len(middles)))
        for s in first_steps
    ]

    @cache
    def paths(word: Word) -> sparse.csr_array:
        if len(word) == 1:
            return first_steps[word[0]]
        return _downward(to_middles[word[0]] @ second_steps[word[1]], start, degrees)

    @cache
    def meeting(out: Word, back: Word) -> float:
        return float(paths(out).multiply(paths(back)).data.sum())

    def trace(word: Word) -> float:
        turns = (word[place:] + word[:place] for place in range(len(word)))
        return sum(meeting(*sorted([turn[: len(word) // 2], _transposed(turn[len(word) // 2 :])])) for turn in turns)

    words = [(side,) * power for side in range(0, len(first_steps), 2) for power in (1, 2)]
    return np.array([[trace(left + right) + trace(_transposed(left) + right) for right in words] for left in words])


def _transposed(word: Word) -> Word:
    return tuple(side ^ 1 for side in reversed(word))


def _downward(rows: sparse.csr_array, start: int, degrees: Array) -> sparse.csr_array:
    """The entries that lead to no higher unit. A walk that meets its highest unit twice is found from both visits, so
    each of its two paths back to that unit counts √½."""
    own = np.repeat(np.arange(start, start + rows.shape[0], dtype=rows.indices.dtype), np.diff(rows.indptr))
    rise = degrees[rows.indices] - degrees[own]
    kept = np.flatnonzero((rise < 0) | (rise == 0) & (rows.indices <= own))
    columns, values = rows.indices[kept], rows.data[kept]
    values[columns == own[kept]] *= np.sqrt(0.5)
    starts = np.searchsorted(kept, rows.indptr).astype(columns.dtype)
    downward = sparse.csr_array((values, columns, starts), rows.shape)
    downward.sort_indices()
    return downward
