"""What a report's maps show: one period's residuals, and the links. Both are cut down where the data lies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from panelpipe.engine.passes.tiles import Engine
from panelpipe.models.innovations import Innovations
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.places import Places

MOST_UNITS = 4_000
"""More are binned in squares."""
MOST_SQUARES = 96
"""Along the longer side."""
MOST_LINES = 10_000
"""Of more linked pairs, a random sample is drawn."""
DIGITS = 4


@dataclass(frozen=True)
class Frame:
    """Puts places on a sheet whose longer side runs from 0 to 1, with one scale across and up."""

    corner: Array
    scales: Array
    size: Array
    seam: int | None
    """The longitude at which the globe is cut open."""

    @classmethod
    def around(cls, places: Places, engine: Engine) -> Self:
        """Degrees of longitude shrink as they do at the middle latitude, and the seam is in the widest gap."""
        blocks, seam = [places.cut(units) for units in engine.unit_blocks], None
        if places.in_degrees:
            counts = engine.total([engine.graph.task(_meridians, block) for block in blocks], label="Mapping")
            used = np.flatnonzero(counts)
            seam = int(used[np.diff(used, prepend=used[-1] - 360).argmax()])
        corners = np.vstack(engine.compute(*(engine.graph.task(_corners, b, seam) for b in blocks), label="Mapping"))
        low, high = corners.min(axis=0), corners.max(axis=0)
        scales = np.array([np.cos(np.radians(low[1] + high[1]) / 2) if places.in_degrees else 1.0, 1.0])
        scales /= ((high - low) * scales).max() or 1.0
        return cls(low, scales, (high - low) * scales, seam)

    def points(self, places: Places) -> Array:
        return np.asarray((_unrolled(places, self.seam) - self.corner) * self.scales)


def maps_of(engine: Engine, residuals: Innovations, period: int, links: Mapping[str, int]) -> dict[str, Any]:
    """`period` counts from the end, and `links` has the counts of the lag weights. Points are [x, y] in a `Frame`."""
    places = engine.panel.places
    assert places is not None
    frame = Frame.around(places, engine)
    n_pairs = (links["links"] + links["one_way_links"]) // 2
    return {
        "size": frame.size.round(DIGITS).tolist(),
        "in_degrees": places.in_degrees,
        "pairs": n_pairs,
        "lines": _lines(engine, places, frame, min(MOST_LINES / max(n_pairs, 1), 1.0)),
        **_residuals(engine, places, frame, residuals, period),
    }


def _unrolled(places: Places, seam: int | None) -> Array:
    points = places.read()
    if seam is not None:
        points[:, 0] = (points[:, 0] - seam) % 360
    return points


def _meridians(places: Places) -> Array:
    return np.bincount(np.floor(places.read()[:, 0]).astype(np.int64) % 360, minlength=360)


def _corners(places: Places, seam: int | None) -> Array:
    points = _unrolled(places, seam)
    return np.array([points.min(axis=0), points.max(axis=0)])


def _residuals(engine: Engine, places: Places, frame: Frame, residuals: Innovations, period: int) -> dict[str, Any]:
    """In units of their root mean square. A square has its sum over the root of its count, so all have one variance."""
    n_units, graph = engine.panel.n_units, engine.graph
    values = residuals.by_unit([residuals.series], partial(_in_period, period, np.sqrt(residuals.mean_square)))
    blocks = [(places.cut(units), own) for units, own in zip(residuals.unit_blocks, values, strict=True)]
    if n_units <= MOST_UNITS:
        parts = engine.compute(*(graph.task(_placed, frame, *block) for block in blocks), label="Mapping")
        table = np.concatenate(parts)
        return {"points": table[:, :2].round(DIGITS).tolist(), "residuals": _rounded(table[:, 2])}
    side = min(int(np.sqrt(n_units / 2)), MOST_SQUARES)
    sums, counts = engine.total([graph.task(_binned, frame, side, *block) for block in blocks], label="Mapping")
    with np.errstate(invalid="ignore"):
        return {"squares": list(map(_rounded, sums / np.sqrt(counts))), "side": 1 / side}


def _in_period(period: int, unit: float, series: list[Array]) -> Array:
    """Cells that are not in use hold exactly zero, and become NaN."""
    values = series[0][period]
    return np.where(values == 0, np.nan, values / unit)


def _placed(frame: Frame, places: Places, values: Array) -> Array:
    return np.column_stack([frame.points(places), values])


def _binned(frame: Frame, side: int, places: Places, values: Array) -> Array:
    """(sum or count, row from the south, column from the west)"""
    wide, high = shape = np.maximum(np.ceil(frame.size * side - 1e-9), 1).astype(np.int64)
    used = ~np.isnan(values)
    across, up = np.minimum(frame.points(places)[used] * side, shape - 1).astype(np.int64).T
    totals = [np.bincount(up * wide + across, weights, wide * high) for weights in (values[used], None)]
    return np.reshape(totals, (2, high, wide))


def _rounded(values: Array) -> list[float | None]:
    return [None if np.isnan(value) else round(value, 2) for value in values.tolist()]


def _lines(engine: Engine, places: Places, frame: Frame, share: float) -> list[list[float]]:
    """[x, y, x, y] for a share of the linked pairs. The pairs are chosen first, and then their ends are looked up."""
    graph, matrix, blocks = engine.graph, engine.panel.matrix("lag"), engine.unit_blocks
    chosen = [graph.task(_pairs, matrix.rows.cut(b), matrix.transposed_rows.cut(b), b.start, share) for b in blocks]
    pairs = np.concatenate(engine.compute(*chosen, label="Mapping"))
    ends, positions = np.unique(pairs.ravel(), return_inverse=True)
    wanted = [ends[(ends >= units.start) & (ends < units.stop)] - units.start for units in blocks]
    located = [graph.task(_located, frame, places.cut(units), own) for units, own in zip(blocks, wanted, strict=True)]
    lines = np.concatenate(engine.compute(*located, label="Mapping"))[positions].reshape(-1, 4)
    if frame.seam is not None:  # the shorter way round the globe may leave by the edge of the map
        turn = 360 * frame.scales[0]
        lines[:, 2] -= turn * np.round((lines[:, 2] - lines[:, 0]) / turn)
    return list(lines.round(DIGITS).tolist())


def _pairs(rows: SparseRows, transposed_rows: SparseRows, first: int, share: float) -> Array:
    """Each linked pair belongs to its earlier unit."""
    own, other = (rows.read() + transposed_rows.read()).nonzero()
    later = np.flatnonzero(other > own + first)
    chosen = np.sort(np.random.default_rng(first).choice(later, round(share * len(later)), replace=False))
    return np.column_stack([own[chosen] + first, other[chosen]])


def _located(frame: Frame, places: Places, units: Array) -> Array:
    return np.asarray(frame.points(places)[units])
