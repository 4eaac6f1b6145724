"""Weights held in a table. The whole table decides its layout: a square matrix, labelled or not, or a list of ties."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.edge_lists import column_place, folded, has_header, named_ends, read_edges, read_nominations
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links, distinct_ids
from panelpipe.io.weights.source import WeightsSource, are_numbers, are_values
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, as_ids, as_integers, examples, match

_LABEL_COLUMNS = 4
"""As many columns as may stand before a matrix: a row number, a code, a name and so on."""
_EDGE_HEADER = ["source", "target", "weight"]


def read_cells(cells: pd.DataFrame, source: WeightsSource) -> Links:
    """Links from a table of text whose first row may be a header."""
    if not cells.size:
        raise InputError(f"{source} is empty.")
    return _read(list(as_ids(cells.iloc[0])), cells.iloc[1:], source, cells)


def read_frame(frame: pd.DataFrame, source: WeightsSource) -> Links:
    """Links from a DataFrame, as from its file. The index and the columns count unless pandas made them up."""
    if isinstance(frame.index, pd.MultiIndex) and (frame.shape[1] <= 1 or len(frame) == frame.shape[1] > 3):
        frame = frame.reset_index()
    if not frame.size:
        raise InputError(f"{source} is empty.")
    top, (n_rows, n_columns) = list(as_ids(frame.columns.to_flat_index())), frame.shape
    numbered = isinstance(frame.index, pd.RangeIndex) and (frame.index.start, frame.index.step) == (0, 1)
    if n_rows == n_columns and numbered and isinstance(frame.columns, pd.RangeIndex) and _counts(top) and top[0] == "0":
        return _dense(frame, None, None, source)
    if n_rows <= n_columns + 1:
        index = as_ids(frame.index.to_flat_index())
        if (n_rows == n_columns and (match(top, index).positions >= 0).all()) or (n_columns > 3 and not numbered):
            body = pd.concat([pd.Series(index), frame.reset_index(drop=True)], axis=1)
            corner = str(frame.index.name or "")
            return _read(["" if corner.isdigit() else corner, *top], body, source)
    return _read(_EDGE_HEADER[:n_columns] if top in (["0", "1"], ["0", "1", "2"]) else top, frame, source)


def _read(top: list[str], body: pd.DataFrame, source: WeightsSource, cells: pd.DataFrame | None = None) -> Links:
    """`cells` is the table with its top row, when that row may be something other than the header."""
    if "edge_columns" in source.options:
        return read_edges(top, body, source)
    if (links := _labelled_matrix(top, body, source)) is not None:
        return links
    ends = named_ends(top)
    if cells is not None and len(body) and (not ends or len(top) > 9):  # The header may be under a row of headings.
        second = list(as_ids(body.iloc[0]))
        if not are_numbers(second[:1])[0] and (links := _labelled_matrix(second, body.iloc[1:], source)) is not None:
            return links
        if not ends and named_ends(second):
            return _read(second, body.iloc[1:], source)
    if not ends and (links := read_nominations(top, body, source)) is not None:
        return links
    if len(top) > 3 and (not ends or _has_empty_diagonal(body)):
        if (links := _ordered_matrix(top, body, source, cells)) is not None:
            return links
    elif not ends and cells is not None and not has_header(top, body):
        return read_edges(_EDGE_HEADER[: len(top)], cells, source)
    return read_edges(top, body, source)


def _labelled_matrix(top: list[str], body: pd.DataFrame, source: WeightsSource) -> Links | None:
    """A matrix in which some column names the rows and the top row names their columns, in any order."""
    size, width = body.shape
    if not 1 < size < width or (width <= 3 and are_numbers(top[:1])[0]) or _is_first_row(top, source):
        return None
    for side in dict.fromkeys([*range(min(_LABEL_COLUMNS, width - size)), width - 1]):  # Parquet has an index last
        labels = as_ids(body.iloc[:, side])
        if len(set(labels) - {""}) < size or (side and are_numbers(top[side : side + 1])[0]):
            continue
        header = [*top[:side], "", *top[side + 1 :]]
        if (rows := _rows_of_columns(header, labels, source)) is None:
            continue
        spare = [place for place in np.flatnonzero(rows < 0).tolist() if place != side]
        chosen = _id_column(top, [side, *spare], source)
        for place in spare:
            if place != chosen and (place > side or side == width - 1) and are_values(body.iloc[:, place]).all():
                raise InputError(
                    f"{source} has no row for its column {top[place]!r}; a matrix must be square. Add the row, or "
                    "delete the column if it is no unit. If it holds the ids, name it with --weights-id."
                )
        if top[0] == "0":
            source.notes.append(
                f"The first row and column of {source} were read as ids. If they are weights, and the rows follow the "
                "data's order of units, give --positions-from 1."
            )
        return _dense(body.iloc[:, rows >= 0], as_ids(body.iloc[:, chosen]), rows[rows >= 0], source)
    return None


def _is_first_row(top: list[str], source: WeightsSource) -> bool:
    """Whether a top row of numbers holds weights. In a symmetric matrix they repeat down the side, as ids would."""
    if not are_values(top).all():
        return False
    numbers, by_order = as_integers(top[1:]), "positions_from" in source.options
    if numbers is None or len(set(numbers)) < len(numbers):
        return top[0] != "" or by_order
    return top[0] == "0" and by_order and not _counts(as_ids(np.sort(numbers)))


def _rows_of_columns(header: list[str], labels: Array, source: WeightsSource) -> Array | None:
    """The row that each column stands for, or -1. R and Stata make names of ids: NEW.YORK, X9001, m101."""
    prefix = re.sub(r"[\d.]+$", "", header[len(header) // 2])
    bare = [column.removeprefix(prefix) if column.startswith(prefix) else "" for column in header]
    spellings = (header, labels), (list(map(folded, header)), list(map(folded, labels))), (bare, labels)
    for columns, known in spellings:
        named = np.flatnonzero([bool(column) for column in columns])
        rows = np.full(len(header), -1)
        rows[named] = match(np.array(columns, object)[named], np.array(known, object)).positions
        if len(np.unique(used := rows[rows >= 0])) < len(labels):
            continue
        if len(used) > len(labels):
            raise InputError(f"{source} has more than one column for a unit. Keep one.")
        if columns is bare and _counts(np.array(header)[rows >= 0]) and (np.diff(used) < 0).any():
            raise InputError(
                f"The columns of {source} ({examples(np.array(header)[rows >= 0])}) may be numbered by position or by "
                "id, and its rows are not in the order of their ids. Label the columns with the ids alone."
            )
        return rows
    return None


def _id_column(top: list[str], places: Sequence[int], source: WeightsSource) -> int:
    """Among columns that label the rows: that of --weights-id, the one named as the data's units, or the first."""
    if len(places) == 1:
        return places[0]
    names = [top[place] for place in places]
    if wanted := source.option("weights_id"):
        chosen = column_place(names, wanted, source.name)
    else:
        unit = folded(str(dict(source.options).get("unit") or "unit"))
        chosen = next((place for place, name in enumerate(names) if folded(name) == unit), 0)
    source.notes.append(
        f"Of the columns {examples(names)}, {names[chosen]!r} gave the ids; --weights-id names another."
    )
    return places[chosen]


def _has_empty_diagonal(body: pd.DataFrame) -> bool:
    """What tells a matrix with columns A to J from an edge list with columns I and J."""
    size, width = body.shape
    return 3 < size <= width and all(as_ids(body.iloc[[k], width - size + k])[0] in ("", "0") for k in range(size))


def _ordered_matrix(
    top: list[str], body: pd.DataFrame, source: WeightsSource, cells: pd.DataFrame | None
) -> Links | None:
    """A matrix with ids on one side or none, whose columns must follow its rows. None when the shape rules it out."""
    size, width = body.shape
    side = as_ids(body.iloc[: width + _LABEL_COLUMNS, 0])
    not_square = InputError(f"{source} has rows and columns of weights in unequal numbers; a matrix must be square.")
    if width - size != 1 and _shares_ids(top[1:], side) and len(set(top)) == width and len(set(side)) == len(side):
        odd = examples(sorted(set(top[1:]) ^ set(side)))
        raise InputError(f"{not_square} Only one side has {odd}: add what is missing, or delete what is no unit.")
    if not size or not 0 <= width - size <= _LABEL_COLUMNS:
        return None
    start, header = width - size, None
    if cells is None or _is_header(top[:start], top[start:], side, source):
        header = top[start:]
    elif start:
        start, body = start - 1, cells
    else:
        raise not_square
    columns = [body.iloc[:, place] for place in range(start)]
    if any(are_values(column).all() and column.nunique() < len(body) for column in columns[1:]):
        raise not_square
    # R and pandas write row numbers in a column without a name. They are the ids only for want of others.
    sides = [place for place in range(start) if top[place] or not _counts(as_ids(columns[place]))]
    if header is not None and not _counts(header) and not sides and not (start and _shares_ids(header, side)):
        return _dense(body.iloc[:, start:], np.array(header, object), None, source)
    if not start:
        numbers = header is not None and are_numbers(header[:1])[0]
        return _dense(body, np.array(header, object) if numbers else None, None, source)
    labels = as_ids(columns[_id_column(top, sides or [0], source)])
    if header is not None and not _counts(header):
        distinct_ids(labels, source.name)
        only_columns, only_rows = sorted(set(header) - set(labels)), sorted(set(labels) - set(header))
        raise InputError(
            f"{source} looks like a matrix, but its labels differ: only columns have {examples(only_columns)} and only "
            f"rows have {examples(only_rows)}. Give both the same ids, or delete the top row if the columns follow the "
            "rows. If each row is one tie, give --edge-columns SOURCE,TARGET[,WEIGHT]."
        )
    return _dense(body.iloc[:, start:], labels, None, source)


def _is_header(corner: list[str], header: list[str], side: Array, source: WeightsSource) -> bool:
    if not are_values(header).all():
        return True
    if len(set(header) - {""}) < len(header) or (corner and _is_first_row([corner[-1], *header], source)):
        return False
    return not are_numbers(corner).any() or (len(corner) == 1 and (_counts(header) or _shares_ids(header, side)))


def _shares_ids(header: Any, labels: Array) -> bool:
    return 2 * len(set(header) & set(labels)) > min(len(header), len(labels))


def _counts(names: Any) -> bool:
    """Whether the names are a program's own, such as 0, 1, 2 or V1, V2, V3."""
    prefix = names[0].rstrip("0123456789")
    return list(names) in ([f"{prefix}{first + place}" for place in range(len(names))] for first in (0, 1))


def _dense(body: pd.DataFrame, labels: Array | None, places: Array | None, source: WeightsSource) -> Links:
    """`places` gives the row that each column stands for, and is None when they are taken to be in one order."""
    size = len(body)
    check_dense(size, source.name)
    ids = None if labels is None else distinct_ids(labels, source.name)
    if all(dtype.kind in "biuf" for dtype in body.dtypes):
        square = body.to_numpy(np.float64, na_value=np.nan)
        rows, columns = np.nonzero(square)
        values = square[rows, columns]
        blank = np.isnan(values)
    else:
        texts = [as_arrow(column) for _, column in body.items()]
        filled = [np.flatnonzero(pc.not_equal(text, "0").to_numpy(zero_copy_only=False)) for text in texts]
        rows, columns = np.concatenate(filled), np.repeat(np.arange(size), [len(part) for part in filled])
        text = pa.concat_arrays(list(map(pc.take, texts, filled)))
        values, blank = source.numbers(text, f"The matrix in {source}"), np.asarray(pc.equal(text, ""))
    links = Links(size, rows, columns if places is None else places[columns], values, ids, in_order=True)
    if places is None and ids is not None:
        if 0 < np.count_nonzero(np.nan_to_num(values[rows == columns])) < size:
            raise InputError(
                f"{source} has ids on one side only, and its diagonal is partly filled, so its rows and columns may be "
                "in different orders. Label both with the ids."
            )
        source.notes.append(
            "The weights matrix has ids on one side only; the other side was taken to have the same order."
        )
    return _without_blanks(links, blank & (links.sources != links.targets), source)


def _without_blanks(links: Links, blank: Array, source: WeightsSource) -> Links:
    """Blanks are zeros in a matrix that never writes one, and in an empty triangle. Others stay as missing values."""
    if not blank.any():
        return links
    assert links.values is not None
    size, above = links.n_units, links.sources < links.targets
    pairs = size * (size - 1) // 2
    if pairs in (np.count_nonzero(blank & above), np.count_nonzero(blank & ~above)) and not source.options.get(
        "undirected"
    ):
        raise InputError(
            f"{source} fills only one triangle. If each tie holds both ways, give --undirected. Otherwise write 0 "
            "where there is no link."
        )
    in_triangle = pairs == blank.sum() and len(set(above[blank])) == 1
    if not in_triangle and np.count_nonzero(links.values[links.sources != links.targets]) < 2 * pairs:
        return links
    source.notes.append(f"Read {counted(blank.sum(), 'blank cell')} of the weights matrix as no link.")
    return replace(links, sources=links.sources[~blank], targets=links.targets[~blank], values=links.values[~blank])
