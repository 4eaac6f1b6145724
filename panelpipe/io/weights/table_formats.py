"""Weights held in a table: an edge list, or a square matrix with or without labels."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError, counted
from panelpipe.io.tables import table
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links, distinct_ids
from panelpipe.io.weights.options import column_names
from panelpipe.io.weights.source import WeightsSource, are_numbers
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, as_ids, as_integers, examples, match, pieces

_ENDS = [
    pair.split("/")
    for pair in """source/target from/to focal/neighbor focal/neighbour ego/alter origin/destination orig/dest src/dst
    sender/receiver i/j id/nid id/neighbor id/neighbour id1/id2 node1/node2 row/col row/column fromid/toid
    sourceid/targetid countygeoid/neighborgeoid fipscounty/fipsneighbor""".split()  # noqa: SIM905
]
_VALUES = ("weight", "weights", "w", "wij", "value", "distance", "dist")


def read_cells(cells: pd.DataFrame, source: WeightsSource) -> Links:
    """Links from a table of text whose first row may be a header."""
    if not cells.size:
        raise InputError(f"{source} is empty.")
    first = list(as_ids(cells.iloc[0]))
    if "edge_columns" in source.options or _named_ends(first):
        return _edges(cells.iloc[1:], first, source)
    if len(cells) > 1 and _named_ends(second := list(as_ids(cells.iloc[1]))):  # under a row of headings
        return _edges(cells.iloc[2:], second, source)
    if (links := _square_table(cells, first, source)) is not None:
        return links
    if len(first) in (2, 3) and not _has_header(cells, first):
        return _edges(cells, ["source", "target", "weight"][: len(first)], source)
    return _edges(cells.iloc[1:], first, source)


def read_frame(frame: pd.DataFrame, source: WeightsSource) -> Links:
    """Links from a DataFrame: an edge list, or a matrix whose index and columns are the same ids."""
    if isinstance(frame.index, pd.MultiIndex) and frame.index.nlevels == 2 and frame.shape[1] <= 1:
        frame = frame.reset_index()
    if not frame.size:
        raise InputError(f"{source} is empty.")
    header = list(as_ids(frame.columns.to_flat_index()))
    if "edge_columns" in source.options or _named_ends(header):
        return _edges(frame, header, source)
    if frame.shape[0] == frame.shape[1] > 1:
        labels = as_ids(frame.index.to_flat_index())
        if header == list(labels) == [str(place) for place in range(len(frame))] and _is_default(frame):
            return _dense(frame, None, None, source)
        if (places := _same_ids(header, labels)) is not None:
            return _dense(frame, labels, places, source)
    if header in (["0", "1"], ["0", "1", "2"]):
        return _edges(frame, ["source", "target", "weight"][: len(header)], source)
    if len(header) > 3 and len(header) - len(frame) in (0, 1):
        cells = pd.DataFrame([header, *(as_ids(row) for row in frame.itertuples(index=False))])
        return read_cells(cells, source)
    return _edges(frame, header, source)


def _is_default(frame: pd.DataFrame) -> bool:
    """Whether pandas, and not the user, numbered the rows and columns."""
    return isinstance(frame.index, pd.RangeIndex) and isinstance(frame.columns, pd.RangeIndex)


def _folded(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def column_place(header: list[str], wanted: str, name: str) -> int:
    names = table.column_names(header)
    return names.index(table.find_column(wanted, names, name))


def _named_ends(header: Sequence[str]) -> list[int]:
    folded = [_folded(column) for column in header]
    times = Counter(folded)
    return next(([folded.index(end) for end in ends] for ends in _ENDS if all(times[end] == 1 for end in ends)), [])


def _has_header(cells: pd.DataFrame, first: list[str]) -> bool:
    """Whether the first row has words above numbers. A header that is taken for a tie fails the join, visibly."""
    if len(first) == 3:
        return not are_numbers(first[2:])[0]
    return not are_numbers(first).any() and all(are_numbers(cells.iloc[1:50, place]).all() for place in (0, 1))


def _edge_places(header: list[str], source: WeightsSource) -> list[int]:
    """The source, target and perhaps value columns. The rest get a note."""
    if "edge_columns" in source.options:
        places = [column_place(header, wanted, source.name) for wanted in column_names(source.options["edge_columns"])]
        if len(places) not in (2, 3) or len(set(places)) < len(places):
            raise InputError("--edge-columns takes two or three different columns: SOURCE,TARGET[,WEIGHT].")
        return places
    named = [place for place, column in enumerate(header) if column and not column.startswith("Unnamed: ")]
    values = [place for place in named if _folded(header[place]) in _VALUES]
    ends = _named_ends(header)
    if not ends:
        ends = [place for place in named if place not in values]
        if len(ends) != 2 or ends[1] != ends[0] + 1 or min(values, default=len(header)) < ends[1]:
            raise InputError(
                f"{source} is neither a square matrix nor an edge list with columns source and target; its first row "
                f"is {examples(header)}. Name an edge list's columns with --edge-columns SOURCE,TARGET[,WEIGHT], or "
                "give coordinates --nearest K or --distance-band D."
            )
        source.notes.append(f"Each tie of the weights runs from {header[ends[0]]!r} to {header[ends[1]]!r}.")
    others = [place for place in named if place not in ends + values]
    if len(values) > 1 or (not values and len(others) == 1 and others[0] > max(ends)):
        both, column = ",".join(header[end] for end in ends), header[(values or others)[0]]
        raise InputError(
            f"{source} has a column {column!r}, which may or may not hold the weights. "
            f"Give --edge-columns {both},{column} to use it, or --edge-columns {both} to count each tie as 1."
        )
    if others:
        source.notes.append(f"Ignored the edge list's columns {examples([header[place] for place in others])}.")
    return ends + values


def _edges(body: pd.DataFrame, header: list[str], source: WeightsSource) -> Links:
    places = _edge_places(header, source)
    if not len(body):
        raise InputError(f"{source} lists no ties.")
    no_source, no_target = (_blank(body.iloc[:, place]) for place in places[:2])
    if len(orphans := np.flatnonzero(no_source & ~no_target)):
        raise InputError(f"Tie {orphans[0] + 1:,} of {source} has no source. Fill it in or delete the row.")
    if no_target.any():
        source.notes.append(f"Skipped {counted(no_target.sum(), 'row')} of the edge list with no target.")
        body = body[~no_target]
    values, distances = None, False
    if len(places) == 3:
        values = source.numbers(body.iloc[:, places[2]], f"Column {header[places[2]]!r} of {source}")
        distances = _folded(header[places[2]]).startswith("dist")
    sources, targets = (_without_points(body.iloc[:, place]) for place in places[:2])
    return Links.of_edges(sources, targets, values, distances)


def _without_points(column: pd.Series) -> Any:
    """A blank cell makes pandas write its whole column as 12.0, while the other end's column keeps 12."""
    if column.dtype.kind in "iuf" or not len(column) or not str(column.iloc[0]).endswith(".0"):
        return column
    text = as_arrow(column)
    return pc.utf8_slice_codeunits(text, 0, -2) if pc.all(pc.match_substring_regex(text, r"^\d+\.0$")).as_py() else text


def _blank(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return column.isna().to_numpy()
    return np.concatenate([pc.equal(as_arrow(piece), "").to_numpy(zero_copy_only=False) for piece in pieces(column)])


def _square_table(cells: pd.DataFrame, first: list[str], source: WeightsSource) -> Links | None:
    """The links of a square matrix in any of its layouts, or None when the table is not one."""
    n_rows, n_columns = cells.shape
    if n_columns <= 3 and (n_rows != n_columns or are_numbers(first[:1])[0]):
        return None
    not_square = InputError(f"{source} has {n_rows - 1:,} rows and {n_columns - 1:,} columns; it must be square.")
    if abs(n_rows - n_columns) > 1:
        if _shares_ids(first[1:], as_ids(cells.iloc[1:200, 0])):
            raise not_square
        return None
    side = as_ids(cells.iloc[:, 0])
    if n_rows == n_columns:
        header, labels = first[1:], side[1:]
        numeric = are_numbers(first).all()
        if numeric and (as_integers(header) is None or len(set(header)) < len(header)):
            return _dense(cells, None, None, source)
        places = _same_ids(header, labels)
        if places is None and not numeric:  # Parquet keeps a DataFrame's index as its last column.
            last = as_ids(cells.iloc[1:, -1])
            if (from_last := _same_ids(first[:-1], last)) is not None:
                return _dense(cells.iloc[1:, :-1], last, from_last, source)
        if places is None and n_columns <= 3:
            return None
        if places is None and numeric and not _shares_ids(header, labels):
            return _dense(cells, None, None, source)
        places = _renamed_columns(header, labels, source) if places is None else places
        return _dense(cells.iloc[1:, 1:], labels, places, source)
    if _shares_ids(first[1:], side[1:]) and len(set(first)) == len(first) and len(set(side)) == len(side):
        raise not_square
    if n_rows < n_columns:
        return _dense(cells.iloc[:, 1:], side, None, source)
    return _dense(cells.iloc[1:], None if _counts_columns(first) else np.array(first, object), None, source)


def _same_ids(header: Any, labels: Array) -> Array | None:
    """The row that each column stands for, when columns and rows have the same ids."""
    places = match(header, labels).positions
    return places if (places >= 0).all() else None


def _shares_ids(header: Any, labels: Array) -> bool:
    return 2 * len(set(header) & set(labels)) > min(len(header), len(labels))


def _counts_columns(header: Sequence[str]) -> bool:
    """Whether the names are a program's own, such as V1, V2, V3."""
    prefix = header[0].rstrip("0123456789")
    counts = ([f"{prefix}{first + place}" for place in range(len(header))] for first in (0, 1))
    return bool(prefix) and list(header) in counts


def _renamed_columns(header: list[str], labels: Array, source: WeightsSource) -> Array | None:
    """The row of each column whose id R or Stata made into a name (X9001, NEW.YORK), or None for v1, v2, v3."""
    distinct_ids(labels, source.name)
    in_order = np.arange(len(labels))
    prefix = header[0].rstrip("0123456789")
    by_id = _same_ids([_folded(column) for column in header], np.array([_folded(label) for label in labels], object))
    if by_id is None and prefix and all(column.startswith(prefix) for column in header):
        by_id = _same_ids([column.removeprefix(prefix) for column in header], labels)
    if _counts_columns(header):
        if by_id is None or np.array_equal(by_id, in_order):
            return by_id
        raise InputError(
            f"The columns of {source} ({examples(header)}) may be numbered by position or by id, and its rows are not "
            "in the order of their ids. Label the columns with the ids alone."
        )
    if by_id is None:
        columns, rows = sorted(set(header) - set(labels)), sorted(set(labels) - set(header))
        raise InputError(
            f"{source} looks like a matrix, but its labels differ: only columns have {examples(columns) or 'none'} and "
            f"only rows have {examples(rows) or 'none'}. Give both the same ids, or name an edge list's columns with "
            "--edge-columns SOURCE,TARGET[,WEIGHT]."
        )
    return by_id


def _dense(body: pd.DataFrame, labels: Array | None, places: Array | None, source: WeightsSource) -> Links:
    """`places` gives the row that each column stands for."""
    size = len(body)
    check_dense(size, source.name)
    ids = None if labels is None else distinct_ids(labels, source.name)
    if places is not None and len(np.unique(places)) < size:
        raise InputError(f"{source} has more than one column for a unit. Keep one.")
    if all(dtype.kind in "biuf" for dtype in body.dtypes):
        square = body.to_numpy(np.float64, na_value=np.nan)
        rows, columns = np.nonzero(square)
        values = square[rows, columns]
    else:
        texts = [as_arrow(column) for _, column in body.items()]
        filled = [np.flatnonzero(pc.not_equal(text, "0").to_numpy(zero_copy_only=False)) for text in texts]
        rows, columns = np.concatenate(filled), np.repeat(np.arange(size), [len(part) for part in filled])
        values = source.numbers(pa.concat_arrays(list(map(pc.take, texts, filled))), f"The matrix in {source}")
    if places is not None or ids is None:
        return Links(size, rows, columns if places is None else places[columns], values, ids)
    if 0 < np.count_nonzero(np.nan_to_num(values[rows == columns])) < size:
        raise InputError(
            f"{source} has ids on one side only, and its diagonal is partly filled, so its rows and columns may be in "
            "different orders. Label both with the ids."
        )
    source.notes.append("The weights matrix has ids on one side only; the other side was taken to have the same order.")
    return Links(size, rows, columns, values, ids)
