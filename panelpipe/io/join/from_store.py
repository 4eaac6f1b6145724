"""A store as a source, for when other weights, other groups or missing cells call for other units or another order."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.interface.options import flag
from panelpipe.io.join.cells import Cells
from panelpipe.io.join.source import ColumnNames, Source, fits_memory, unit_groups
from panelpipe.io.options import InputOptions
from panelpipe.io.store.reader import Store
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.table import find_column, folded
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import compact
from panelpipe.panel.tiling import blocks

_FOR_TABLES = (*TableOptions.__annotations__, "date_order", "wide", "categorical")
_ALSO_FOR_WEIGHTS = ("encoding", "decimal")
_NO_ORDER = "When it was made, units were dropped or their order was in doubt. Give the weights to ingest."


def store_names(store: Store, asked: Collection[str] | None, options: InputOptions) -> ColumnNames:
    manifest, where = store.manifest, f"The store {store.location}"
    for key in ("unit", "time"):
        if key in options and folded(options.get(key, "")) not in (key, folded(manifest[key] or "")):
            made = f"{flag(key)} {manifest[key]!r}" if manifest[key] else f"no {flag(key)}"
            raise InputError(f"{where} was made with {made}. Leave out {flag(key)}, or ingest the data again.")
    if unused := [key for key in _FOR_TABLES if key in options and key not in _ALSO_FOR_WEIGHTS]:
        raise InputError(f"{flag(unused[0])} applies when a table is read. Give it to ingest, and not with a store.")
    keys = (manifest["unit"], manifest["time"], manifest["group"])
    columns = dict.fromkeys([*filter(None, keys), *manifest["variables"], *manifest["refused"]])
    # In xarray the store's dimensions are "unit" and "time", so a formula may call them that too.
    aliases = {
        key: manifest[key] for key in ("unit", "time") if key in (asked or ()) and key not in columns and manifest[key]
    }
    own = None if asked is None else [name for name in asked if name not in aliases]
    names = ColumnNames.find((*keys[:2], options.get("group", keys[2])), own, columns, where)
    for name in (*names.asked.values(), names.group) if asked is not None else ():
        if name in manifest["refused"]:
            raise InputError(f"{name!r} was left out of the store {store.location}. {manifest['refused'][name]}")
    if names.group != keys[2] and keys[2] in names.asked.values() and asked is not None:
        raise InputError(f"{where} keeps {keys[2]!r} as its group. Ingest the data again with the other --group.")
    kept = {name: column for name, column in names.asked.items() if column not in manifest["refused"]}
    kept = {name: column for name, column in kept.items() if column != keys[2] or column == names.group}
    return ColumnNames(names.unit, names.time, names.group, kept | aliases)


def store_source(store: Store, asked: Collection[str] | None, options: InputOptions) -> Source:
    """Its units are in the order of the user's file."""
    names, manifest = store_names(store, asked, options), store.manifest
    first_seen, periods = manifest["first_seen"], store.periods
    unit_of = np.arange(store.n_units) if first_seen is None else store.array(first_seen).entries()
    order = np.argsort(unit_of)
    ids = store.unit_ids()[order]
    variables = {name: store.variable(name) for name in names.variables}
    grids = {name: variable.values for name, variable in variables.items()}
    tile = None if fits_memory(len(periods) * store.n_units, len(grids)) else store.tile
    cells = Cells.of_grids(grids, np.arange(len(periods)), unit_of, tile)
    groups = store.groups() if names.group == manifest["group"] else _groups(store, str(names.group))
    return Source(
        name=f"The store {store.location}",
        names=names,
        ids=held if isinstance(held := compact(ids), np.ndarray) else ids,
        periods=periods,
        levels={name: variable.levels for name, variable in variables.items()},
        cells=replace(cells, n_missing={name: manifest["variables"][name]["n_missing"] for name in grids}),
        locations=partial(_locations, store),
        groups=None if groups is None else groups[order],
        order_doubt=_NO_ORDER if first_seen is None else None,
        notes=manifest["notes"],
        refused=manifest["refused"],
        provenance=store.origins,
        store=store,
    )


def _groups(store: Store, name: str) -> Array:
    if name not in store.manifest["variables"]:
        raise InputError(f"--group names {name!r}, which is the unit or the period. Name another column.")
    variable, ids, groups = store.variable(name), store.unit_ids(), []
    for units in blocks(store.n_units, store.tile[1]):
        values = variable.values.cut(slice(0, len(store.periods)), units).read()
        values = values if variable.levels is None else np.array([*variable.levels, ""], dtype=object)[values]
        groups.append(unit_groups(values, ids[units], name))
    return np.concatenate(groups)


def _locations(store: Store, coordinates: list[str]) -> Any:
    if not coordinates:
        raise InputError("A store holds no shapes. Give the map with -w, or name --coordinates or --lonlat.")
    names = [find_column(name, store.manifest["variables"], f"The store {store.location}") for name in coordinates]
    if text := [name for name in names if store.variable(name).levels is not None]:
        raise InputError(f"{text[0]!r} holds text, not coordinates.")
    ids, frames = store.unit_ids(), []
    for period in sorted({0, len(store.periods) - 1}):
        cut = (slice(period, period + 1), slice(0, store.n_units))
        columns = {name: store.variable(name).values.cut(*cut).read()[0] for name in names}
        frames.append(pd.DataFrame({store.manifest["unit"]: ids, **columns}))
    return pd.concat(frames, ignore_index=True).drop_duplicates()
