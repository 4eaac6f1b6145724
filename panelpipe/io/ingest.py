"""Writes data and weights to a store."""

import os
from typing import Any, Unpack

from panelpipe.io.join.prepare import prepare
from panelpipe.io.options import InputOptions, check_options, located
from panelpipe.io.store.writer import StoreWriter


def ingest(
    data: Any,
    store: str | os.PathLike[str],
    *,
    weights: Any = None,
    overwrite: bool = False,
    **options: Unpack[InputOptions],
) -> None:
    """Write every column of `data`, joined to `weights` by id, to a Zarr store at a path or an fsspec URL.

    `data` is the path of a table, NetCDF file or Zarr, a DataFrame, or an `xarray.Dataset`. An existing store is
    replaced only with `overwrite`, and stays whole until the new one is complete. Missing cells are kept, for each test
    to deal with in the columns that it uses; a unit with no row for some period needs `missing`, such as "keep".
    """
    checked = check_options(options)
    with StoreWriter(located(store, checked), overwrite=overwrite) as writer:
        writer.publish(prepare(data, weights, None, checked).in_order().write(writer))
