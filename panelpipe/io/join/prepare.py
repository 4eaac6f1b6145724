"""The steps that loading, ingest and inspection share: open the data, join the weights, and deal with absent rows."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from panelpipe.io.join.frames import as_table
from panelpipe.io.join.from_dataset import dataset_source, is_dataset
from panelpipe.io.join.from_store import store_source
from panelpipe.io.join.from_table import table_source
from panelpipe.io.join.gaps import KEEP, absent_rows, balance, within
from panelpipe.io.join.joined import Joined, described, given_weights, join
from panelpipe.io.join.source import Source
from panelpipe.io.options import InputOptions, located
from panelpipe.io.store.reader import Store
from panelpipe.io.tables.text import doubting_encoding


def prepare(
    data: Any, weights: Any, asked: Collection[str] | None, options: InputOptions, advice: str = KEEP
) -> Joined:
    """`asked` of None takes every column, as ingest does."""
    source = open_source(data, asked, options)
    with doubting_encoding(source.notes):
        joined = join(source, given_weights(weights, options), options)
    joined = within(joined, options["periods"]) if "periods" in options else joined
    return balance(joined, absent_rows, advice)


def open_source(data: Any, asked: Collection[str] | None, options: InputOptions) -> Source:
    data = located(data, options)
    if store := Store.at(data):
        return store_source(store, asked, options)
    source = dataset_source(data, asked, options) if is_dataset(data) else table_source(as_table(data), asked, options)
    return replace(source, provenance={"data": described(data)})
