"""Turns whatever the user has into the panel that a test reads."""

import shutil
import tempfile
import weakref
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.join.from_store import store_names
from panelpipe.io.join.missing import balance, missing_in_arrays
from panelpipe.io.join.prepare import Prepared, names_store, prepare, prepare_store
from panelpipe.io.join.selection import arrange, given_weights
from panelpipe.io.join.source import Names, inverse
from panelpipe.io.options import InputOptions, check_options, flag
from panelpipe.io.store.reader import Store
from panelpipe.io.store.writer import StoreWriter
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.ids import as_ids, as_integers, ascending, encode
from panelpipe.panel.panel import Grouping, Matrix, Panel, Variable
from panelpipe.panel.tiling import tile_shape

_FOR_WEIGHTS_FILES = ("positions_from", "weights_values", "undirected", "edge_columns", "coordinates", "lonlat")


def load_panel(data: Any, weights: Any, columns: Collection[str], options: InputOptions) -> Panel:
    """The `columns` of a table, store, DataFrame or Dataset, with no missing cell and joined to the weights."""
    options = check_options(options)
    if names_store(data):
        return _from_store(Store.open(data), weights, columns, options)
    return _finish(prepare(data, weights, columns, options), columns, options)


def _from_store(store: Store, weights: Any, columns: Collection[str], options: InputOptions) -> Panel:
    names, manifest = store_names(store, columns, options), store.manifest
    given = given_weights(weights, options)
    if not given and (unused := [key for key in _FOR_WEIGHTS_FILES if options.get(key, False) is not False]):
        raise InputError(f"{flag(unused[0])} applies when weights are read. Give it to ingest, or give -w here too.")
    as_stored = (
        not given
        and names.group == manifest["group"]
        and options.get("standardize", manifest["standardize"]) == manifest["standardize"]
        and not any(manifest["variables"][name]["n_missing"] for name in names.variables)
    )
    if as_stored:
        return _with_keys(store.panel(names.variables), names, store.groups(), options)
    panel = _finish(prepare_store(store, weights, columns, options), columns, options)
    return replace(panel, provenance={**panel.provenance, "store": store.location})


def _finish(prepared: Prepared, columns: Collection[str], options: InputOptions) -> Panel:
    if prepared.source.cells.in_memory:
        return _in_memory(prepared, options)
    scratch = _Scratch()
    with StoreWriter(scratch.path) as writer:
        writer.publish(prepared.write(writer))
    settings: InputOptions = {"group": options["group"]} if "group" in options else {}
    try:
        panel = _from_store(Store.open(scratch.path), None, columns, settings)
    except InputError as error:
        raise InputError(str(error).replace(f"The store {scratch.path}", prepared.source.name)) from None
    provenance = {key: value for key, value in panel.provenance.items() if key != "store"}
    return replace(panel, scratch=panel.scratch or scratch, provenance=provenance)


def _in_memory(prepared: Prepared, options: InputOptions) -> Panel:
    source = prepared.source
    selection, weights = arrange(source, prepared.selection, prepared.standardize)
    arrays = source.cells.arrays(selection.units, selection.periods)
    if missing_in_arrays(source, selection, arrays):
        # Again in the source's order, so that the first cells listed are the first that the user will find.
        selection = prepared.selection
        holes = missing_in_arrays(source, selection, source.cells.arrays(selection.units, selection.periods))
        selection = balance(source, selection, holes, prepared.missing)
        selection, weights = arrange(source, selection, prepared.standardize)
        arrays = source.cells.arrays(selection.units, selection.periods)
    periods = source.periods.take(selection.periods)
    weights_notes = [note for found in weights.values() for note in (*found.notes, *found.island_notes)]
    panel = Panel(
        n_periods=len(periods),
        n_units=len(selection.units),
        variables={name: Variable(MemoryGrid(values), source.levels[name]) for name, values in arrays.items()},
        weights={role: Matrix.of(found.matrix) for role, found in weights.items()},
        tile=tile_shape(len(periods), len(selection.units)),
        read_unit_ids=partial(as_ids, source.ids[selection.units]),
        notes=(*source.notes, *selection.notes, *weights_notes),
        provenance=prepared.provenance | prepared.about(),
        calendar=periods,
    )
    return _with_keys(panel, source.names, None if source.groups is None else source.groups[selection.units], options)


def _with_keys(panel: Panel, names: Names, groups: Array | None, options: InputOptions) -> Panel:
    """Key the variables as the caller spelt them, and add the unit, period and group where they are wanted."""
    found, wanted = dict(panel.variables), dict(names.asked)
    if names.time in wanted.values():
        found[str(names.time)] = _period_variable(panel)
    if names.unit in wanted.values():
        ids = panel.read_unit_ids()
        numbers = as_integers(ids)
        found[str(names.unit)] = _text_variable(ids, panel) if numbers is None else _by_unit(numbers * 1.0, None, panel)
    provenance = dict(panel.provenance)
    if groups is not None and names.group is not None:
        provenance["group"] = options.get("group", names.group)
        found[names.group] = _text_variable(groups, panel)
        panel = replace(panel, groups=Grouping(provenance["group"], found[names.group].values.read()[0]))
    return replace(panel, variables={asked: found[name] for asked, name in wanted.items()}, provenance=provenance)


def _period_variable(panel: Panel) -> Variable:
    shape = (panel.n_periods, panel.n_units)
    try:
        return Variable(_Repeated(np.array(panel.periods, dtype=np.float64)[:, None], shape))
    except ValueError:
        return Variable(_Repeated(np.arange(panel.n_periods, dtype=np.int32)[:, None], shape), panel.periods)


def _text_variable(text: Array, panel: Panel) -> Variable:
    (codes,), distinct = encode(text)
    order = ascending(distinct)
    return _by_unit(inverse(order, len(order))[codes].astype(np.int32), tuple(as_ids(distinct[order])), panel)


def _by_unit(values: Array, levels: tuple[str, ...] | None, panel: Panel) -> Variable:
    return Variable(_Repeated(values[None, :], (panel.n_periods, panel.n_units)), levels)


@dataclass(frozen=True, eq=False)
class _Repeated:
    """One row or one column, standing for a grid without being copied into one."""

    values: Array
    shape: tuple[int, int]

    def cut(self, periods: slice, units: slice) -> Self:
        part = self.read()[periods, units]
        return type(self)(part[: len(self.values), : self.values.shape[1]], part.shape)

    def read(self) -> Array:
        return np.broadcast_to(self.values, self.shape)


class _Scratch:
    """A folder in Dask's temporary-directory that lasts as long as this object."""

    def __init__(self) -> None:
        import dask

        parent = dask.config.get("temporary-directory", None)
        try:
            self.path = tempfile.mkdtemp(prefix="panelpipe-", dir=parent)
        except OSError as error:
            raise InputError(
                f"Cannot make a scratch store ({error}). Set DASK_TEMPORARY_DIRECTORY to a folder."
            ) from None
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
