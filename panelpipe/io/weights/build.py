"""Weights built from polygons or coordinates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.neighbours import distance_links
from panelpipe.io.weights.objects import is_a
from panelpipe.io.weights.options import BUILDERS, column_names
from panelpipe.io.weights.source import WeightsSource
from panelpipe.io.weights.table_formats import column_place
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, ascending, encode, examples
from panelpipe.runtime.files import reading, require, without_options


def _geo_library(module: str) -> Any:
    return require(module, "geo", "Building weights from a map")


def read_map(source: WeightsSource) -> pd.DataFrame:
    geopandas, layer = _geo_library("geopandas"), source.options.get("weights_layer")
    with reading(source.name), warnings.catch_warnings(action="ignore"):
        layers = list(geopandas.list_layers(without_options(source.url)).dropna()["name"])
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise InputError(f"{source} has the layers {examples(layers)}. Choose one with --weights-layer.")
        return geopandas.read_file(without_options(source.url), layer=layer or layers[0])


def build(frame: pd.DataFrame, source: WeightsSource) -> Links:
    """Links among the units of a map or a table. A unit may fill many rows, as in a panel, if it keeps its place."""
    if sum(builder in source.options for builder in BUILDERS) != 1:
        raise InputError(
            f"To build weights from {source}, give one of --contiguity rook|queen, --nearest K and --distance-band D."
        )
    if not len(frame):
        raise InputError(f"{source} has no rows.")
    header = list(as_ids(frame.columns.to_flat_index()))
    codes, ids = _unit_codes(frame, header, source)
    if "contiguity" in source.options:
        return _contiguity(frame, codes, ids, source)
    points, spherical = _points(frame, header, source)
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(f"{source} has no coordinates for {examples(ids[np.unique(codes[bad])])}. Fill them in.")
    if spherical and (bad := (np.abs(points) > (360, 90)).any(axis=1)).any():
        raise InputError(
            f"{source} puts {examples(ids[codes[bad][:1]])} at longitude {points[bad][0, 0]:g}, latitude "
            f"{points[bad][0, 1]:g}. --lonlat takes degrees, longitude first; use --coordinates for projected ones."
        )
    located = np.empty((len(ids), 2))
    located[codes] = points
    if (bad := (located[codes] != points).any(axis=1)).any():
        raise InputError(f"{source} gives {examples(ids[np.unique(codes[bad])])} more than one place. Give each one.")
    return distance_links(located, ids, spherical, source)


def _unit_codes(frame: pd.DataFrame, header: list[str], source: WeightsSource) -> tuple[Array, Array]:
    """Each row's unit and the ids, ascending so that no tie in distance is settled by the order of a file."""
    column = (
        source.options.get("weights_id") or dict(source.options).get("unit") or ("unit" if "unit" in header else None)
    )
    if column is None:
        raise InputError(f"Name the column of {source} that holds the unit ids with --weights-id.")
    if column in frame.index.names and column not in header:
        values = frame.index.get_level_values(column)
    else:
        try:
            values = frame.iloc[:, column_place(header, str(column), source.name)]
        except InputError as error:
            raise InputError(f"{error} Name its column of unit ids with --weights-id.") from None
    (codes,), ids = encode(values)
    if ids.dtype == object and (ids == "").any():
        raise InputError(f"{source} has a row with no id in {column!r}. Give every row one.")
    order = ascending(ids)
    return np.argsort(order)[codes], ids[order]


def _points(frame: pd.DataFrame, header: list[str], source: WeightsSource) -> tuple[Array, bool]:
    """Two coordinates for each row, and whether they are longitude and latitude."""
    given = [value for value in (source.options.get("coordinates"), source.options.get("lonlat")) if value is not None]
    if not given and is_a(frame, "geopandas", "GeoDataFrame"):
        shapely = _geo_library("shapely")
        centres = shapely.centroid(np.asarray(frame.geometry))
        centres[shapely.is_empty(centres)] = None
        points = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
        if frame.crs is None and not (np.abs(points) > (360, 90)).any():
            raise InputError(
                f"{source} has no coordinate system, and its coordinates may or may not be degrees. Set one (a "
                "shapefile's .prj), or name its columns with --coordinates X,Y or --lonlat LONGITUDE,LATITUDE."
            )
        return points, frame.crs is not None and frame.crs.is_geographic
    columns = column_names(given[0]) if len(given) == 1 else []
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"Name two columns of {source}, with either --coordinates X,Y or --lonlat LONGITUDE,LATITUDE.")
    if "lonlat" in source.options and columns[0].casefold().startswith("lat"):
        raise InputError(f"--lonlat takes the longitude first: --lonlat {columns[1]},{columns[0]}")
    values = [frame.iloc[:, column_place(header, column, source.name)] for column in columns]
    points = np.column_stack([source.numbers(value, f"Column {value.name!r} of {source}") for value in values])
    return points, "lonlat" in source.options


def _contiguity(frame: pd.DataFrame, codes: Array, ids: Array, source: WeightsSource) -> Links:
    rule = source.options["contiguity"]
    if not is_a(frame, "geopandas", "GeoDataFrame"):
        raise InputError(
            f"--contiguity needs polygons, and {source} has none. Give -w a shapefile, GeoPackage or GeoJSON."
        )
    shapely, graph = _geo_library("shapely"), _geo_library("libpysal.graph")
    shapes = np.asarray(frame.geometry)
    if (bad := (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)).any():
        raise InputError(
            f"{source} has no polygon for {examples(ids[np.unique(codes[bad])])}. For points, use --nearest."
        )
    distinct = ~pd.DataFrame({"unit": codes, "shape": shapely.to_wkb(shapes)}).duplicated().to_numpy()
    shapes, codes = shapes[distinct], codes[distinct]
    if len(codes) > len(ids):
        raise InputError(
            f"{source} has different polygons under one id: {examples(ids[np.bincount(codes) > 1])}. "
            "Dissolve the parts of each unit, or name another column with --weights-id."
        )
    shapes = shapes[np.argsort(codes)]
    with warnings.catch_warnings(action="ignore"):
        polygons = _geo_library("geopandas").GeoSeries(shapes)
        shared = graph.Graph.build_contiguity(polygons, rook=rule == "rook").adjacency
    shared = shared[shared != 0].index
    sources, targets = (shared.get_level_values(end).to_numpy(np.int64) for end in (0, 1))
    left, right = _other_borders(shapes, sources * len(ids) + targets, rule)
    source.notes.append(f"The weights were built by {rule} contiguity.")
    if len(left):
        pairs = counted(len(left) // 2, "pair")
        source.notes.append(f"They link {pairs} of polygons that overlap or meet between vertices.")
    return Links(len(ids), np.append(sources, left), np.append(targets, right), ids=ids)


def _other_borders(shapes: Array, known: Array, rule: str) -> tuple[Array, Array]:
    """Polygons that overlap, or meet without sharing vertices as bricks do. libpysal's fast rule misses them."""
    shapely = _geo_library("shapely")
    valid = np.flatnonzero(shapely.is_valid(shapes))
    left, right = valid[shapely.STRtree(shapes[valid]).query(shapes[valid])]
    new = (left != right) & ~np.isin(left * len(shapes) + right, known)
    left, right = left[new], right[new]
    meet = shapely.intersects(shapes[left], shapes[right])
    if rule == "rook":  # The interiors overlap, or the boundaries share a line.
        meet[meet] = [
            code[0] == "2" or code[4] == "1" for code in shapely.relate(shapes[left[meet]], shapes[right[meet]])
        ]
    return left[meet], right[meet]


def places_frame(given: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    """An object to build weights from, as a frame."""
    if is_a(given, "xarray", "Dataset"):
        return _dataset_places(given, options)
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"Weights are built from a map or a table of coordinates, not a {type(given).__name__}.")
    return given


def _dataset_places(dataset: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    """The ids and coordinates of an xarray Dataset's units."""
    unit = options.get("unit", "unit")
    names = column_names(options.get("coordinates") or options.get("lonlat") or ())
    for name in names:
        if name not in dataset.variables or dataset[name].dims != (unit,):
            raise InputError(f"The Dataset has no variable {name!r} with {unit!r} as its only dimension.")
    ids = {options.get("weights_id", unit): dataset[unit].to_numpy()} if names else {}
    return pd.DataFrame(ids | {name: dataset[name].to_numpy() for name in names})
