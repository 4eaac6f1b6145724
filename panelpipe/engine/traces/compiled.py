"""Compiled loops for large weights. Import this inside the function that needs it: numba is slow to load."""

import numba
import numpy as np
from scipy import sparse

from panelpipe.panel.arrays import Array

LANES = 4
"""Vectors are handled this many at a time, as the columns of one C-ordered (unit, LANES) array."""

_compile = numba.njit(nogil=True, error_model="numpy")


def recur(
    weights: sparse.csr_array,
    current: Array,
    previous: Array,
    source: Array,
    factors: tuple[float, float, float, float],
) -> None:
    """previous = a W current + b current + c previous + d source, in place and in one sweep."""
    indptr, indices = (index.view(f"u{index.itemsize}") for index in (weights.indptr, weights.indices))
    _recur(indptr, indices, weights.data, current, previous, source, *map(float, factors))


def lanes(vectors: Array) -> list[Array]:
    """The columns of a (unit, vector) array in groups of LANES, the last one padded with zeros."""
    groups = []
    for start in range(0, vectors.shape[1], LANES):
        columns = vectors[:, start : start + LANES]
        groups.append(np.zeros((len(vectors), LANES)))
        groups[-1][:, : columns.shape[1]] = columns
    return groups


@_compile
def lane_products(left: Array, right: Array) -> Array:
    """The inner product of each column of one array with the same column of the other."""
    first = second = third = fourth = 0.0
    for row in range(len(left)):
        first += left[row, 0] * right[row, 0]
        second += left[row, 1] * right[row, 1]
        third += left[row, 2] * right[row, 2]
        fourth += left[row, 3] * right[row, 3]
    return np.array([first, second, third, fourth])


@_compile
def _recur(
    indptr: Array,
    indices: Array,
    data: Array,
    current: Array,
    previous: Array,
    source: Array,
    a: float,
    b: float,
    c: float,
    d: float,
) -> None:
    for row in range(len(indptr) - 1):
        first = second = third = fourth = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            weight, column = data[entry], indices[entry]
            first += weight * current[column, 0]
            second += weight * current[column, 1]
            third += weight * current[column, 2]
            fourth += weight * current[column, 3]
        for lane, lagged in enumerate((first, second, third, fourth)):
            previous[row, lane] = a * lagged + b * current[row, lane] + c * previous[row, lane] + d * source[row, lane]


@_compile
def spread_colours(indptr: Array, indices: Array, n_colours: int) -> Array:
    """Give each unit in turn the colour whose nearest holder is farthest away, by a breadth-first search.

    The search has a budget, so a hub costs no more than any other unit.
    """
    n_units = len(indptr) - 1
    colours = np.full(n_units, -1, dtype=np.int16)
    visited_for = np.full(n_units, -1, dtype=np.int64)
    seen_for = np.full(n_colours, -1, dtype=np.int64)
    queue = np.empty(4 * n_colours, dtype=np.int64)
    for unit in range(n_units):
        queue[0], visited_for[unit] = unit, unit
        head, tail, n_seen, budget = 0, 1, 0, 48 * n_colours
        while head < tail < len(queue) and n_seen < n_colours - 1 and budget > 0:
            start = indptr[queue[head]]
            stop = min(indptr[queue[head] + 1], start + budget)
            budget -= stop - start
            head += 1
            for entry in range(start, stop):
                other = indices[entry]
                if visited_for[other] != unit and tail < len(queue) and n_seen < n_colours - 1:
                    visited_for[other], queue[tail] = unit, other
                    tail += 1
                    if colours[other] >= 0 and seen_for[colours[other]] != unit:
                        seen_for[colours[other]] = unit
                        n_seen += 1
        colour = (colours[unit - 1] + 1) % n_colours if unit else 0
        while seen_for[colour] == unit:
            colour = (colour + 1) % n_colours
        colours[unit] = colour
    return colours
