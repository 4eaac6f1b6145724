"""The steps that loading, ingest and inspection share: open the data, join the weights, and deal with absent rows."""

import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.join.from_dataset import dataset_source, is_dataset
from panelpipe.io.join.from_store import store_source
from panelpipe.io.join.from_table import table_source
from panelpipe.io.join.gaps import KEEP, absent_rows, balance
from panelpipe.io.join.joined import Joined, described, given_weights, join
from panelpipe.io.join.source import Source
from panelpipe.io.options import InputOptions, located
from panelpipe.io.store.reader import Store


def prepare(
    data: Any, weights: Any, asked: Collection[str] | None, options: InputOptions, advice: str = KEEP
) -> Joined:
    """`asked` of None takes every column, as ingest does."""
    joined = join(open_source(data, asked, options), given_weights(weights, options), options)
    return balance(joined, absent_rows, advice)


def open_source(data: Any, asked: Collection[str] | None, options: InputOptions) -> Source:
    data = located(data, options)
    if store := Store.at(data):
        return store_source(store, asked, options)
    if is_dataset(data):
        source = dataset_source(data, asked, options)
    elif isinstance(data, str | os.PathLike | pd.DataFrame):
        source = table_source(data, asked, options)
    else:
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
        raise InputError(
            f"Data is a path, a pandas DataFrame or an xarray Dataset, not {kind}. Convert it to pandas, or if it is "
            "large, write it to Parquet and give that path."
        )
    return replace(source, provenance={"data": described(data)})
