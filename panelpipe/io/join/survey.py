"""The first pass over a table: which units and periods it has, and what its columns hold."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.io.join.source import Names
from panelpipe.io.tables.columns import Evidence, as_text, examine
from panelpipe.io.tables.table import Batch
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, as_ids, compact
from panelpipe.panel.periods import check_count


@dataclass(frozen=True, eq=False)
class Tally:
    """Distinct ids in order of first appearance, as an Arrow array of integers or text, with their rows and groups."""

    ids: Any
    rows: Array
    groups: Any = None

    @classmethod
    def of(cls, ids: Any, groups: Any = None, rows: Array | None = None) -> tuple[Self, Array]:
        """The tally, and the place of each of `ids` in it."""
        if pa.types.is_integer(ids.type) and _ascends(ids.to_numpy()):
            return cls(ids, np.ones(len(ids), np.int64) if rows is None else rows, groups), np.arange(len(ids))
        distinct, codes = _factorize(ids)
        n_units = len(distinct)
        if groups is not None:
            first = np.empty(n_units, np.intp)
            first[codes[::-1]] = np.arange(len(codes))[::-1]
            if (moved := pc.index(pc.not_equal(groups, groups.take(first[codes])), True).as_py()) >= 0:
                raise InputError(
                    f"Unit {str(ids[moved])!r} is in two groups, {groups[first[codes[moved]]].as_py()!r} and "
                    f"{groups[moved].as_py()!r}. A unit has one group, and an id that no other group uses."
                )
            groups = groups.take(first)
        return cls(distinct, np.bincount(codes, rows, n_units).astype(np.int64), groups), codes

    @classmethod
    def merge(cls, tallies: Sequence[Self]) -> tuple[Self, list[Array]]:
        """The joint tally, and for each of `tallies` the places of its ids in that."""
        if len(tallies) == 1:
            return tallies[0], [np.arange(len(tallies[0].ids))]
        ids = [tally.ids for tally in tallies]
        if len({part.type for part in ids}) > 1:
            ids = [as_arrow(part) for part in ids]
        groups = None if tallies[0].groups is None else pa.concat_arrays([tally.groups for tally in tallies])
        merged, codes = cls.of(pa.concat_arrays(ids), groups, np.concatenate([tally.rows for tally in tallies]))
        return merged, np.split(codes, np.cumsum([len(part) for part in ids])[:-1])


def _ascends(numbers: Array) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all())


def _factorize(ids: Any) -> tuple[Any, Array]:
    """The distinct ids in order of first appearance, and each id's place among them."""
    numbers = ids.to_numpy() if pa.types.is_integer(ids.type) else None
    if numbers is None or (span := int(numbers.max()) - int(numbers.min()) + 1) > 8 * len(ids):
        coded = ids.dictionary_encode()
        return coded.dictionary, coded.indices.to_numpy()
    # Integers that lie close together index a plain array, which is several times faster than a large hash table.
    slots, rows = numbers - numbers.min(), np.arange(len(ids), dtype=np.min_scalar_type(len(ids)))
    first_rows = np.empty(span, rows.dtype)
    first_rows[slots[::-1]] = rows[::-1]
    first = first_rows[slots]
    is_new = first == rows
    return pa.array(numbers[is_new]), (np.cumsum(is_new) - 1)[first]


@dataclass(frozen=True, eq=False)
class Survey:
    units: Tally
    labels: list[str]
    """Of the periods, in order of first appearance."""
    evidence: dict[str, Evidence]


@dataclass(frozen=True, eq=False)
class Keyed:
    """A batch without its blank rows, with its units and periods coded."""

    batch: Batch
    units: Tally
    unit_codes: Array
    labels: list[str]
    period_codes: Array

    @classmethod
    def of(cls, batch: Batch, names: Names) -> Self:
        ids, batch = unit_ids(batch, names)
        groups = None if names.group is None else as_text(batch[names.group]).fill_null("")
        if groups is not None and (blank := pc.index(groups, "").as_py()) >= 0:
            raise InputError(f"Unit {str(ids[blank])!r} has no group in {names.group!r}. Give every unit one.")
        return cls(batch, *Tally.of(ids, groups), *period_codes(batch, names, len(ids)))

    def survey(self, variables: Sequence[str], na_values: Sequence[str], categorical: Collection[str]) -> Survey:
        evidence = {name: examine(self.batch[name], na_values, categorical=name in categorical) for name in variables}
        return Survey(self.units, self.labels, evidence)


def merge_surveys(surveys: Sequence[Survey | None]) -> Survey | None:
    found = [survey for survey in surveys if survey is not None]
    return merge_with_places(found)[0] if found else None


def merge_with_places(surveys: Sequence[Survey]) -> tuple[Survey, list[Array]]:
    units, places = Tally.merge([survey.units for survey in surveys])
    labels = list(dict.fromkeys(label for survey in surveys for label in survey.labels))
    check_count(len(labels))
    evidence = {name: reduce(or_, (survey.evidence[name] for survey in surveys)) for name in surveys[0].evidence}
    return Survey(units, labels, evidence), places


def unit_ids(batch: Batch, names: Names) -> tuple[Any, Batch]:
    """The id in each row, and the batch, both without the rows that are wholly blank."""
    cells = batch[str(names.unit)]
    if pa.types.is_integer(cells.type) and cells.type != pa.uint64() and not cells.null_count:
        return cells.cast(pa.int64()), batch
    ids = as_arrow(cells)
    blank = pc.equal(ids, "")
    if pc.any(blank).as_py():
        for name, column in batch.items():
            text = as_text(column.filter(blank)).fill_null("")
            is_made = name == names.time and len(column.unique()) == 1  # as by --wide
            if not is_made and (place := pc.index(pc.not_equal(text, ""), True).as_py()) >= 0:
                raise InputError(
                    f"A row in which {name!r} is {text[place].as_py()[:60]!r} has no unit in {names.unit!r}. "
                    "Fill it in or remove the row."
                )
        ids, batch = (
            ids.filter(pc.invert(blank)),
            {name: column.filter(pc.invert(blank)) for name, column in batch.items()},
        )
    held = compact(ids) if len(ids) else np.empty(0, np.int64)
    return pa.array(held) if isinstance(held, np.ndarray) else held, batch


def period_codes(batch: Batch, names: Names, n_rows: int) -> tuple[list[str], Array]:
    if names.time is None:
        return ["0"] * (n_rows > 0), np.zeros(n_rows, np.int32)
    cells = batch[names.time]
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    coded = cells.dictionary_encode(null_encoding="encode")
    check_count(len(coded.dictionary))
    return as_text(coded.dictionary).fill_null("").to_pylist(), coded.indices.to_numpy()


@dataclass(frozen=True, eq=False)
class Lookup:
    """Finds ids among some units. It holds numbers alone, so it is small and costs a task nothing to set up."""

    keys: Array
    places: Array
    salt: str | None
    """Text is known by a 64-bit hash, under a salt with which no two of the table's ids collide."""

    @classmethod
    def of(cls, ids: Array, units: Array) -> Self:
        """Gives ids[units[k]] the place k, and every other id -1."""
        salts = [f"{attempt:016}" for attempt in range(8)] if ids.dtype == object else [None]
        for salt in salts:
            keys = _keys(ids, salt)
            order = np.argsort(keys)
            if np.diff(keys[order]).all():
                break
        places: Array = np.full(len(ids), -1, np.int32 if len(ids) < 2**31 else np.int64)
        places[units] = np.arange(len(units))
        kept = order[places[order] >= 0]
        return cls(keys[kept], places[kept], salt)

    def find(self, ids: Any) -> Array:
        if self.salt is None:
            return self._find(ids.to_numpy())
        coded = ids.dictionary_encode()
        return self._find(_keys(coded.dictionary, self.salt))[coded.indices.to_numpy()]

    def _find(self, keys: Array) -> Array:
        order = np.argsort(keys)  # searches in ascending order stay in the cache
        at = np.empty(len(keys), np.intp)
        at[order] = np.searchsorted(self.keys, keys[order]).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.places[at], -1)


def _keys(ids: Any, salt: str | None) -> Array:
    if salt is None:
        return np.asarray(ids, np.int64)
    return np.asarray(pd.util.hash_array(as_ids(ids), hash_key=salt, categorize=False)).view(np.int64)
