"""The second pass over a table that is too large for memory, in which each task converts one part."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.io.join.cells import Placed, Placement
from panelpipe.io.join.source import ColumnNames
from panelpipe.io.join.survey import period_codes, unit_ids
from panelpipe.io.tables.columns import Reading
from panelpipe.io.tables.table import Part
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids


@dataclass(frozen=True, eq=False)
class TablePiece:
    part: Part
    names: ColumnNames
    readings: Mapping[str, Reading]
    period_of: Mapping[str, int]
    salt: str | None

    def place(self, names: Collection[str], places: Placement) -> Iterator[Placed]:
        for whole in self.part.batches([*filter(None, (self.names.unit, self.names.time)), *names]):
            ids, batch = unit_ids(whole, self.names)
            labels, codes = period_codes(batch, self.names, len(ids))
            down = [places.down[self.period_of[label]] if label in self.period_of else -1 for label in labels]
            values = {name: self.readings[name].convert(batch[name]) for name in names}
            yield np.array(down, np.int32)[codes], self._across(ids, places), values

    def _across(self, ids: Any, places: Placement) -> Array:
        if self.salt is None:
            return _look_up(ids.to_numpy(), places)
        coded = ids.dictionary_encode()
        return _look_up(_keys(coded.dictionary, self.salt), places)[coded.indices.to_numpy()]


def sorted_keys(ids: Array) -> tuple[Array, Array, str | None]:
    """A number for each id, ascending, the position of the id that has it, and the salt.

    Text is known by a 64-bit hash, under a salt with which no two ids collide. Tasks share these numbers as
    they are, whereas a pandas Index builds a hash table of all the units in each: for a million rows among 2.5 million
    units the two take the same time.
    """
    for salt in [f"{attempt:016}" for attempt in range(8)] if ids.dtype == object else [None]:
        keys = _keys(ids, salt)
        order = np.argsort(keys)
        if np.diff(keys[order]).all():
            break
    return keys[order], order, salt


def _look_up(keys: Array, places: Placement) -> Array:
    order = np.argsort(keys)  # searches in ascending order stay in the cache
    at = np.empty(len(keys), np.intp)
    at[order] = np.searchsorted(places.keys, keys[order]).clip(max=len(places.keys) - 1)
    return np.where(places.keys[at] == keys, places.across[at], -1)


def _keys(ids: Any, salt: str | None) -> Array:
    if salt is None:
        return np.asarray(ids, np.int64)
    return np.asarray(pd.util.hash_array(as_ids(ids), hash_key=salt, categorize=False)).view(np.int64)
