"""The first pass over a table: which units and periods it has, and what its columns hold."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.io.join.cells import is_whole
from panelpipe.io.join.source import ColumnNames
from panelpipe.io.tables.columns import ColumnEvidence, as_text, examine
from panelpipe.io.tables.table import Batch
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, compact
from panelpipe.panel.periods import check_count


@dataclass(frozen=True, eq=False)
class TableSurvey:
    ids: Any
    """Distinct, in order of first appearance, as an Arrow array of integers or text."""
    rows: Array
    """How many each unit has."""
    first_rows: Array
    """How many rows come before each unit's first."""
    groups: Any
    labels: list[str]
    """Of the periods, in order of first appearance."""
    evidence: dict[str, ColumnEvidence]


def survey_batch(
    batch: Batch, names: ColumnNames, na_values: Sequence[str], categorical: Collection[str]
) -> tuple[TableSurvey, Array, Array, Batch]:
    """The survey, each row's place in its labels and in its ids, and the batch without its blank rows."""
    ids, batch = unit_ids(batch, names)
    groups = None if names.group is None else as_text(batch[names.group]).fill_null("")
    if groups is not None and (blank := pc.index(groups, "").as_py()) >= 0:
        raise InputError(f"Unit {str(ids[blank])!r} has no group in {names.group!r}. Give every unit one.")
    distinct, rows, first, groups, units = _tally(ids, groups, None)
    labels, periods = period_codes(batch, names, len(ids))
    evidence = {name: examine(batch[name], na_values, categorical=name in categorical) for name in names.variables}
    return TableSurvey(distinct, rows, first, groups, labels, evidence), periods, units, batch


def merge_surveys(surveys: Sequence[TableSurvey | None]) -> TableSurvey | None:
    present = [survey for survey in surveys if survey is not None]
    return merge_with_places(present)[0] if present else None


def merge_with_places(surveys: Sequence[TableSurvey]) -> tuple[TableSurvey, list[Array]]:
    """The joint survey, and for each of `surveys` the places of its ids in that."""
    if len(surveys) == 1:
        return surveys[0], [np.arange(len(surveys[0].ids))]
    ids = [survey.ids for survey in surveys]
    if len({part.type for part in ids}) > 1:
        ids = [as_arrow(part) for part in ids]
    groups = None if surveys[0].groups is None else pa.concat_arrays([survey.groups for survey in surveys])
    rows = np.concatenate([survey.rows for survey in surveys])
    distinct, rows, first, groups, codes = _tally(pa.concat_arrays(ids), groups, rows)
    starts = np.cumsum([0, *(survey.rows.sum() for survey in surveys[:-1])])
    first = np.concatenate([survey.first_rows + start for survey, start in zip(surveys, starts, strict=True)])[first]
    labels = list(dict.fromkeys(label for survey in surveys for label in survey.labels))
    check_count(len(labels))
    evidence = {name: reduce(or_, (survey.evidence[name] for survey in surveys)) for name in surveys[0].evidence}
    places = np.split(codes, np.cumsum([len(part) for part in ids])[:-1])
    return TableSurvey(distinct, rows, first, groups, labels, evidence), places


def _tally(ids: Any, groups: Any, rows: Array | None) -> tuple[Any, Array, Array, Any, Array]:
    """The distinct ids, their rows, first places and groups, and the place of each of `ids` among them."""
    if pa.types.is_integer(ids.type) and is_whole(ids.to_numpy(), len(ids)):
        places = np.arange(len(ids))
        return ids, np.ones(len(ids), np.int64) if rows is None else rows, places, groups, places
    distinct, codes = _factorize(ids)
    first = np.empty(len(distinct), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    if groups is not None:
        if (moved := pc.index(pc.not_equal(groups, groups.take(first[codes])), True).as_py()) >= 0:
            raise InputError(
                f"Unit {str(ids[moved])!r} is in two groups, {groups[first[codes[moved]]].as_py()!r} and "
                f"{groups[moved].as_py()!r}. A unit has one group, and an id that no other group uses."
            )
        groups = groups.take(first)
    return distinct, np.bincount(codes, rows, len(distinct)).astype(np.int64), first, groups, codes


def _factorize(ids: Any) -> tuple[Any, Array]:
    """The distinct ids in order of first appearance, and each id's place among them."""
    numbers = ids.to_numpy() if pa.types.is_integer(ids.type) else None
    if numbers is None or (span := int(numbers.max()) - int(numbers.min()) + 1) > 8 * len(ids):
        coded = ids.dictionary_encode()
        return coded.dictionary, coded.indices.to_numpy()
    # Integers that lie close together index a plain array: 37 ms for a million, against 110 in Arrow or pandas.
    slots, rows = numbers - numbers.min(), np.arange(len(ids), dtype=np.min_scalar_type(len(ids)))
    first_rows = np.empty(span, rows.dtype)
    first_rows[slots[::-1]] = rows[::-1]
    first = first_rows[slots]
    is_new = first == rows
    return pa.array(numbers[is_new]), (np.cumsum(is_new) - 1)[first]


def unit_ids(batch: Batch, names: ColumnNames) -> tuple[Any, Batch]:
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
        filled = pc.invert(blank)
        ids, batch = ids.filter(filled), {name: column.filter(filled) for name, column in batch.items()}
    held = compact(ids) if len(ids) else np.empty(0, np.int64)
    return pa.array(held) if isinstance(held, np.ndarray) else held, batch


def period_codes(batch: Batch, names: ColumnNames, n_rows: int) -> tuple[list[str], Array]:
    if names.time is None:
        return ["0"] * (n_rows > 0), np.zeros(n_rows, np.int32)
    cells = batch[names.time]
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    coded = cells.dictionary_encode(null_encoding="encode")
    check_count(len(coded.dictionary))
    return as_text(coded.dictionary).fill_null("").to_pylist(), coded.indices.to_numpy()
