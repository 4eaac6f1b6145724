"""An xarray Dataset, a NetCDF file or a Zarr that is not one of our stores, as a source."""

import os
import sys
import warnings
from collections.abc import Collection
from contextlib import nullcontext
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.join.cells import READING, Block, Cells
from panelpipe.io.join.from_table import table_source
from panelpipe.io.join.lattice import Lattice
from panelpipe.io.join.source import ColumnNames, Source, fits_memory, readable, unit_groups
from panelpipe.io.options import InputOptions
from panelpipe.io.tables.columns import ColumnEvidence, Reading, as_text, decide, examine
from panelpipe.io.tables.typed import to_arrow
from panelpipe.io.weights.limits import check_units
from panelpipe.io.weights.links import distinct_ids
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.periods import Periods, check_count, parse_periods
from panelpipe.panel.tiling import blocks, tile_shape
from panelpipe.runtime import files, storage
from panelpipe.runtime.execution import compute
from panelpipe.runtime.graph import blocks_of

VARIABLES_IN_A_TILE = 8


def is_dataset(data: Any) -> bool:
    if "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].Dataset):
        return True
    return isinstance(data, str | os.PathLike) and _engine(files.address(data)) is not None


def dataset_source(data: Any, asked: Collection[str] | None, options: InputOptions) -> Source:
    if isinstance(data, str | os.PathLike):
        name = files.name(data)
        with files.reading(name):
            dataset, notes = _open(url := files.address(data), name, asked)
            # HDF5 answers from a file that is still open, even once it is replaced. A later read opens it again.
            with nullcontext() if files.is_remote(url) else dataset:
                return _source(dataset, name, notes, asked, options)
    return _source(data, "The Dataset", [], asked, options)


def _engine(url: str) -> str | None:
    if files.suffix(url) in (".nc", ".nc4", ".cdf", ".netcdf"):
        return "netcdf"
    if files.is_remote_table(url):
        return None
    with files.reporting("read", url):
        return "zarr" if any(storage.exists(f"{url}/{key}") for key in ("zarr.json", ".zgroup")) else None


def _open(url: str, name: str, asked: Collection[str] | None) -> tuple[Any, list[str]]:
    import xarray

    with warnings.catch_warnings(action="ignore"):
        if _engine(url) == "zarr":
            notes = _check_zarr(url, name, asked)
            return xarray.open_zarr(
                files.without_options(url), consolidated=False, chunks={}, storage_options=files.options_of(url) or None
            ), notes
        with files.open_file(files.expand(url)[0]) as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        if engine == "h5netcdf":
            files.require("h5netcdf", "netcdf", "Reading NetCDF 4")
        system, path = files.filesystem(url)
        return xarray.open_dataset(system.open(path) if files.is_remote(url) else url, engine=engine, chunks={}), []


def _check_zarr(url: str, name: str, asked: Collection[str] | None) -> list[str]:
    """Zarr leaves out a chunk that holds only the fill value, so a lost chunk cannot be told from one of those."""
    import zarr

    plain, options = files.without_options(url), files.options_of(url) or None
    arrays = dict(zarr.open_group(plain, mode="r", use_consolidated=False, storage_options=options).arrays())
    check_units(max((length for array in arrays.values() for length in array.shape), default=0), name)
    wanted = None if asked is None else {column.casefold() for column in asked}
    return [
        f"{array.nchunks - stored} chunk(s) of {key!r} are not in {name} and were read as {array.fill_value}. "
        "That is right unless they were lost."
        for key, array in sorted(arrays.items())
        if (wanted is None or key.casefold() in wanted)
        and array.fill_value == array.fill_value
        and (stored := array.nchunks_initialized) < array.nchunks
    ]


def _source(dataset: Any, name: str, notes: list[str], asked: Collection[str] | None, options: InputOptions) -> Source:
    lattice = None if "unit" in options else Lattice.find(dataset, asked, options)
    if lattice:
        dataset, notes = lattice.cells, [*notes, lattice.note]
    everything = {str(key): key for key in (*dataset.variables, *dataset.dims)}
    unit = options.get("unit", "unit")
    if "unit" not in options and unit not in everything:
        raise InputError(f"Name the units' dimension with --unit. {name} has: {', '.join(map(str, dataset.dims))}.")
    time = options.get("time", "time" if "time" in dataset.dims else None)
    names = ColumnNames.find((unit, time, options.get("group")), asked, everything, name)
    dims = [_dimension(dataset, everything.get(key or ""), name) for key in (names.time, names.unit)]
    if dims[0] == dims[1]:
        return table_source(dataset.to_dataframe().reset_index(), asked, options)
    if not all(dataset.sizes[dim] for dim in dims if dim):
        raise InputError(f"{name} has no units or no periods.")
    check_units(dataset.sizes[dims[1]], name)
    check_count(dataset.sizes.get(dims[0], 1))
    if names.unit not in dataset.variables:
        notes = [*notes, f"{name} has no coordinate for {names.unit!r}, so its units are numbered from 0."]
    ids = _ids(dataset[names.unit].values, name)
    periods, period_of = _periods(dataset, names.time, options)
    refused: dict[str, str] | None = {} if asked is None else None
    grids = readable(names.variables, lambda key: _grid(dataset[everything[key]].variable, key, dims), refused)
    cells, readings = _cells(grids, period_of, len(ids), options, refused)
    groups = None if names.group is None else _grid(dataset[names.group].variable, names.group, dims)
    return Source(
        name=name,
        names=names,
        ids=ids,
        periods=periods,
        levels={key: reading.levels for key, reading in readings.items()},
        cells=cells,
        groups=None if groups is None else unit_groups(np.asarray(groups), ids, str(names.group)),
        ordered=True,
        locations=lambda _: lattice.weights(rule) if lattice and (rule := options.get("contiguity")) else dataset,
        notes=notes,
        refused=refused or {},
    )


def _dimension(dataset: Any, key: Any, name: str) -> Any:
    if key is None or key in dataset.dims:
        return key
    if dataset[key].ndim != 1:
        raise InputError(f"{key!r} in {name} has {dataset[key].ndim} dimensions. Units and periods each take one.")
    return dataset[key].dims[0]


def _ids(values: Array, name: str) -> Array:
    if values.dtype.kind == "i" and (values[1:] > values[:-1]).all():
        return values.astype(np.int64, copy=False)
    return distinct_ids(values, name)


def _periods(dataset: Any, time: str | None, options: InputOptions) -> tuple[Periods, Array]:
    if time is None:
        return Periods.counting(1), np.zeros(1, np.intp)
    labels = as_text(to_arrow(dataset[time].values)).fill_null("").to_pylist()
    periods, places = parse_periods(labels, time, options.get("date_order"))
    if len(periods) < len(labels):
        raise InputError(f"{time!r} holds the period {periods.labels[np.bincount(places).argmax()]} twice. Keep one.")
    return periods, places


def _grid(variable: Any, key: str, dims: list[Any]) -> Any:
    """The variable's NumPy or Dask array by (time, unit), with length 1 along a dimension that it lacks."""
    variable = variable.squeeze([dim for dim in variable.dims if dim not in dims and variable.sizes[dim] == 1])
    if others := [str(dim) for dim in variable.dims if dim not in dims]:
        raise InputError(f"{key!r} also varies along {others[0]!r}. Select one value of it, or name it with --time.")
    if variable.dtype.kind == "c":
        raise InputError(f"{key!r} holds complex numbers. Variables must be real.")
    values = variable.transpose(*(dim for dim in dims if dim in variable.dims)).data
    values = values if hasattr(values, "dask") else np.asarray(values)
    return values[tuple(slice(None) if dim in variable.dims else None for dim in dims)]


def _cells(
    grids: dict[str, Any], period_of: Array, n_units: int, options: InputOptions, refused: dict[str, str] | None
) -> tuple[Cells, dict[str, Reading]]:
    shape = (len(period_of), n_units)
    lazy = {key: values for key, values in grids.items() if hasattr(values, "dask")}
    if lazy and fits_memory(shape[0] * shape[1], len(lazy)):
        grids, lazy = grids | compute(lazy, label="Reading")[0], {}
    height, width = tile_shape(*shape)
    width = max(width // -(-max(len(grids), 1) // VARIABLES_IN_A_TILE), 1)
    if lazy:
        import dask.array

        grids = {key: dask.array.asarray(values).rechunk((height, width)) for key, values in grids.items()}

    def reading(key: str) -> Reading:
        evidence = _evidence(grids[key], options.get("na_values", ()), key in options.get("categorical", ()))
        return decide(evidence, key, options, None)

    readings = readable(grids, reading, refused)
    if not lazy:
        whole = _block(slice(0, shape[0]), slice(0, n_units), readings, [grids[key] for key in readings])
        return Cells([whole], period_of, np.arange(n_units), in_memory=True), readings
    chunked, pieces = [(blocks_of(grids[key]), grids[key].numblocks) for key in readings], []
    for row, periods in enumerate(blocks(shape[0], height)):
        for column, units in enumerate(blocks(n_units, width)):
            arrays = [chunks[row % n_down, column % n_across] for chunks, (n_down, n_across) in chunked]
            pieces.append(READING.task(_block, periods, units, readings, arrays))
    return Cells(pieces, period_of, np.arange(n_units), in_memory=False), readings


def _block(periods: slice, units: slice, readings: dict[str, Reading], arrays: list[Array]) -> Block:
    shape = (periods.stop - periods.start, units.stop - units.start)
    values = (np.broadcast_to(array, shape) for array in map(_convert, readings.values(), arrays))
    return Block(periods, units, dict(zip(readings, map(MemoryGrid, values), strict=True)))


def _evidence(values: Any, na_values: Any, categorical: bool) -> ColumnEvidence:
    if values.dtype.kind in "biuf" and not categorical:
        return ColumnEvidence(n_numbers=1)
    if not hasattr(values, "dask"):
        return examine(to_arrow(values.ravel()), na_values, categorical=categorical)
    tasks = [READING.task(_evidence, block, na_values, categorical) for block in blocks_of(values).values()]
    return reduce(or_, READING.compute(*tasks, label="Reading text"))


def _convert(reading: Reading, values: Array) -> Array:
    if values.dtype.kind in "biuf" and reading == Reading():
        return values.astype(np.float64, copy=False)
    return reading.convert(to_arrow(values.ravel())).reshape(values.shape)
