"""The steps that loading and ingest share: open the data, join the weights, and write a store."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.join.from_dataset import dataset_source, is_dataset
from panelpipe.io.join.from_store import store_names, store_source
from panelpipe.io.join.from_table import table_source
from panelpipe.io.join.missing import absent_rows, balance, missing_in_grids
from panelpipe.io.join.selection import Selection, arrange, given_weights, join
from panelpipe.io.join.source import Source
from panelpipe.io.options import InputOptions
from panelpipe.io.store.manifest import Manifest, is_store
from panelpipe.io.store.reader import Store
from panelpipe.io.store.writer import StoreWriter
from panelpipe.io.weights.order import take
from panelpipe.runtime import files


@dataclass(frozen=True, eq=False)
class Prepared:
    """A source, and the units and periods of it that have weights and rows."""

    source: Source
    selection: Selection
    standardize: str
    missing: str | None
    provenance: dict[str, Any]

    def about(self) -> dict[str, Any]:
        names = self.source.names
        return {"unit": names.unit, "time": names.time, "group": names.group, "standardize": self.standardize}

    def write(self, writer: StoreWriter, chunk: tuple[int, int] | None = None) -> Manifest:
        source = self.source
        selection, weights = arrange(source, self.selection, self.standardize)
        units, periods = selection.units, selection.periods
        target = writer.declare(len(periods), len(units), source.levels, chunk)
        return writer.describe(
            source.cells.write(target, units, periods),
            ids=source.ids[units],
            periods=source.periods.take(periods),
            weights=weights,
            groups=None if source.groups is None else source.groups[units],
            first_seen=units if source.first_seen and len(units) == len(source.ids) else None,
            missing=self.missing,
            notes=source.notes + selection.notes,
            refused=dict(source.refused),
            provenance=self.provenance,
            **self.about(),
        )


def names_store(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and is_store(files.address(data))


def prepare(data: Any, weights: Any, asked: Collection[str] | None, options: InputOptions) -> Prepared:
    """`asked` of None takes every column, as ingest does."""
    if names_store(data):
        return prepare_store(Store.open(data), weights, asked, options)
    source = open_source(data, asked, options)
    given = given_weights(weights, options)
    selection = join(source, given, options)
    selection = balance(source, selection, absent_rows(source, selection), options.get("missing"))
    provenance = {"data": _described(data), "weights": {role: _described(found) for role, found in given.items()}}
    return Prepared(source, selection, options.get("standardize", "row"), options.get("missing"), provenance)


def open_source(data: Any, asked: Collection[str] | None, options: InputOptions) -> Source:
    if is_dataset(data):
        return dataset_source(data, asked, options)
    if not (isinstance(data, str | os.PathLike | pd.DataFrame)):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
        raise InputError(
            f"Data is a path, a pandas DataFrame or an xarray Dataset, not {kind}. Convert it to pandas, or if it is "
            "large, write it to Parquet and give that path."
        )
    return table_source(data, asked, options)


def prepare_store(store: Store, weights: Any, asked: Collection[str] | None, options: InputOptions) -> Prepared:
    """Also balances the variables that are asked for, while they can still be scanned where they lie."""
    manifest = store.manifest
    source, unit_of = store_source(store, store_names(store, asked, options))
    given = given_weights(weights, options)
    stored = {
        role: (take(store.raw_matrix(role), unit_of.argsort()), entry["notes"])
        for role, entry in manifest["weights"].items()
        if role not in given
    }
    selection, how = join(source, given, options, stored), options.get("missing", manifest["missing"])
    holed = {name: store.variable(name).values for name in source.levels if manifest["variables"][name]["n_missing"]}
    if holed and asked is not None and not source.cells.in_memory:
        selection = balance(source, selection, missing_in_grids(source, selection, holed, store.tile, unit_of), how)
    described = manifest["provenance"].get("weights", {}) | {role: _described(found) for role, found in given.items()}
    provenance = manifest["provenance"] | {"weights": described}
    return Prepared(source, selection, options.get("standardize", manifest["standardize"]), how, provenance)


def _described(thing: Any) -> str:
    if thing is None:
        return "built from the data"
    return os.path.basename(files.address(thing)) if isinstance(thing, str | os.PathLike) else type(thing).__name__
