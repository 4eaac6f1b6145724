"""The tasks of a pass, each of which works on one tile."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from panelpipe.engine.passes import halos, rims
from panelpipe.engine.passes.evaluation import EVERYONE, Evaluation, Kernel, Parcels, Tile
from panelpipe.panel.arrays import Array, SparseRows

Readers: TypeAlias = Mapping[int, dict[int, Array] | SparseRows]
"""For each matrix a block's exports, or the rows of the transpose to find them from."""


class Rim(NamedTuple):
    """What is left to do of a tile."""

    tile: Tile
    fields: list[Array]
    n_units: int
    """The kernel has yet to see its first so many units."""
    results: list[Any]
    """On the others."""


def run_tile(
    tile: Tile, fields: list[Array], halo: list[Parcels], outputs: list[int], kernel: Kernel, merge: Kernel | None
) -> Any:
    """Evaluate some steps on a tile's own periods and pass them to a kernel. `merge` joins its results on strips."""
    results = Evaluation(tile, fields, halo).results(outputs, kernel, slice(0, tile.width), merge is not None)
    return merge(results) if merge and len(results) > 1 else results[0]


def run_interior(
    tile: Tile,
    fields: list[Array],
    readers: Readers,
    block_size: int,
    outputs: list[int],
    kernel: Kernel,
    merge: Kernel,
) -> Rim:
    """Read a tile once: do the units that need no halo, and keep what its exports and its other units need."""
    evaluation, depth = Evaluation(tile, fields, [], blind=True), max(step.depth for step in tile.steps)
    border, exported = rims.near_halo(evaluation, depth), _exported(tile, _wanted(tile, readers, block_size))
    needed = rims.with_neighbours(evaluation, rims.with_neighbours(evaluation, border, 1) | exported, depth - 1)
    if border.all() or not rims.is_small(needed):
        return Rim(tile, fields, tile.width, [])
    rim, first, count = rims.part_of(evaluation, border, needed), int(border.argmin()), int((~border).sum())
    if border[first : first + count].any():  # the interior is not one run
        evaluation, first = rims.part_of(evaluation, ~border, border), 0
    results = evaluation.results(outputs, kernel, slice(first, first + count))
    return Rim(rim.tile, rim.fields, tile.width - count, [merge(results)] if len(results) > 1 else results)


def run_rim(rim: Rim, halo: list[Parcels], outputs: list[int], kernel: Kernel, merge: Kernel) -> Any:
    evaluation = Evaluation(rim.tile, rim.fields, halo)
    results = rim.results + (evaluation.results(outputs, kernel, slice(0, rim.n_units)) if rim.n_units else [])
    return merge(results) if len(results) > 1 else results[0]


def export_halos(
    tile: Tile, fields: list[Array], halo: list[Parcels], lags: list[int], readers: Readers, block_size: int
) -> Parcels:
    """For each block that needs them, this tile's share of the values under some lag steps."""
    wanted, sources = _wanted(tile, readers, block_size), [tile.steps[number].inputs[0] for number in lags]
    if not (exported := _exported(tile, wanted)).any():
        return {}
    evaluation, parcels = Evaluation(tile, fields, halo), dict[int, dict[int, Array]]()
    if rims.can_be_cut(tile.steps) and rims.is_small(exported):
        needed = rims.with_neighbours(evaluation, exported, max(tile.steps[number].depth for number in sources))
        evaluation = rims.part_of(evaluation, exported, needed) if rims.is_small(needed) else evaluation
    evaluation.hold(sources)
    for key, own in wanted.items():
        for reader, positions in own.items():
            places = evaluation.tile.places(positions)
            values = {n: evaluation.under(n)[..., places] for n in lags if tile.steps[n].detail == key}
            parcels.setdefault(reader, {}).update(values)
    return parcels


def export_all(tile: Tile, fields: list[Array], halo: list[Parcels], lags: list[int]) -> dict[int, Array]:
    """This tile's values under some lag steps, for `joined_parcel`."""
    evaluation = Evaluation(tile, fields, halo)
    evaluation.hold([tile.steps[number].inputs[0] for number in lags])
    return {number: evaluation.under(number) for number in lags}


def joined_parcel(exported: list[dict[int, Array]], alike: Mapping[int, int]) -> Parcels:
    """`alike` names, for each lag step, the exported one that has the same input."""
    joined = {number: np.concatenate([part[number] for part in exported], axis=-1) for number in exported[0]}
    return {EVERYONE: {number: joined[first] for number, first in alike.items()}}


def parcel_for(parcels: Parcels, reader: int) -> Parcels:
    return {reader: parcels.get(reader, {})}


def _wanted(tile: Tile, readers: Readers, block_size: int) -> dict[int, dict[int, Array]]:
    return {
        key: own if isinstance(own, dict) else halos.exports(own.read(), tile.units, block_size)
        for key, own in readers.items()
    }


def _exported(tile: Tile, wanted: Mapping[int, dict[int, Array]]) -> Array:
    marked = np.zeros(tile.units.stop - tile.units.start, bool)
    for positions in (positions for own in wanted.values() for positions in own.values()):
        marked[positions] = True
    return marked if tile.kept is None else marked[tile.kept]
