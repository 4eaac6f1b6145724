"""A long or wide table as a source: in memory when it is small, and otherwise part by part through Dask."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from panelpipe.errors import InputError
from panelpipe.io.join.cells import READING, Block, Cells, is_whole
from panelpipe.io.join.frames import keyed_by_index
from panelpipe.io.join.source import ColumnNames, Source, fits_memory, readable
from panelpipe.io.join.survey import TableSurvey, merge_surveys, merge_with_places, survey_batch, unit_ids
from panelpipe.io.join.table_parts import TablePiece, sorted_keys
from panelpipe.io.options import InputOptions
from panelpipe.io.tables.columns import Reading, examine
from panelpipe.io.tables.programs import label_notes
from panelpipe.io.tables.reader import open_table, read_batches, reading_of, uncut
from panelpipe.io.tables.table import Batch, Part, Table, find_column, folded
from panelpipe.io.tables.text import CutInsideQuotes, doubting_encoding
from panelpipe.io.tables.typed import open_dask_frame, to_arrow
from panelpipe.io.tables.wide import lengthen
from panelpipe.io.weights.options import column_names
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.ids import as_ids, ascending
from panelpipe.panel.periods import Periods, parse_periods
from panelpipe.runtime.graph import Graph

_TOTALS = ("total", "totals", "grand total", "average")
_ROW_NUMBER = "row number"


def table_source(data: Any, asked: Collection[str] | None, options: InputOptions) -> Source:
    """With `asked` of None every column is read, and one that cannot be is refused instead of stopping the work."""
    data, options, index_notes = keyed_by_index(data, options)
    table, names = _open(data, asked, options)
    categorical = {find_column(name, table.columns, table.name) for name in options.get("categorical", ())}
    columns = list(dict.fromkeys(name for name in (names.unit, names.time, names.group, *names.variables) if name))
    examined = (options.get("na_values", ()), categorical)
    in_memory = names.unit is None or isinstance(data, pd.DataFrame) or fits_memory(table.n_rows, len(columns))
    projects = table.lazy and "wide" not in options
    if in_memory:
        batches = read_batches(table, columns or table.columns[:1])
        if names.unit is None:
            batches, names = _numbered(batches), replace(names, unit=_ROW_NUMBER)
        surveyed = [survey_batch(batch, names, *examined) for batch in batches]
        survey, places = merge_with_places([own for own, *_ in surveyed]) if surveyed else (None, [])
    else:
        table = open_dask_frame(data, columns + _coordinates(table, options)) if projects else table
        table, survey = _survey_parts(table, columns, names, examined)
    if survey is None or not len(survey.ids):
        raise InputError(f"{table.name} has no rows of data.")

    ids = survey.ids.to_numpy(zero_copy_only=False)
    if survey.rows[-1] == 1 and str(ids[-1]).casefold().rstrip(":") in _TOTALS:
        raise InputError(f"The row {ids[-1]!r} of {table.name} looks like a total. Remove it, or give it another id.")
    periods, period_of = _periods(survey.labels, data, table, names, options)
    refused: dict[str, str] | None = {} if asked is None else None
    readings = readable(survey.evidence, lambda name: reading_of(survey.evidence[name], name, table, options), refused)
    if in_memory:
        rows = _rows(surveyed, places, period_of, readings)
        cells = Cells([rows], np.arange(len(periods)), np.arange(len(ids)), in_memory=True)
    else:
        keys, unit_of, salt = sorted_keys(ids)
        pieces = table.each_part(TablePiece, names, readings, period_of, salt)
        n_missing = {name: survey.evidence[name].n_missing for name in readings}
        cells = Cells(pieces, np.arange(len(periods)), unit_of, in_memory=False, n_missing=n_missing, keys=keys)
    return Source(
        name=table.name,
        names=names,
        ids=ids,
        periods=periods,
        levels={name: reading.levels for name, reading in readings.items()},
        cells=cells,
        groups=None if survey.groups is None else as_ids(survey.groups),
        unit_rows=survey.rows,
        locations=partial(_locations, data, table, names, options),
        order_doubt=_order_doubt(survey, len(periods)),
        id_labels=_labels_of(ids, table, names.unit),
        notes=[
            *index_notes,
            *table.notes,
            *label_notes(table, readings),
            *([] if "decimal" in options else _thousands_notes(survey, readings)),
        ],
        refused=refused or {},
    )


def _order_doubt(survey: TableSurvey, n_periods: int) -> str | None:
    """In rows that go period by period, a unit that enters late appears after the units that should follow it."""
    late = (survey.first_rows != np.arange(len(survey.rows))) & (survey.rows < n_periods)
    unit_by_unit = (np.diff(survey.first_rows) == survey.rows[:-1]).all()
    if not late.any() or unit_by_unit or is_whole(ascending(survey.ids), len(late)):
        return None
    return (
        f"Unit {str(survey.ids[int(late.argmax())])!r} lacks some periods and first appears after others have "
        "appeared again, so its place among the units is in doubt. Put the rows unit by unit, in the order of the "
        "weights, or give weights with ids."
    )


def _labels_of(codes: Any, table: Table, column: str | None) -> Array | None:
    """The value labels of distinct codes, if each has one of its own."""
    if not (known := table.value_labels.get(column or "")):
        return None
    labels = as_ids([known.get(code, "") for code in as_ids(codes)])
    return labels if len(set(labels) - {""}) == len(codes) else None


def _rows(surveyed: list[Any], places: list[Array], period_of: dict[str, int], readings: dict[str, Reading]) -> Block:
    """The batches of a table in memory as one block. `places` has the place of each batch's ids in the whole table."""
    periods, units, batches = [], [], []
    for (survey, period_codes, unit_codes, batch), unit_of in zip(surveyed, places, strict=True):
        periods.append(np.array([period_of[label] for label in survey.labels], np.int32)[period_codes])
        units.append(unit_of[unit_codes])
        batches.append(batch)
    values = {name: _end_to_end([how.convert(batch[name]) for batch in batches]) for name, how in readings.items()}
    return Block(_end_to_end(periods), _end_to_end(units), {name: MemoryGrid(values[name]) for name in values})


def _end_to_end(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _thousands_notes(survey: TableSurvey, readings: dict[str, Reading]) -> list[str]:
    doubtful = {name: survey.evidence[name].doubtful for name, reading in readings.items() if reading.levels is None}
    cells = [f"{cell!r} in {name}" for name, cell in doubtful.items() if cell and readings[name].decimal not in cell]
    if not cells:
        return []
    return [f"To agree with other numbers in the table, thousands separators were read in {', '.join(cells[:5])}."]


def _open(data: Any, asked: Collection[str] | None, options: InputOptions) -> tuple[Table, ColumnNames]:
    unit, time = options.get("unit"), options.get("time")
    expected = [name for name in (unit, None if "wide" in options else time) if name]
    table = open_table(data, options, expected=expected)
    if "wide" in options:
        time = time or "time"
        table = lengthen(table, options["wide"], time, options.get("date_order"))
    if unit is None and "unit" in table.columns:
        unit, time = "unit", time or ("time" if "time" in table.columns else None)
    builds_from_rows = any(key in options for key in ("contiguity", "nearest", "distance_band"))
    if unit is None and (time is not None or builds_from_rows or table.lazy or "positions_from" not in options):
        raise InputError(
            f"Name the column of {table.name} that holds the units' ids with --unit. Its columns are: "
            f"{', '.join(table.columns[:20])[:500]}."
        )
    with doubting_encoding(table.notes):
        names = ColumnNames.find((unit, time, options.get("group")), asked, table.columns, table.name)
    if names.time is not None and names.time in (names.unit, names.group):
        raise InputError(f"--time names {names.time!r}, which is also the unit or the group. Name another column.")
    return table, names


def _numbered(batches: list[Batch]) -> list[Batch]:
    stops = np.cumsum([0, *(len(next(iter(batch.values()))) for batch in batches)]) + 1
    return [batch | {_ROW_NUMBER: pa.array(np.arange(stops[k], stops[k + 1]))} for k, batch in enumerate(batches)]


def _periods(
    labels: list[str], data: Any, table: Table, names: ColumnNames, options: InputOptions
) -> tuple[Periods, dict[str, int]]:
    parse = partial(parse_periods, column=names.time or "", date_order=options.get("date_order"))
    kind: Any = getattr(data, "dtypes", {}).get(names.time)
    if in_order := getattr(kind, "ordered", False):
        rank = {str(label).strip(): place for place, label in enumerate(kind.categories)}
        labels = sorted(labels, key=lambda label: rank.get(label, 0))
    parsed = None
    if (worded := _labels_of(labels, table, names.time)) is not None:
        with suppress(InputError):  # Stata's encode numbers periods alphabetically, so their labels know better
            parsed = parse(list(worded))
    periods, places = parsed or parse(labels, in_order=in_order)
    return periods, dict(zip(labels, places.tolist(), strict=True))


def _coordinates(table: Table, options: InputOptions) -> list[str]:
    """Those of the table's columns that weights may be built from."""
    wanted = {folded(name) for name in column_names(options.get("coordinates") or options.get("lonlat") or [])}
    return [name for name in table.columns if folded(name) in wanted]


def _locations(data: Any, table: Table, names: ColumnNames, options: InputOptions, coordinates: list[str]) -> Any:
    """The distinct rows of ids and coordinates, or the data itself when it is a map."""
    if not coordinates or hasattr(data, "crs"):
        return data
    columns = list(dict.fromkeys([str(names.unit), *(find_column(n, table.columns, table.name) for n in coordinates)]))
    graph = READING if len(table.parts) > 1 or table.lazy else Graph(eager=True)
    tasks = [graph.task(_distinct_rows, part, columns, names) for part in table.parts]
    frame = graph.compute(graph.merged(tasks, _distinct), label="Reading coordinates")[0].reset_index(drop=True)
    for name in columns[1:]:
        column = to_arrow(frame[name])
        reading = reading_of(examine(column, options.get("na_values", ())), name, table, options)
        frame[name] = frame[name] if reading.levels is not None else reading.convert(column)
    return frame


def _distinct_rows(part: Part, columns: list[str], names: ColumnNames) -> Any:
    frames: list[pd.DataFrame] = []
    for batch in part.batches(columns):
        ids, batch = unit_ids(batch, names)
        cells = {name: batch[name].to_pandas() for name in columns}
        frames.append(pd.DataFrame(cells | {columns[0]: as_ids(ids)}).drop_duplicates())
        if sum(map(len, frames[1:])) > len(frames[0]):
            frames = [_distinct(frames)]
    return _distinct(frames)


def _distinct(frames: list[Any]) -> Any:
    frames = [frame for frame in frames if frame is not None]
    return pd.concat(frames).drop_duplicates() if frames else None


def _survey_parts(
    table: Table, columns: list[str], names: ColumnNames, examined: Any
) -> tuple[Table, TableSurvey | None]:
    def run(parts: list[Part]) -> TableSurvey | None:
        tasks = [READING.task(_survey_part, part, columns, names, examined) for part in parts]
        return READING.compute(READING.merged(tasks, merge_surveys), label="Finding units and periods")[0]

    try:
        return table, run(table.parts)
    except CutInsideQuotes:
        table = uncut(table)
        return table, run(table.parts)


def _survey_part(part: Part, columns: list[str], names: ColumnNames, examined: Any) -> TableSurvey | None:
    pending: list[TableSurvey] = []
    for batch in part.batches(columns):
        pending.append(survey_batch(batch, names, *examined)[0])
        # Merging only when the newcomers outweigh the total keeps the work linear.
        if sum(len(survey.ids) for survey in pending[1:]) > len(pending[0].ids):
            pending = [merge_with_places(pending)[0]]
    return merge_surveys(pending)
