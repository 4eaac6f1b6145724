"""Nearest neighbours and distance bands, on a plane or on the globe."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.limits import MOST_AT_ONE_PLACE, MOST_BUILT_LINKS
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.arrays import Array

EARTH_RADIUS_KM = 6371.0088
ROUNDING = 1e-9
"""Distances within this share of each other are equal, so that a regular grid's ties do not hang on rounding."""
BLOCK_CELLS = 2**21


def distance_links(points: Array, ids: Array, spherical: bool, source: WeightsSource) -> Links:
    """The links that --nearest or --distance-band asks for, with distances as their values. `ids` are ascending."""
    metric = "great-circle distance in km" if spherical else "planar distance"
    if "nearest" in source.options:
        sources, targets, lengths = _nearest(points, spherical, source.options["nearest"], metric, source.notes)
    else:
        sources, targets, lengths = _within(points, spherical, source.options["distance_band"], metric, source.notes)
    if source.options.get("weights_values") not in ("given", "inverse"):
        return Links(len(ids), sources, targets, ids=ids)
    if spherical:
        lengths = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(lengths / 2, 1))
    return Links(len(ids), sources, targets, lengths, ids, distances=True)


def _tree(points: Array, spherical: bool) -> Any:
    """A k-d tree. On the globe it holds points in space, whose chords rank as their arcs do."""
    from scipy.spatial import KDTree

    if not spherical:
        if np.abs(points).max() > 1e100:
            raise InputError("A coordinate is too large to be a place. Check for a missing-value code.")
        return KDTree(points, balanced_tree=False)
    longitude, latitude = np.radians(points).T
    in_space = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return KDTree(np.column_stack(in_space), balanced_tree=False)


def _nearest(points: Array, spherical: bool, count: int, metric: str, notes: list[str]) -> tuple[Array, Array, Array]:
    """Links from each unit to its `count` nearest. Of units equally far, those with the lowest ids are taken."""
    size = len(points)
    if not isinstance(count, Integral) or not 1 <= count < size:
        raise InputError(f"--nearest must be a whole number from 1 to {size - 1:,} for {size:,} units, not {count!r}.")
    _check_links(size * count, "--nearest")
    _check_crowds(points)
    tree = _tree(points, spherical)
    targets, lengths = np.empty((size, count), np.int32), np.empty((size, count))
    tied = np.zeros(size, bool)
    pending, asked = tree.indices, count + 2
    while len(pending):
        asked = min(asked, size)
        undecided = []
        for units in np.array_split(pending, -(-len(pending) * asked // BLOCK_CELLS)):
            far, candidates = tree.query(tree.data[units], asked)
            edge = far[:, [count]]
            on_edge = np.abs(far - edge) <= ROUNDING * edge
            other = candidates != units[:, None]
            rank = np.where(other, np.where(on_edge, edge, far), np.inf)
            chosen = np.lexsort((candidates, rank))[:, :count]
            targets[units], lengths[units] = (np.take_along_axis(part, chosen, 1) for part in (candidates, far))
            tied[units] = (rank <= edge).sum(axis=1) > count
            undecided.append(units[on_edge[:, -1] & (asked < size)])
        pending, asked = np.concatenate(undecided), 2 * asked
    notes.append(f"The weights link each unit to its {count} nearest, by {metric}.")
    if tied.any():
        notes.append(f"For {counted(tied.sum(), 'unit')}, the lowest ids settled a tie for the last neighbour.")
    return np.repeat(np.arange(size, dtype=np.int32), count), targets.ravel(), lengths.ravel()


def _within(
    points: Array, spherical: bool, distance: float, metric: str, notes: list[str]
) -> tuple[Array, Array, Array]:
    """Links in both directions between units no further apart than `distance`."""
    if not isinstance(distance, Real) or not 0 < distance < np.inf:
        raise InputError(f"--distance-band must be a positive number, not {distance!r}.")
    tree = _tree(points, spherical)
    radius = 2 * np.sin(min(distance / EARTH_RADIUS_KM, np.pi) / 2) if spherical else distance
    radius *= 1 + ROUNDING
    sample = tree.data[tree.indices[:: max(1, tree.n // 500)]]
    mean_neighbours = tree.query_ball_point(sample, radius, return_length=True).mean() - 1
    _check_links(int(mean_neighbours * tree.n), "--distance-band")
    pairs = tree.query_pairs(radius, output_type="ndarray").astype(np.int32)
    lengths = np.sqrt(sum((axis[pairs[:, 0]] - axis[pairs[:, 1]]) ** 2 for axis in tree.data.T))
    if not len(pairs):
        raise InputError(f"No two units are within {distance:g} by {metric}. Widen --distance-band.")
    notes.append(f"The weights link units within {distance:g} of each other, by {metric}.")
    return pairs.T.ravel(), pairs.T[::-1].ravel(), np.tile(lengths, 2)


def _check_crowds(points: Array) -> None:
    """Every unit at one place is as near as every other, so each search there must visit them all."""
    spots, crowds = np.unique(points @ (1, 1j), return_counts=True)
    if crowds.max() > MOST_AT_ONE_PLACE:
        spot = spots[crowds.argmax()]
        raise InputError(
            f"{crowds.max():,} units are at ({spot.real:g}, {spot.imag:g}), so none is nearest; the limit is "
            f"{MOST_AT_ONE_PLACE:,}. Check for a missing-value code, or use --distance-band."
        )


def _check_links(count: int, option: str) -> None:
    if count > MOST_BUILT_LINKS:
        raise InputError(f"That would build about {count:,} links; the limit is {MOST_BUILT_LINKS:,}. Lower {option}.")
