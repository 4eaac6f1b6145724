"""Centroids and shared borders of shapes as real maps have them: invalid, a hair apart, or cut at 180 degrees."""

import warnings
from typing import Any

import numpy as np

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import examples
from panelpipe.panel.places import Places
from panelpipe.runtime import files

SNAP = 1e-5
"""Borders this close are one, as a share of the median polygon's width: half a metre for US counties."""


def _library(module: str) -> Any:
    return files.require(module, "geo", "Building weights from a map")


def centroids(series: Any, source: WeightsSource) -> tuple[Array, bool]:
    """The centroid of each shape of a GeoSeries, and whether they are longitude and latitude."""
    shapely = _library("shapely")
    if series.crs is None and not (np.abs(series.bounds.to_numpy()) > (360, 90) * 2).any():
        raise InputError(
            f"{source} has no coordinate system, and its coordinates may or may not be degrees. Set one (a "
            "shapefile's .prj), or name its columns with --coordinates X,Y or --lonlat LONGITUDE,LATITUDE."
        )
    shapes = _whole_shapes(series, source)
    points = shapely.get_coordinates(shapely.centroid(shapes))
    if _in_degrees(series):
        for place in np.flatnonzero((_spans(shapes) > 180) & (shapely.area(shapes) > 0)):
            points[place] = _centroid_on_sphere(shapes[place])
        points[points[:, 0] > 360, 0] -= 360
    return points, _in_degrees(series)


def contiguity(series: Any, ids: Array, source: WeightsSource) -> Links:
    """Links between the polygons of a GeoSeries, which has one for each id."""
    shapely, rule = _library("shapely"), source.options["contiguity"]
    source.notes.append(f"The weights were built by {rule} contiguity.")
    if (bad := shapely.get_dimensions(np.asarray(series)) != 2).any():
        raise InputError(f"{source} has no polygon for {examples(ids[bad])}. For points, use --nearest.")
    with files.reading(source.name), warnings.catch_warnings(action="ignore"):
        shapes = _whole_shapes(series, source)
        polygons = _library("geopandas").GeoSeries(shapes)
        shared = _library("libpysal.graph").Graph.build_contiguity(polygons, rook=rule == "rook").adjacency
        shared = shared[shared != 0].index
        sources, targets = (shared.get_level_values(end).to_numpy(np.int64) for end in (0, 1))
        tolerance = SNAP * np.sqrt(np.median(shapely.area(shapes)))
        known = sources * len(ids) + targets
        left, right = _other_borders(shapes, known, rule, tolerance, _in_degrees(series))
    if len(left):
        source.notes.append(
            f"They link {counted(len(left), 'pair')} of polygons that overlap, meet between vertices or at 180 "
            f"degrees, or lie within {tolerance:.2g} map units."
        )
    ends = np.concatenate([sources, left, right]), np.concatenate([targets, right, left])
    places = Places.of(shapely.get_coordinates(shapely.centroid(shapes)), _in_degrees(series))
    return Links(len(ids), *ends, ids=ids, places=places)


def _other_borders(shapes: Array, known: Array, rule: str, tolerance: float, in_degrees: bool) -> tuple[Array, Array]:
    """Each pair of neighbours, once, that libpysal's fast rule misses because they share no vertices."""
    shapely, size = _library("shapely"), len(shapes)
    owners = np.arange(size)
    if in_degrees:  # A copy of the map's western edge goes round to meet the eastern.
        west, _, east, _ = shapely.bounds(shapes).T
        again = np.flatnonzero(west + 360 <= east.max() + tolerance)
        shapes = np.append(shapes, shapely.transform(shapes[again], lambda points: points + np.array([360, 0])))
        owners = np.append(owners, again)
    boxes = shapely.box(*(shapely.bounds(shapes) + tolerance * np.array([-1, -1, 1, 1])).T)
    left, right = shapely.STRtree(shapes).query(boxes)
    pairs = owners[left] * size + owners[right]
    new = (owners[left] < owners[right]) & ~np.isin(pairs, known)
    left, right, pairs = shapes[left[new]], shapes[right[new]], pairs[new]
    shapely.prepare(left)
    meet = shapely.dwithin(left, right, tolerance)
    if rule == "rook":
        meet[meet] = _share_an_edge(left[meet], right[meet], tolerance)
    return np.divmod(np.unique(pairs[meet]), size)


def _share_an_edge(left: Array, right: Array, tolerance: float) -> Array:
    """What two polygons have in common once snapped must be longer than the snapping could make of a corner."""
    shapely = _library("shapely")
    left = shapely.snap(left, right, tolerance)
    right = shapely.snap(right, left, tolerance)
    share = np.array([code[0] == "2" or code[4] == "1" for code in shapely.relate(left, right)], bool)
    common = shapely.intersection(*(shapely.make_valid(side[share], method="structure") for side in (left, right)))
    share[share] = shapely.length(common) > 10 * tolerance
    return share


def _in_degrees(series: Any) -> bool:
    return series.crs is not None and series.crs.is_geographic


def _spans(shapes: Array) -> Array:
    west, _, east, _ = _library("shapely").bounds(shapes).T
    return east - west


def _whole_shapes(series: Any, source: WeightsSource) -> Array:
    """Valid shapes in two dimensions. Those that the edge of a world map cuts are put together beyond it."""
    shapely = _library("shapely")
    shapes = shapely.force_2d(np.asarray(series))
    joined = np.zeros(len(shapes), bool)
    for place in np.flatnonzero(_spans(shapes) > 180) if _in_degrees(series) else ():
        points = shapely.get_coordinates(shapes[place])
        longitudes = np.unique(points[:, 0])
        points[points[:, 0] <= longitudes[np.diff(longitudes).argmax()], 0] += 360
        if 0 < np.ptp(points[:, 0]) <= 180:
            shapes[place], joined[place] = shapely.set_coordinates(shapes[place], points), True
    if joined.any():
        source.notes.append(f"Put together {counted(joined.sum(), 'shape')} that the edge of the world map cuts.")
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    broken = np.flatnonzero((shapely.get_dimensions(shapes) == 2) & (mixed | ~shapely.is_valid(shapes)))
    repaired = shapely.buffer(shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False), 0)
    has_area = ~shapely.is_empty(repaired)
    shapes[broken[has_area]] = repaired[has_area]
    if count := (~joined[broken[has_area]]).sum():
        source.notes.append(f"Repaired {counted(count, 'invalid polygon')} of {source}.")
    return shapes


def _centroid_on_sphere(shape: Any) -> tuple[float, float]:
    """For a shape round a pole or half the globe: the mean direction of its parts in a grid, weighted by area."""
    shapely = _library("shapely")
    west, south, east, north = shape.bounds
    x, y = (corner.ravel() for corner in np.meshgrid(np.arange(west, east, 2), np.arange(south, north, 2)))
    cells = shapely.box(x, y, x + 2, y + 2)
    shapely.prepare(shape)
    parts = shapely.intersection(cells[shapely.intersects(shape, cells)], shape)
    parts = parts[shapely.area(parts) > 0]
    longitude, latitude = np.radians(shapely.get_coordinates(shapely.centroid(parts))).T
    areas = shapely.area(parts) * np.cos(latitude)
    level, up = areas @ (np.cos(latitude) * np.exp(1j * longitude)), areas @ np.sin(latitude)
    return np.degrees(np.angle(level)), np.degrees(np.arctan2(up, abs(level)))
