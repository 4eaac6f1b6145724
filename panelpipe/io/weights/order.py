"""The order of units that keeps each block's neighbours near it, and the moving of a matrix into an order."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import ascending
from panelpipe.panel.tiling import FEWEST_UNITS

FAR_SHARE = 0.02
"""The share of units that may have a far neighbour in an order with thin halos."""
HUB_LINKS = 1000
BORDER_STEPS = 3
"""The deepest spatial lags that the models take."""
SLAB_STEPS = 192
"""How many links it takes to cross a slab. A block of 40,000 units is then a square."""


def unit_order(matrices: Iterable[sparse.csr_array], ids: Array, groups: Array | None = None) -> Array | None:
    """The positions of the units in their new order, or None when they are in it already.

    That is ascending id when it gives thin halos, and otherwise reverse Cuthill-McKee started from ascending id.
    Groups are contiguous. The result depends on ids, links and membership: not on the given order, the values of the
    weights or the labels of the groups. SciPy starts at any unit of least degree, and which can differ by processor.
    """
    matrices = list(matrices)
    order = ascending(ids)
    codes = None if groups is None else group_codes(np.asarray(groups)[order])
    if codes is not None:
        by_group = np.argsort(codes, kind="stable")
        order, codes = order[by_group], codes[by_group]
    if (far := _far_share(matrices, order)) > FAR_SHARE:
        banded = _cuthill_mckee(matrices, order)
        if codes is not None:
            banded = banded[np.argsort(codes[banded], kind="stable")]
        if _far_share(matrices, order[banded]) <= far + FAR_SHARE:
            order = order[banded]
    return None if _is_identity(order) else order


def compact_order(matrices: Iterable[sparse.csr_array], groups: Array | None, block_size: int) -> Array | None:
    """From `unit_order` to an order whose blocks are compact, or None with groups or a map too narrow to gain.

    In that order a block is a band across the whole map, so its halo grows with the map. Here the map is cut into slabs
    of a fixed thickness, and each slab is ordered along its length. A block's halo then depends on its size alone. Last
    in each block come the units near its border, so that the others are one run.
    """
    matrices = list(matrices)
    units = np.arange(matrices[0].shape[0] if matrices else 0)
    if groups is not None or len(units) < 2 * SLAB_STEPS * 2 * SLAB_STEPS:
        return None
    width = max(float(np.median(_reaches(matrix, units))) for matrix in matrices)
    if width < 2 * SLAB_STEPS or round(len(units) / width / SLAB_STEPS) < 2:
        return None
    graph = _undirected(matrices, units)
    steps = _steps_from_an_end(graph)[1]
    if (n_slabs := round(steps.max() / SLAB_STEPS)) < 2:
        return None
    slabs = (steps * n_slabs // (steps.max() + 1)).astype(np.int32)
    graph.data[np.repeat(slabs, np.diff(graph.indptr)) != slabs[graph.indices]] = False
    graph.eliminate_zeros()
    return _borders_last(matrices, np.lexsort((*_steps_from_an_end(graph)[::-1], slabs)), block_size)


def take(matrix: sparse.csr_array, units: Array | None) -> sparse.csr_array:
    """The rows and columns at the distinct positions `units`, in that order. None takes all."""
    if units is None:
        return matrix
    places = np.full(matrix.shape[0], -1)
    chosen = np.arange(matrix.shape[0])[units]
    places[chosen] = np.arange(len(chosen))
    return move(matrix, places, len(chosen))


def move(matrix: sparse.csr_array, places: Array, n_units: int) -> sparse.csr_array:
    """The matrix of `n_units` in which unit i has position places[i]. A unit whose place is -1 is dropped.

    Renumbering the columns takes 0.25 s for a million units, and SciPy's matrix[units][:, units] 0.40 s.
    """
    if n_units == len(places) and _is_identity(places):
        return matrix
    staying = np.flatnonzero(places >= 0)
    origins = np.full(n_units, len(places))
    origins[places[staying]] = staying
    # One empty row past the end stands for every new unit.
    indptr = np.append(matrix.indptr, matrix.indptr[-1])
    moved = sparse.csr_array((matrix.data, matrix.indices, indptr), shape=(len(places) + 1, len(places)))[origins]
    index_type = np.int32 if max(n_units, moved.nnz) < 2**31 else np.int64
    columns = places.astype(index_type)[moved.indices]
    if len(staying) < len(places):
        moved.data[columns < 0] = 0
        np.maximum(columns, 0, out=columns)
    moved = sparse.csr_array((moved.data, columns, moved.indptr.astype(index_type)), shape=(n_units, n_units))
    moved.eliminate_zeros()
    moved.sort_indices()
    return moved


def group_codes(groups: Array) -> Array:
    """Group numbers in order of first appearance."""
    return pd.factorize(groups)[0]


def _borders_last(matrices: list[sparse.csr_array], order: Array, block_size: int) -> Array:
    """Within each block, by how few links it takes to leave it."""
    block = np.empty(len(order), np.int32)
    block[order] = np.arange(len(order)) // block_size
    near, nearness = np.zeros(len(order), bool), np.zeros(len(order), np.int32)
    for step in range(BORDER_STEPS):
        for matrix in matrices:
            indptr, columns = matrix.indptr, matrix.indices
            leading = nearness[columns] if step else np.repeat(block, np.diff(indptr)) != block[columns]
            near[np.searchsorted(indptr, np.flatnonzero(leading), side="right") - 1] = True
        nearness += near
    return np.asarray(order[np.argsort((block * (BORDER_STEPS + 1) + nearness)[order], kind="stable")])


def _is_identity(order: Array) -> bool:
    return not len(order) or bool(order[0] == 0 and (np.diff(order) == 1).all())


def _far_share(matrices: list[sparse.csr_array], order: Array) -> float:
    """The largest share of units with a neighbour further off than a map in a good order needs: a few times √N."""
    reach = max(FEWEST_UNITS, 3 * len(order) ** 0.5)
    return max((np.count_nonzero(_reaches(matrix, order) > reach) / len(order) for matrix in matrices), default=0.0)


def _reaches(matrix: sparse.csr_array, order: Array) -> Array:
    """For each unit that has neighbours, how far off in an order the furthest is."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if not len(rows):
        return np.zeros(1, dtype=int)
    starts = matrix.indptr[rows]
    if _is_identity(order) and matrix.has_sorted_indices:
        return np.asarray(np.maximum(matrix.indices[matrix.indptr[1:][rows] - 1] - rows, rows - matrix.indices[starts]))
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    columns, own = places[matrix.indices], places[rows]
    return np.asarray(
        np.maximum(np.maximum.reduceat(columns, starts) - own, own - np.minimum.reduceat(columns, starts))
    )


def _cuthill_mckee(matrices: list[sparse.csr_array], order: Array) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(_undirected(matrices, order), symmetric_mode=True)


def _steps_from_an_end(graph: sparse.csr_array) -> tuple[Array, Array]:
    """Each unit's connected part, and how many links it is from the unit that is furthest from that part's first.

    Cuthill-McKee may start half way along. It then goes both ways at once, and a block is in two pieces.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    parts = connected_components(graph, connection="strong")[1]
    steps, last = -np.arange(len(parts)), np.cumsum(np.bincount(parts)) - 1
    for _ in range(2):
        steps = dijkstra(graph, indices=np.lexsort((steps, parts))[last], unweighted=True, min_only=True)
    return parts, steps


def _undirected(matrices: list[sparse.csr_array], order: Array) -> sparse.csr_array:
    first, *others = (
        sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)
        for matrix in matrices
    )
    graph = take(sum(others, first), order)
    graph = (graph + graph.T).tocsr()
    # A hub is near nobody in any order, and SciPy's sort of its neighbours takes quadratic time.
    degrees = np.diff(graph.indptr)
    if (hubs := degrees > HUB_LINKS).any():
        graph.data[np.repeat(hubs, degrees) | hubs[graph.indices]] = False
        graph.eliminate_zeros()
    return graph
