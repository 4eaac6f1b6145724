"""What a user wants to know about a weights matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelpipe.io.weights.links import counted
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import ascending, examples


@dataclass(frozen=True)
class Summary:
    n_units: int
    n_links: int
    n_islands: int
    """Units whose lag is zero because they have no neighbour. Others may still count them as one."""
    n_components: int
    """Sets of units that links join, in either direction."""
    largest_component: int
    fewest_neighbours: int
    mean_neighbours: float
    most_neighbours: int
    one_way_links: int
    symmetric: bool
    """Whether the values, and not just the links, are the same in both directions."""


def summarize(matrix: sparse.csr_array) -> Summary:
    from scipy.sparse.csgraph import connected_components

    neighbours = np.diff(matrix.indptr)
    n_components, component = connected_components(matrix, directed=False)
    linked = matrix.astype(bool)
    return Summary(
        n_units=matrix.shape[0],
        n_links=int(matrix.nnz),
        n_islands=len(islands(matrix)),
        n_components=int(n_components),
        largest_component=int(np.bincount(component).max()),
        fewest_neighbours=int(neighbours.min()),
        mean_neighbours=float(neighbours.mean()),
        most_neighbours=int(neighbours.max()),
        one_way_links=int(matrix.nnz - linked.multiply(linked.T).nnz),
        symmetric=not matrix.nnz or bool(abs(matrix - matrix.T).max() <= 1e-12 * matrix.max()),
    )


def islands(matrix: sparse.csr_array) -> Array:
    """The positions of the units that have no neighbour."""
    return np.flatnonzero(np.diff(matrix.indptr) == 0)


def island_notes(matrix: sparse.csr_array, ids: Array) -> list[str]:
    """A note that counts and names the islands, if there are any. Call it after any subsetting."""
    alone = np.asarray(ids)[islands(matrix)]
    if not len(alone):
        return []
    return [
        f"The lag is zero for {counted(len(alone), 'unit')} with no neighbour ({examples(alone[ascending(alone)])})."
    ]
