"""Weights built from polygons or coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.errors import InputError, counted
from panelpipe.io.weights import geometry
from panelpipe.io.weights.edge_lists import column_place
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.neighbours import distance_links
from panelpipe.io.weights.objects import is_a
from panelpipe.io.weights.options import BUILDERS, column_names
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, ascending, encode, examples
from panelpipe.panel.places import Places


def build(frame: pd.DataFrame, source: WeightsSource) -> Links:
    """Links among the units of a map or a table. A unit may fill many rows, as in a panel, if it keeps its place."""
    if sum(builder in source.options for builder in BUILDERS) != 1:
        raise InputError(
            f"To build weights from {source}, give one of --contiguity rook|queen, --nearest K and --distance-band D."
        )
    if not len(frame):
        raise InputError(f"{source} has no rows.")
    header = list(as_ids(frame.columns.to_flat_index()))
    units = _unit_column(frame, header, source)
    is_map = is_a(frame, "geopandas", "GeoDataFrame")
    if "contiguity" in source.options:
        if not is_map:
            raise InputError(f"--contiguity needs polygons, and {source} has none. Give -w a map, such as a shapefile.")
        kept, codes, ids = _placed_units(units, _has_shape(frame), "shape", source)
        return _contiguity(frame.geometry[kept], codes, ids, source)
    if is_map and not {"coordinates", "lonlat"} & set(source.options):
        kept, codes, ids = _placed_units(units, _has_shape(frame), "shape", source)
        points, spherical = geometry.centroids(frame.geometry[kept], source)
    else:
        points, spherical = _points(frame, header, source)
        kept, codes, ids = _placed_units(units, np.isfinite(points.sum(axis=1)), "coordinates", source)
        points = points[kept]
    if spherical and (bad := (np.abs(points) > (360, 90)).any(axis=1)).any():
        raise InputError(
            f"{source} puts {examples(ids[codes[bad][:1]])} at longitude {points[bad][0, 0]:g}, latitude "
            f"{points[bad][0, 1]:g}. --lonlat takes degrees, longitude first; use --coordinates for projected ones."
        )
    located = np.empty((len(ids), 2))
    located[codes] = points
    if (bad := (located[codes] != points).any(axis=1)).any():
        raise InputError(f"{source} gives {examples(ids[np.unique(codes[bad])])} more than one place. Give each one.")
    return replace(distance_links(located, ids, spherical, source), places=Places.of(located, spherical))


def _unit_column(frame: pd.DataFrame, header: list[str], source: WeightsSource) -> Any:
    column = source.option("weights_id") or dict(source.options).get("unit") or ("unit" if "unit" in header else None)
    if column is None:
        raise InputError(f"Name the column of {source} that holds the unit ids with --weights-id.")
    if column in frame.index.names and column not in header:
        return frame.index.get_level_values(column)
    try:
        return frame.iloc[:, column_place(header, str(column), source.name)]
    except InputError as error:
        raise InputError(f"{error} Name its column of unit ids with --weights-id.") from None


def _has_shape(frame: Any) -> Array:
    return ~(frame.geometry.isna() | frame.geometry.is_empty).to_numpy()


def _placed_units(units: Any, placed: Array, what: str, source: WeightsSource) -> tuple[Array, Array, Array]:
    """The rows with an id and a place, their units, and the ids, ascending so that a file's order settles no tie.

    A unit without a shape is left out unasked, since the join then stops if the data has it.
    """
    (codes,), ids = encode(units)
    kept = placed & ~(ids == "")[codes] if ids.dtype == object else placed
    may_drop = source.options.get("unmatched") == "drop"
    if (unnamed := (placed & ~kept).sum()) and not may_drop:
        raise InputError(f"{source} has a row with no id in {units.name!r}. Give it one, or use --unmatched drop.")
    if not kept.any():
        raise InputError(f"{source} has no row with both an id and {what}.")
    if len(lost := ids[np.setdiff1d(codes[~placed], codes[kept])]):
        if what != "shape" and not may_drop:
            raise InputError(f"{source} has no {what} for {examples(lost)}. Fill them in, or use --unmatched drop.")
        source.notes.append(f"Left out {counted(len(lost), 'unit')} of {source} with no {what} ({examples(lost)}).")
    if unnamed:
        source.notes.append(f"Left out {counted(unnamed, 'row')} of {source} with no id.")
    if not kept.all():
        (codes,), ids = encode(units[kept])
    order = ascending(ids)
    return kept, np.argsort(order)[codes], ids[order]


def _points(frame: pd.DataFrame, header: list[str], source: WeightsSource) -> tuple[Array, bool]:
    """Two coordinates for each row, and whether they are longitude and latitude."""
    given = [value for value in (source.option("coordinates"), source.option("lonlat")) if value is not None]
    columns = column_names(given[0]) if len(given) == 1 else []
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"Name two columns of {source}, with either --coordinates X,Y or --lonlat LONGITUDE,LATITUDE.")
    if "lonlat" in source.options and columns[0].casefold().startswith("lat"):
        raise InputError(f"--lonlat takes the longitude first: --lonlat {','.join(columns[::-1])!r}")
    values = [frame.iloc[:, column_place(header, column, source.name)] for column in columns]
    points = np.column_stack([source.numbers(value, f"Column {value.name!r} of {source}") for value in values])
    return points, "lonlat" in source.options


def _contiguity(shapes: Any, codes: Array, ids: Array, source: WeightsSource) -> Links:
    distinct = ~pd.DataFrame({"unit": codes, "shape": shapes.to_wkb().to_numpy()}).duplicated().to_numpy()
    shapes, codes = shapes[distinct], codes[distinct]
    if len(codes) > len(ids):
        raise InputError(
            f"{source} has different polygons under one id: {examples(ids[np.bincount(codes) > 1])}. "
            "Dissolve the parts of each unit, or name another column with --weights-id."
        )
    return geometry.contiguity(shapes.iloc[np.argsort(codes)], ids, source)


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
