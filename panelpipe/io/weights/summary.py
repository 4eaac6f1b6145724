"""What a user wants to know about a weights matrix."""

import numpy as np
from scipy import sparse

from panelpipe.errors import counted
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import ascending, examples


def describe(matrix: sparse.csr_array, ids: Array) -> list[tuple[str, str]]:
    """Named facts. An island has no neighbour, though others may count it as one; components ignore direction."""
    from scipy.sparse.csgraph import connected_components

    neighbours = np.diff(matrix.indptr)
    islands = ids[neighbours == 0]
    n_components, component = connected_components(matrix, directed=False)
    linked = matrix.astype(bool)
    one_way = matrix.nnz - linked.multiply(linked.T).nnz
    symmetric = not matrix.nnz or abs(matrix - matrix.T).max() <= 1e-12 * matrix.max()
    asymmetry = f"no, {one_way:,} one-way links" if one_way else "links are, values are not"
    return [
        ("units", f"{matrix.shape[0]:,}"),
        ("links", f"{matrix.nnz:,}"),
        ("neighbours", f"{neighbours.min():,} to {neighbours.max():,}, mean {neighbours.mean():.2f}"),
        ("islands", f"{len(islands):,}" + (f" ({examples(islands)})" if len(islands) else "")),
        ("components", f"{n_components:,}, the largest of {np.bincount(component).max():,} units"),
        ("symmetric", "yes" if symmetric else asymmetry),
    ]


def island_notes(matrix: sparse.csr_array, ids: Array) -> list[str]:
    """A note that counts and names the islands, if there are any. Call it after any subsetting."""
    alone = np.asarray(ids)[np.diff(matrix.indptr) == 0]
    if not len(alone):
        return []
    return [
        f"The lag is zero for {counted(len(alone), 'unit')} with no neighbour ({examples(alone[ascending(alone)])})."
    ]
