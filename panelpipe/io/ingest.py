"""Writes data and weights to a store."""

import os
from typing import Any, Unpack

from panelpipe.interface.public import public
from panelpipe.io.join.prepare import prepare
from panelpipe.io.options import InputOptions, check_options, located
from panelpipe.io.store.writer import StoreWriter


@public
def ingest(
    data: Any,
    store: str | os.PathLike[str],
    *,
    weights: Any = None,
    overwrite: bool = False,
    **options: Unpack[InputOptions],
) -> None:
    """Write every column of the data, joined to the weights by id, to a Zarr store that any test can read.

    Missing cells are kept, for each test to deal with in the columns that it uses. A unit with no row for some period
    needs `missing`, such as "keep".

    Parameters
    ----------
    data : path, DataFrame or xarray.Dataset
        A table, a folder or pattern of tables, a NetCDF file or a Zarr. A path may be a URL.
    store : path
        Where to write: a local path or an fsspec URL.

    Returns
    -------
    None
        Pass the store's path as the data of a test. It knows its units, periods and weights.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> pp.ingest(DATA, "states.zarr", weights=WEIGHTS, unit="state", time="year")
    >>> pp.dynamic_tests(FORMULA, "states.zarr").to_dict()["n_units"]
    48
    """
    checked = check_options(options)
    with StoreWriter(located(store, checked), overwrite=overwrite) as writer:
        writer.publish(prepare(data, weights, None, checked).in_order().compacted().write(writer))
