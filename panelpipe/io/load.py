"""Turns whatever the user has into the panel that a test reads.

Data is opened as a `Source`, `Joined` to its weights, rid of gaps unless they may stay, and laid out in memory or in
a scratch store. A store that needs none of this is read where it lies.
"""

import shutil
import tempfile
import weakref
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from panelpipe.errors import InputError, redact
from panelpipe.interface.options import flag
from panelpipe.io.join.cells import Cells, inverse
from panelpipe.io.join.from_store import store_names
from panelpipe.io.join.gaps import GENERAL, KEEP, balance, missing_cells
from panelpipe.io.join.joined import Joined, given_weights
from panelpipe.io.join.prepare import prepare
from panelpipe.io.join.source import ColumnNames
from panelpipe.io.options import InputOptions, check_options, located
from panelpipe.io.store.reader import Store
from panelpipe.io.store.writer import StoreWriter, count_missing
from panelpipe.panel.arrays import Array, Grid, MemoryGrid
from panelpipe.panel.ids import as_ids, as_integers, ascending, encode
from panelpipe.panel.panel import Grouping, Matrix, Panel, Variable
from panelpipe.panel.tiling import tile_shape
from panelpipe.runtime.resident import resident

_FOR_WEIGHTS_FILES = ("positions_from", "weights_values", "undirected", "edge_columns", "coordinates", "lonlat")


def load_panel(
    data: Any, weights: Any, columns: Collection[str], options: InputOptions, *, keeps_gaps: bool = False
) -> Panel:
    """The `columns` of a table, store, DataFrame or Dataset, joined to the weights.

    No cell is missing unless the caller `keeps_gaps`. Gaps then stay, if neither the user nor the store says otherwise.
    """
    options = check_options(options)
    store = Store.at(located(data, options))
    policy: Any = options.get("missing") or (store and store.manifest["missing"]) or "keep"
    options["missing"] = "stop" if policy == "keep" and not keeps_gaps else policy
    if store and _serves_as_it_is(store, names := store_names(store, columns, options), weights, options):
        panel = _panel(store, names, options, store)
        if span := options.get("periods"):
            return replace(panel.window(panel.calendar.between(span)), provenance={**panel.provenance, "periods": span})
        return panel
    advice = KEEP if keeps_gaps else GENERAL
    joined = prepare(store or data, weights, columns, options, advice)
    if store is None:
        # Most data has no missing cell and is then read just once. Otherwise the rest is done from this copy.
        ordered = _in_order(joined)
        panel = _lay_out(ordered, options)
        if joined.missing == "keep" or not any(variable.has_gaps for variable in panel.variables.values()):
            return panel
        grids = {joined.source.names.asked[key]: variable.values for key, variable in panel.variables.items()}
        cells = Cells.of_grids(grids, ordered.periods, ordered.units, panel.tile if panel.scratch else None)
        joined = replace(joined, source=replace(joined.source, cells=cells))
    return _lay_out(_in_order(balance(joined, missing_cells, advice)), options)


def _serves_as_it_is(store: Store, names: ColumnNames, weights: Any, options: InputOptions) -> bool:
    if given_weights(weights, options):
        return False
    if unused := [key for key in _FOR_WEIGHTS_FILES if options.get(key, False) is not False]:
        raise InputError(f"{flag(unused[0])} applies when weights are read. Give it to ingest, or give -w here too.")
    return (
        names.group == store.manifest["group"]
        and options.get("standardize") in (None, store.manifest["standardize"])
        and (options["missing"] == "keep" or not any(store.variable(name).has_gaps for name in names.variables))
    )


def _in_order(joined: Joined) -> Joined:
    """Moving data that is in memory would cost more than its smaller halos save."""
    return joined.in_order() if joined.source.cells.in_memory else joined.in_order().compacted()


def _lay_out(joined: Joined, options: InputOptions) -> Panel:
    source = joined.source
    if source.cells.in_memory:
        return _panel(joined, source.names, options, source.store)
    scratch = _Scratch()
    with StoreWriter(scratch.path, scratch=True) as writer:
        writer.publish(joined.write(writer))
    return replace(_panel(Store.open(scratch.path), source.names, options, source.store), scratch=scratch)


def _panel(held: Store | Joined, names: ColumnNames, options: InputOptions, origin: Store | None) -> Panel:
    """Its variables are keyed as the caller spelt them. `origin` is the store that the user named, if any."""
    if isinstance(held, Store):
        held.check_if_small()
        calendar, n_units, tile, groups = held.periods, held.n_units, held.tile, held.groups()
        variables = {name: held.variable(name) for name in names.variables}
        n_missing = {name: held.manifest["variables"][name]["n_missing"] for name in variables}
        weights = {role: held.matrix(role) for role in held.manifest["weights"]}
        read_ids: Any = held.array(held.manifest["unit_ids"]).entries
        notes, provenance, places = held.notes(), held.provenance(), held.places()
    else:
        calendar, n_units, groups = held.source.periods.take(held.periods), len(held.units), held.groups
        tile, scaled = tile_shape(len(calendar), n_units), held.standardized()
        arrays, levels = held.arrays(), held.source.levels
        n_missing = {name: count_missing(values) for name, values in arrays.items()}
        variables = {name: Variable(_held(arrays[name], tile), levels[name], bool(n_missing[name])) for name in arrays}
        weights = {role: Matrix.of(own.matrix) for role, own in scaled.items()}
        read_ids = partial(as_ids, held.ids)
        notes = held.notes + [note for own in scaled.values() for note in (*own.notes, *own.island_notes)]
        provenance, places = held.provenance | held.settings, held.places
    shape, grouping = (len(calendar), n_units), None
    if absent := [f"{count:,} in {name}" for name, count in n_missing.items() if count]:
        counts = f"of {len(calendar) * n_units:,} in each variable: {', '.join(absent)}"
        notes = [*notes, f"Some cells are absent ({counts}). Every usable cell is kept."]
    for name, variable in variables.items():
        if variable.has_gaps and variable.levels is None:
            finite = _Finite(variable.values)
            variables[name] = replace(
                variable, values=finite if isinstance(held, Store) else _held(finite.read(), tile)
            )
    if names.time in names.asked.values():
        variables[str(names.time)] = _period_variable(calendar.labels, shape)
    if names.unit in names.asked.values():
        variables[str(names.unit)] = _id_variable(read_ids(), shape)
    if groups is not None and names.group is not None:
        provenance["group"] = options.get("group", names.group)
        variables[names.group] = _text_variable(groups, shape)
        grouping = Grouping(provenance["group"], variables[names.group].values.read()[0])
    return Panel(
        n_periods=len(calendar),
        n_units=n_units,
        variables={asked: variables[name] for asked, name in names.asked.items()},
        weights=weights,
        tile=tile,
        read_unit_ids=read_ids,
        calendar=calendar,
        groups=grouping,
        places=places,
        notes=tuple(notes),
        provenance=provenance | ({"store": redact(origin.location)} if origin else {}),
    )


def _held(values: Array, tile: tuple[int, int]) -> MemoryGrid:
    return MemoryGrid(resident(values, tile[1]))


def _period_variable(labels: tuple[str, ...], shape: tuple[int, int]) -> Variable:
    try:
        return Variable(_Repeated(np.array(labels, dtype=np.float64)[:, None], shape))
    except ValueError:
        return Variable(_Repeated(np.arange(len(labels), dtype=np.int32)[:, None], shape), labels)


def _id_variable(ids: Array, shape: tuple[int, int]) -> Variable:
    numbers = as_integers(ids)
    return _text_variable(ids, shape) if numbers is None else Variable(_Repeated(numbers[None, :] * 1.0, shape))


def _text_variable(text: Array, shape: tuple[int, int]) -> Variable:
    (codes,), distinct = encode(text)
    order = ascending(distinct)
    return Variable(_Repeated(inverse(order, len(order))[codes][None, :], shape), tuple(as_ids(distinct[order])))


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


@dataclass(frozen=True, eq=False)
class _Finite:
    """Reads an infinite value as NaN, so that an absent cell has one mark."""

    values: Grid

    def cut(self, periods: slice, units: slice) -> Self:
        return type(self)(self.values.cut(periods, units))

    def read(self) -> Array:
        cells = self.values.read()
        return np.where(infinite, np.nan, cells) if (infinite := np.isinf(cells)).any() else cells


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
