"""A table that is open but not yet read, and the search for its header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Protocol, TypeAlias

import pyarrow as pa

from panelpipe.errors import InputError, suggest
from panelpipe.io.tables.columns import cell_text, from_objects
from panelpipe.io.tables.options import TableOptions
from panelpipe.runtime.graph import Graph, Lazy

Batch: TypeAlias = dict[str, Any]
"""Consecutive rows, as an Arrow array for each column."""

SAMPLE_ROWS = 200

_FIGURE = re.compile(r"[-+−(]?[\d.,' ]*\d[.,]?(e[-+]?\d+)?\W?", re.IGNORECASE)
_OPENS_NOTES = re.compile(r"^#( |$)|:( |$)|：|^(foot)?notes?\b|^(sources?|legend|special values?)$", re.IGNORECASE)


class Part(Protocol):
    """The share of a table that one task reads. Unless the table is in memory, it is small to pickle."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]: ...


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    columns: list[str]
    parts: list[Lazy]
    """Each is a `Part`, or in a `lazy` table a task that gives one."""
    n_rows: int
    """An estimate, which chooses between memory and a scratch store."""
    notes: list[str] = field(default_factory=list)
    decimal: Callable[[], str | None] = lambda: None
    """The decimal mark that the first rows prove, if any."""
    delimiter: str | None = None
    header_in_cells: bool = False
    """Whether the header was kept as the first row, which only text and spreadsheets can do."""
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a column of codes, the label of each that has one."""
    lazy: bool = False

    def each_part(self, function: Callable[..., Any], *arguments: Any) -> list[Lazy]:
        return [Graph(eager=not self.lazy).task(function, part, *arguments) for part in self.parts]


@dataclass(frozen=True, eq=False)
class MemoryPart:
    cells: dict[str, Any]
    to_arrow: Callable[[Any], Any] = lambda cells: cells
    """Converts a column, only when it is read."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        batch = {name: self.to_arrow(self.cells[name]) for name in columns}
        if all(map(len, batch.values())):
            yield batch


def find_column(wanted: str, columns: Collection[str], where: str) -> str:
    """The column that a user means: the one of that name, or the only one that differs in case or spaces."""
    matches = [wanted] if wanted in columns else [name for name in columns if folded(name) == folded(wanted)]
    if len(matches) > 1 or (matches and f"{matches[0]} (repeated)" in columns):
        raise InputError(f"{where} has more than one column named {wanted!r}. Rename all but one.")
    if not matches:
        listed = ", ".join(list(columns)[:20]) + (", ..." if len(columns) > 20 else "")
        raise InputError(
            f"{where} has no column {wanted!r}.{suggest(wanted, columns)} Its columns are: {listed[:500]}."
        )
    return matches[0]


def folded(name: str) -> str:
    return "_".join(unicodedata.normalize("NFKC", _shown(name)).casefold().split())


def _shown(text: str) -> str:
    return text if text.isascii() else "".join(letter for letter in text if unicodedata.category(letter) != "Cf")


def column_names(header: Sequence[Any]) -> list[str]:
    """Distinct names. A repeated one is marked, so that `find_column` refuses to choose."""
    names: dict[str, None] = {}
    for number, cell in enumerate(header, 1):
        name = " ".join(_shown(cell_text(cell)).split()) or f"column {number}"
        if name in names:
            name += " (repeated)"
        names[name + f" {number}" if name in names else name] = None
    return list(names)


def filled(row: Sequence[Any]) -> list[int]:
    return [place for place, cell in enumerate(row) if cell_text(cell).strip()]


def find_header(rows: Sequence[Sequence[Any]], name: str, options: TableOptions, expected: Collection[str]) -> int:
    """The row that names an expected column, or else the first that is about as full as the rows below it."""
    if "header_row" in options:
        if not (1 <= options["header_row"] <= len(rows) and filled(rows[options["header_row"] - 1])):
            raise InputError(f"{name} has nothing in row {options['header_row']}, which --header-row names.")
        return options["header_row"] - 1
    counts = [len(filled(row)) for row in rows[:SAMPLE_ROWS]]
    if not any(counts):
        raise InputError(f"{name} is empty.")
    usual = Counter(count for count in reversed(counts) if count).most_common(1)[0][0]
    full = [place for place, count in enumerate(counts) if 2 * count > usual]
    keys = {folded(column) for column in expected}
    named = [place for place in full[:30] if keys and keys <= {folded(cell_text(cell)) for cell in rows[place]}]
    return next(iter(named or [place for place in full if not _is_comment(rows[place])] or full))


def title_note(rows: Sequence[Sequence[Any]], start: int, name: str) -> list[str]:
    titles = sum(bool(filled(row)) for row in rows[:start])
    return [f"Skipped {titles} title row(s) above the header of {name}."] if titles else []


def table_of_rows(
    rows: list[list[Any]], name: str, options: TableOptions, header: bool, expected: Collection[str], *, text: bool
) -> Table:
    """A table from the rows of a sheet or of a small text file, less titles, footnotes, and blank rows and columns."""
    start = find_header(rows, name, options, expected)
    notes = title_note(rows, start, name)
    is_filled: Callable[[list[Any]], Any] = (lambda row: "".join(row).strip()) if text else filled
    body = {number: row for number, row in enumerate(rows[start:], start + 1) if is_filled(row)}
    top = body.pop(start + 1)
    if footnotes := footnote_rows(body, top):
        span = f"row {footnotes[0]}" if len(footnotes) == 1 else f"rows {footnotes[0]} to {footnotes[-1]}"
        notes.append(f"Skipped {span} of {name} as footnotes.")
        body = {number: row for number, row in body.items() if number < footnotes[0]}
    if body and all(len(row) == len(top) + 1 for row in body.values()) and any(r[-1].strip() for r in body.values()):
        top = _with_row_names(top, list(body.values()), name)
        notes.append(f"The header of {name} is one cell short, so the first column was taken for row names.")
    width, named = len(top), filled(top)[-1] + 1
    usual = Counter(map(len, body.values())).most_common(1)[0][0] if body else width
    for number, row in body.items():
        # A longer row than usual has a stray delimiter even when its surplus is blank, for then its cells have moved.
        if len(row) < named or len(row) > max(width, usual) or (len(row) > width and filled(row[width:])):
            raise InputError(
                f"Row {number} of {name} has {len(row)} cell(s), but the header has {width}. Look for a stray "
                "delimiter or quote there, or give --delimiter or --header-row."
            )
    data = [row if len(row) == width else (row + [""] * width)[:width] for row in body.values()]
    columns = list(zip(*data, strict=True)) if data else [()] * width
    used = [place for place in range(width) if filled(top[place : place + 1]) or filled(columns[place])]
    names = column_names([top[place] if header else str(order) for order, place in enumerate(used)])
    cells = [columns[place] if header else (top[place], *columns[place]) for place in used]
    arrays = [text_array(column) if text else from_objects(column) for column in cells]
    part = MemoryPart(dict(zip(names, arrays, strict=True)))
    return Table(name, names, [part], len(cells[0]), notes, header_in_cells=not header)


def text_array(cells: Sequence[str]) -> Any:
    return pa.array([cell or None for cell in cells], pa.string())


def _with_row_names(top: list[Any], body: list[list[Any]], name: str) -> list[Any]:
    """R leaves its column of row names out of the header. Those names are distinct, which tells it from damage."""
    if len({row[0] for row in body}) < len(body):
        raise InputError(f"The rows of {name} have one cell more than its header. Give every column a name.")
    return ["", *top]


def _is_comment(row: Sequence[Any]) -> bool:
    return cell_text(row[0]).startswith(("# ", "##", "% "))


def footnote_rows(body: dict[int, list[Any]], top: Sequence[Any]) -> list[int]:
    """The numbers of the rows under the last row of data, from the first that reads as a note. No row is blank."""
    named, below = filled(top), []
    for number in islice(reversed(body), SAMPLE_ROWS if len(top) > 1 else 0):
        cells = [cell_text(body[number][place]).strip() for place in filled(body[number])]
        n_figures = sum(bool(_FIGURE.fullmatch(cell)) for cell in cells[1:])
        fits = named[-1] < len(body[number]) <= len(top) + 1
        is_data = n_figures > 1 or (fits and len(cells) > 1 and (n_figures or 2 * len(cells) > len(named)))
        if is_data and not cells[0].startswith("# "):
            break
        is_apart = number - 1 not in body or not fits
        is_prose = not n_figures and (" " in cells[0] or "。" in cells[0])
        below.append((number, bool(_OPENS_NOTES.search(cells[0])) or (is_apart and is_prose)))
    # A row that was cut short begins as rows of data do.
    first_cells = {row[0] for number, row in body.items() if number < below[-1][0]} - {""} if below else set()
    starts = [number for number, opens in below if opens and body[number][0] not in first_cells]
    return [number for number, _ in reversed(below) if starts and number >= starts[-1]]
