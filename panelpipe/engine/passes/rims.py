"""A tile's rim: the few units near its border, copied out so that the halos can be settled without the tile.

A part of a tile holds some wanted units first, and then those that their spatial lags need. At the inner edge of the
part links are cut, so only the wanted units' values are right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panelpipe.engine.passes.evaluation import Evaluation
from panelpipe.engine.passes.products import taken
from panelpipe.engine.passes.program import Step
from panelpipe.panel.arrays import Array, MemoryGrid, MemoryRows
from panelpipe.panel.design import Column

RIM_SHARE = 1 / 4
"""A part that is more than this share of its tile saves too little."""


def can_be_cut(steps: Sequence[Step]) -> bool:
    """A term such as log(W(x)) would take a wrong value at an edge for bad data."""
    return not any(step.kind is Column and step.inputs for step in steps)


def near_halo(evaluation: Evaluation, depth: int) -> Array:
    """Marks the units on which lags of some depth depend on the halo."""
    every, marked = evaluation.links.values(), np.zeros(evaluation.tile.width + 1, bool)
    found = [links.bordering for links in every]
    for _ in range(depth - 1):
        marked[np.concatenate(found)] = True
        found = [links.reaching(marked.take(links.rows.indices, mode="clip")) for links in every]
    marked[np.concatenate(found)] = True
    return marked[:-1]


def with_neighbours(evaluation: Evaluation, marked: Array, depth: int) -> Array:
    """Also marks the tile's units that are within some links of the marked ones."""
    marked = marked.copy()
    for _ in range(depth):
        units = np.flatnonzero(marked)
        for links in evaluation.links.values():
            columns = links.rows[units].indices
            marked[columns[columns < len(marked)]] = True
    return marked


def is_small(marked: Array) -> bool:
    return bool(np.count_nonzero(marked) <= RIM_SHARE * len(marked))


def part_of(evaluation: Evaluation, wanted: Array, needed: Array) -> Evaluation:
    """On the units of two masks."""
    tile, order = evaluation.tile, np.concatenate([np.flatnonzero(wanted), np.flatnonzero(needed & ~wanted)])
    variables = {name: MemoryGrid(taken(evaluation.variable(name), order)) for name in tile.variables}
    rows = {}
    for key, links in evaluation.links.items():
        own = links.rows[order]
        columns = np.arange(own.shape[1], dtype=own.indices.dtype) + own.indices.dtype.type(len(order) - tile.width)
        columns[: tile.width] = 0
        columns[order] = np.arange(len(order))
        rows[key] = MemoryRows(own.indptr, columns[own.indices], own.data, len(columns) + len(order) - tile.width)
    fields = [one if one is None or one.shape[-1] < tile.width else taken(one, order) for one in evaluation.fields]
    part = replace(tile, variables=variables, rows=rows, halos={}, kept=tile.positions[order])
    return Evaluation(part, fields, evaluation.halo, evaluation.blind)
