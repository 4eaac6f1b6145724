"""Weights built from polygons or coordinates."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.weights.cells import column_place
from panelpipe.io.weights.links import Links, counted
from panelpipe.io.weights.neighbours import Places, nearest, within
from panelpipe.io.weights.numbers import Numbers
from panelpipe.io.weights.objects import is_a
from panelpipe.io.weights.options import BUILDERS, WeightsOptions, column_names
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, ascending, encode, examples
from panelpipe.runtime.files import reading, require

MAP_SUFFIXES = (".shp", ".gpkg", ".geojson")


def geo_library(module: str) -> Any:
    return require(module, "geo", "Building weights from a map")


def read_map(path: str, layer: str | None, name: str) -> pd.DataFrame:
    geopandas = geo_library("geopandas")
    with reading(name), warnings.catch_warnings(action="ignore"):
        layers = list(geopandas.list_layers(path).dropna()["name"])
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise InputError(f"{name} has the layers {examples(layers)}. Choose one with --weights-layer.")
        return geopandas.read_file(path, layer=layer or layers[0])


def build(frame: pd.DataFrame, options: WeightsOptions, name: str, numbers: Numbers) -> Links:
    """Links among the units of a map or a table. A unit may fill many rows, as in a panel, if it keeps its place."""
    if sum(builder in options for builder in BUILDERS) != 1:
        raise InputError(
            f"To build weights from {name}, give one of --contiguity rook|queen, --nearest K and --distance-band D."
        )
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    header = list(as_ids(frame.columns.to_flat_index()))
    codes, ids = _unit_codes(frame, header, options, name)
    if "contiguity" in options:
        return _contiguity(frame, codes, ids, options["contiguity"], name)
    points, spherical = _points(frame, header, options, name, numbers)
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(f"{name} has no coordinates for {examples(ids[np.unique(codes[bad])])}. Fill them in.")
    if spherical and (bad := (np.abs(points) > (360, 90)).any(axis=1)).any():
        raise InputError(
            f"{name} puts {examples(ids[codes[bad][:1]])} at longitude {points[bad][0, 0]:g}, latitude "
            f"{points[bad][0, 1]:g}. --lonlat takes degrees, longitude first; use --coordinates for projected ones."
        )
    located = np.empty((len(ids), 2))
    located[codes] = points
    if (bad := (located[codes] != points).any(axis=1)).any():
        raise InputError(f"{name} gives {examples(ids[np.unique(codes[bad])])} more than one place. Give each one.")
    places = Places(located, ids, spherical)
    links = nearest(places, options["nearest"]) if "nearest" in options else within(places, options["distance_band"])
    return links if options.get("weights_values") in ("given", "inverse") else replace(links, values=None)


def _unit_codes(frame: pd.DataFrame, header: list[str], options: WeightsOptions, name: str) -> tuple[Array, Array]:
    """Each row's unit and the ids, ascending so that no tie in distance is settled by the order of a file."""
    column = options.get("weights_id") or dict(options).get("unit") or ("unit" if "unit" in header else None)
    if column is None:
        raise InputError(f"Name the column of {name} that holds the unit ids with --weights-id.")
    if column in frame.index.names and column not in header:
        values = frame.index.get_level_values(column)
    else:
        try:
            values = frame.iloc[:, column_place(header, str(column), name)]
        except InputError as error:
            raise InputError(f"{error} Name its column of unit ids with --weights-id.") from None
    (codes,), ids = encode(values)
    if ids.dtype == object and (ids == "").any():
        raise InputError(f"{name} has a row with no id in {column!r}. Give every row one.")
    order = ascending(ids)
    return np.argsort(order)[codes], ids[order]


def _points(
    frame: pd.DataFrame, header: list[str], options: WeightsOptions, name: str, numbers: Numbers
) -> tuple[Array, bool]:
    """Two coordinates for each row, and whether they are longitude and latitude."""
    given = [value for value in (options.get("coordinates"), options.get("lonlat")) if value is not None]
    if not given and is_a(frame, "geopandas", "GeoDataFrame"):
        shapely = geo_library("shapely")
        centres = shapely.centroid(np.asarray(frame.geometry))
        centres[shapely.is_empty(centres)] = None
        points = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
        if frame.crs is None and not (np.abs(points) > (360, 90)).any():
            raise InputError(
                f"{name} has no coordinate system, and its coordinates may or may not be degrees. Set one (a "
                "shapefile's .prj), or name its columns with --coordinates X,Y or --lonlat LONGITUDE,LATITUDE."
            )
        return points, frame.crs is not None and frame.crs.is_geographic
    columns = column_names(given[0]) if len(given) == 1 else []
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"Name two columns of {name}, with either --coordinates X,Y or --lonlat LONGITUDE,LATITUDE.")
    if "lonlat" in options and columns[0].casefold().startswith("lat"):
        raise InputError(f"--lonlat takes the longitude first: --lonlat {columns[1]},{columns[0]}")
    values = [frame.iloc[:, column_place(header, column, name)] for column in columns]
    points = np.column_stack([numbers.read(value, f"Column {value.name!r} of {name}") for value in values])
    return points, "lonlat" in options


def _contiguity(frame: pd.DataFrame, codes: Array, ids: Array, rule: str, name: str) -> Links:
    if not is_a(frame, "geopandas", "GeoDataFrame"):
        raise InputError(
            f"--contiguity needs polygons, and {name} has none. Give -w a shapefile, GeoPackage or GeoJSON."
        )
    shapely, graph = geo_library("shapely"), geo_library("libpysal.graph")
    shapes = np.asarray(frame.geometry)
    if (bad := (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)).any():
        raise InputError(
            f"{name} has no polygon for {examples(ids[np.unique(codes[bad])])}. For points, use --nearest."
        )
    distinct = ~pd.DataFrame({"unit": codes, "shape": shapely.to_wkb(shapes)}).duplicated().to_numpy()
    shapes, codes = shapes[distinct], codes[distinct]
    if len(codes) > len(ids):
        raise InputError(
            f"{name} has different polygons under one id: {examples(ids[np.bincount(codes) > 1])}. "
            "Dissolve the parts of each unit, or name another column with --weights-id."
        )
    shapes = shapes[np.argsort(codes)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        polygons = geo_library("geopandas").GeoSeries(shapes)
        shared = graph.Graph.build_contiguity(polygons, rook=rule == "rook").adjacency
    shared = shared[shared != 0].index
    sources, targets = (shared.get_level_values(end).to_numpy(np.int64) for end in (0, 1))
    left, right = _other_borders(shapes, sources * len(ids) + targets, rule)
    notes = [f"The weights were built by {rule} contiguity."]
    if len(left):
        notes.append(f"They link {counted(len(left) // 2, 'pair')} of polygons that overlap or meet between vertices.")
    return Links(len(ids), np.append(sources, left), np.append(targets, right), ids=ids, notes=tuple(notes))


def _other_borders(shapes: Array, known: Array, rule: str) -> tuple[Array, Array]:
    """Polygons that overlap, or meet without sharing vertices as bricks do. libpysal's fast rule misses them."""
    shapely = geo_library("shapely")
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


def dataset_places(dataset: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    """The ids and coordinates of an xarray Dataset's units."""
    unit = options.get("unit", "unit")
    names = column_names(options.get("coordinates") or options.get("lonlat") or ())
    for name in names:
        if name not in dataset.variables or dataset[name].dims != (unit,):
            raise InputError(f"The Dataset has no variable {name!r} with {unit!r} as its only dimension.")
    ids = {options.get("weights_id", unit): dataset[unit].to_numpy()} if names else {}
    return pd.DataFrame(ids | {name: dataset[name].to_numpy() for name in names})
