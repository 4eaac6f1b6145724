"""Opens a table of any format, and reads a small one whole."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError, redact
from panelpipe.io.tables import programs, typed
from panelpipe.io.tables.columns import ColumnEvidence, Reading, as_text, decide
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.table import Batch, Part, Table, folded
from panelpipe.io.tables.text import CutInsideQuotes, open_text
from panelpipe.runtime import files

_SHAPES = (".dbf", ".shp", ".gpkg", ".geojson")
_UNREAD = {
    ".mat": "a MATLAB file. Export the table with writetable(T, 'data.csv')",
    ".npy .npz .pkl .pickle": "a file of Python objects. Load it and give the DataFrame, or save that with to_parquet",
    ".h5 .hdf5 .hdf": "an HDF5 file. Load it with pandas or xarray and give the result, or if it is NetCDF name it .nc",
    ".wf1 .wf2": "an EViews workfile. Export it with wfsave(type=text)",
    ".gdt .gdtb": "a gretl file. Export it with store data.csv",
    ".fst .qs": "an R file of a kind that is not read. Save the table with saveRDS",
    ".db .sqlite .duckdb .mdb .accdb": "a database. Export the table as CSV or Parquet",
    ".json .jsonl .xml .px": "not a plain table. Download or export the data as CSV",
    ".pdf .doc .docx .html .htm .numbers": "a document. Save the table as CSV or as an Excel workbook",
}


def read_table(source: Any, options: TableOptions, *, header: bool = True) -> pd.DataFrame:
    """A whole table as trimmed text, "" where blank. `frame.attrs["notes"]` says what was skipped or assumed.

    With `header=False` the header is the first row of the data and the columns are numbered.
    """
    table = open_table(source, {"value_labels": "ignore", **options}, header=header)
    batches = read_batches(table, table.columns)
    columns = {}
    for place, name in enumerate(table.columns):
        text = pa.chunked_array([as_text(batch[name]) for batch in batches], pa.string())
        columns[name if header else place] = text.fill_null("").to_pandas()
    frame = pd.DataFrame(columns)
    if not header and not table.header_in_cells:
        top = pd.DataFrame([["" if re.fullmatch(r"column \d+", name) else name for name in table.columns]])
        frame = pd.concat([top, frame], ignore_index=True)
    frame.attrs.update(notes=table.notes, delimiter=table.delimiter)
    return frame


def open_table(source: Any, options: TableOptions, *, header: bool = True, expected: Collection[str] = ()) -> Table:
    """`expected` names columns that the table should have, which helps to find its header row and its sheet."""
    if isinstance(source, pd.DataFrame):
        return typed.open_frame(source, "The DataFrame")
    if typed.is_dask_frame(source):
        return typed.open_dask_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a path or a pandas DataFrame, not {type(source).__name__}.")
    urls = files.expand(source)
    if urls == [files.address(source)]:
        return _open_file(urls[0], files.name(urls[0]), options, header, expected)
    root = re.split(r"[*?\[]", redact(files.address(source)))[0].rpartition("/")[0]
    names = [redact(url).removeprefix(root).lstrip("/") for url in urls]
    tables = [_open_file(url, name, options, header, expected) for url, name in zip(urls, names, strict=True)]
    return _stack(tables, files.name(source))


def read_batches(table: Table, columns: Sequence[str]) -> list[Batch]:
    try:
        return [batch for part in table.parts for batch in part.batches(columns)]
    except CutInsideQuotes:
        return [batch for part in uncut(table).parts for batch in part.batches(columns)]


def uncut(table: Table) -> Table:
    """The same table with each text file as one part."""
    parts = [_uncut(part) for part in table.parts]
    return replace(table, parts=[part for part in parts if part is not None])


def _uncut(part: Any) -> Any:
    if hasattr(part, "inner"):
        inner = _uncut(part.inner)
        return None if inner is None else replace(part, inner=inner)
    return part.uncut() if hasattr(part, "uncut") else part


def reading_of(evidence: ColumnEvidence, name: str, table: Table, options: Any) -> Reading:
    in_doubt = evidence.doubtful and not evidence.against and not evidence.n_words
    settings = {**options, "delimiter": table.delimiter}
    return decide(evidence, name, settings, table.decimal() if in_doubt else None, may_be_counts=True)


def _open_file(url: str, name: str, options: TableOptions, header: bool, expected: Collection[str]) -> Table:
    ending = files.suffix(url)
    with files.reading(name):
        with files.open_file(url) as file:
            start = file.read(11)
        if not start:
            raise InputError(f"{name} is empty.")
        is_zip = start.startswith(b"PK\x03\x04") and not url.lower().endswith(".zip")
        if start.startswith(b"PAR1") or ending in (".parquet", ".pq"):
            return typed.open_parquet(url, name)
        if start.startswith(b"ARROW1"):
            return typed.open_arrow(url, name)
        if what := next((what for endings, what in _UNREAD.items() if ending in endings.split()), None):
            raise InputError(f"{name} is {what}.")
        if is_zip or start.startswith(b"\xd0\xcf\x11\xe0") or ending in (".xlsx", ".xlsm"):
            return typed.open_excel(url, name, options, header, expected)
        if start == b"<stata_dta>" or ending == ".dta":
            return programs.open_stata(url, name, options, expected)
        if start.startswith((b"$FL2@(#)", b"$FL3@(#)")) or ending in (".sav", ".zsav"):
            return programs.open_spss(url, name, options, expected)
        if ending in (".rds", ".rda", ".rdata"):
            return programs.open_r(url, name, options, expected)
        if ending in (".sas7bdat", ".xpt"):
            return programs.open_sas(url, name, options)
        if ending in _SHAPES:
            return typed.open_attributes(url, name, options)
        return _unpacked(open_text(url, name, options, header, expected))


def _unpacked(table: Table) -> Table:
    r"""Eurostat packs several columns into the first, under a name such as freq,unit,geo\TIME_PERIOD."""
    packed = re.fullmatch(r"(\w+(?:,\w+)*)\\\w+", table.columns[0])
    keys = packed[1].split(",") if packed else []
    if not keys or set(keys) & set(table.columns):
        return table
    return replace(table, columns=[*keys, *table.columns], parts=table.each_part(UnpackedPart, table.columns[0], keys))


@dataclass(frozen=True, eq=False)
class UnpackedPart:
    inner: Part
    packed: str
    keys: list[str]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for batch in self.inner.batches([*{self.packed, *columns}.difference(self.keys)]):
            pieces = pc.split_pattern(batch[self.packed], ",")
            if cell := batch[self.packed].filter(pc.not_equal(pc.list_value_length(pieces), len(self.keys)))[:1]:
                raise InputError(f"{cell[0].as_py()!r} does not have a part for each of {self.packed}. Correct it.")
            batch |= {key: pc.list_element(pieces, place) for place, key in enumerate(self.keys)}
            yield {name: batch[name] for name in columns}


def _stack(tables: list[Table], name: str) -> Table:
    """The rows of several files. Folders named key=value, as partitioned Parquet has them, add columns.

    Arrow's datasets read such folders too, but not of workbooks or Stata files, nor with our search for a header.
    """
    parts: list[Part] = []
    columns: dict[str, str] = {}
    for table in tables:
        folders = (re.fullmatch(r"([^=]+)=(.*)", folder) for folder in table.name.split("/")[:-1])
        constants = {unquote(match[1]): unquote(match[2]) for match in folders if match}
        own = {folded(column): column for column in [*constants, *table.columns]}
        columns = columns or own
        if differing := [(own | columns)[key] for key in sorted(own.keys() ^ columns.keys())]:
            raise InputError(
                f"{tables[0].name} and {table.name} have different columns: {', '.join(differing[:5])}. "
                "Name only the files of one table, with a pattern such as folder/*.parquet."
            )
        sources = {columns[key]: column for key, column in own.items() if column in table.columns}
        values = {columns[folded(key)]: value for key, value in constants.items()}
        parts += [StackedPart(part, sources, values) for part in table.parts]
    n_rows, notes = sum(table.n_rows for table in tables), [note for table in tables for note in table.notes]
    return replace(tables[0], name=name, columns=list(columns.values()), parts=parts, n_rows=n_rows, notes=notes[:10])


@dataclass(frozen=True, eq=False)
class StackedPart:
    inner: Part
    sources: dict[str, str]
    constants: dict[str, str]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        stored = [self.sources[name] for name in columns if name in self.sources] or list(self.sources.values())[:1]
        for batch in self.inner.batches(stored):
            n_rows = len(batch[stored[0]])
            yield {
                name: batch[self.sources[name]] if name in self.sources else self._constant(name, n_rows)
                for name in columns
            }

    def _constant(self, name: str, n_rows: int) -> Any:
        return pa.repeat(self.constants[name].replace("__HIVE_DEFAULT_PARTITION__", ""), n_rows)
