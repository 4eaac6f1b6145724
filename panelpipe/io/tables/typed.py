"""Tables whose cells have types: DataFrames, Parquet, Excel and the attributes of shapes."""

import io
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa

from panelpipe.errors import InputError, suggest
from panelpipe.io.tables.columns import decimal_in_use, from_objects
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.table import SAMPLE_ROWS, Batch, MemoryPart, Part, Table, column_names, table_of_rows
from panelpipe.runtime import files
from panelpipe.runtime.graph import Graph, blocks_of

BATCH_ROWS = 2**20
BATCH_CELLS = 2**23


def open_frame(frame: pd.DataFrame, name: str) -> Table:
    """The named levels of the index count as columns."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    names = column_names([*levels, *frame.columns])
    columns = [frame.index.get_level_values(level) for level in levels] + [column for _, column in frame.items()]
    part = MemoryPart(dict(zip(names, columns, strict=True)), to_arrow)
    return Table(name, names, [part], len(frame), decimal=lambda: _decimal(part, names))


def is_dask_frame(data: Any) -> bool:
    return "dask.dataframe" in sys.modules and isinstance(data, sys.modules["dask.dataframe"].DataFrame)


def open_dask_frame(frame: Any, wanted: Collection[str] | None = None) -> Table:
    """Each partition is a part, and stays with the worker that makes it. Only the `wanted` columns are computed."""
    empty = open_frame(frame._meta, "The Dask DataFrame")
    if wanted is not None:
        names = empty.columns[len(empty.columns) - len(frame.columns) :]
        frame = frame[[column for column, name in zip(frame.columns, names, strict=True) if name in wanted]]
    parts = [Graph(eager=False).task(_partition, partition) for partition in blocks_of(frame).values()]
    return Table(empty.name, empty.columns, parts, n_rows=sys.maxsize, lazy=True)


def _partition(frame: pd.DataFrame) -> Part:
    part: Part = open_frame(frame, "").parts[0]
    return part


def to_arrow(column: Any) -> Any:
    """A pandas or NumPy column as one Arrow array, without a copy where it is numeric."""
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(column.dtype.categories, pd.IntervalIndex):
        column = pd.Series(pd.Categorical(column).rename_categories(str))
    if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype) or str(column.dtype) == "geometry":
        codes, distinct = pd.factorize(column)
        return pa.array([str(cell) for cell in distinct], pa.string()).take(pa.array(codes, mask=codes < 0))
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return from_objects(list(column))
    try:
        cells = pa.array(column, from_pandas=column.dtype.kind != "f")
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return from_objects(list(column))
    return _plain(cells)


def _plain(cells: Any) -> Any:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if getattr(cells.type, "extension_name", "") == "pandas.period":
        return to_arrow(cells.to_pandas())
    return cells


def _decimal(part: Part, names: Sequence[str]) -> str | None:
    batch = next(part.batches(names), {})
    is_text = (pa.string(), pa.large_string())
    return decimal_in_use([cells[:SAMPLE_ROWS] for cells in batch.values() if cells.type in is_text])


def open_parquet(url: str, name: str) -> Table:
    import pyarrow.parquet

    with files.open_file(url) as file:
        parquet = pyarrow.parquet.ParquetFile(file)
        stored, metadata = parquet.schema_arrow.names, parquet.metadata
    names = column_names(stored)
    kept = {new: old for new, old in zip(names, stored, strict=True) if not old.startswith("__index_level_")}
    runs: list[list[int]] = [[]]
    rows = 0
    for group in range(metadata.num_row_groups):
        if rows >= BATCH_ROWS:
            runs.append([])
            rows = 0
        runs[-1].append(group)
        rows += metadata.row_group(group).num_rows
    parts: list[Part] = [ParquetPart(url, name, kept, tuple(run)) for run in runs]
    return Table(name, list(kept), parts, metadata.num_rows, decimal=lambda: _decimal(parts[0], list(kept)))


@dataclass(frozen=True, eq=False)
class ParquetPart:
    url: str
    name: str
    stored_names: dict[str, str]
    row_groups: tuple[int, ...]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        import pandas.core.arrays.arrow.extension_types  # noqa: F401  (without it, periods arrive as bare numbers)
        import pyarrow.parquet

        stored = [self.stored_names[name] for name in columns]
        with files.reading(self.name), files.open_file(self.url) as file:
            parquet = pyarrow.parquet.ParquetFile(
                file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            rows = max(min(BATCH_ROWS, BATCH_CELLS // len(columns)), 1)
            for batch in parquet.iter_batches(rows, self.row_groups, stored, use_threads=False):
                batch.validate(full=True)
                yield {name: _plain(batch[old]) for name, old in zip(columns, stored, strict=True)}


def open_excel(url: str, name: str, options: TableOptions, header: bool, expected: Collection[str]) -> Table:
    if files.suffix(url) not in (".xls", ".ods", ".xlsb"):
        files.require("openpyxl", "excel", "Reading an Excel workbook")
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(content(url)) as book:
        titles = [str(title) for title in book.sheet_names]
        wanted = options.get("sheet")
        if wanted is not None and wanted not in titles:
            raise InputError(f"{name} has no sheet {wanted!r}.{suggest(wanted, titles)} It has: {', '.join(titles)}.")
        sheets = {
            title: book.parse(title, header=None, dtype=object, na_filter=False).to_numpy().tolist()
            for title in (titles if wanted is None else [wanted])
        }
    tables = {}
    for title, rows in sheets.items():
        if len(sheets) == 1 or (len(rows) > 1 and len(rows[0]) > 1):
            tables[title] = table_of_rows(rows, name, options, header, expected, text=False)
    keys = {column.casefold() for column in expected}
    fitting = [title for title, table in tables.items() if keys <= {column.casefold() for column in table.columns}]
    choices = fitting or list(tables)
    if len(choices) != 1:
        raise InputError(f"{name} has the sheets {', '.join(titles)}. Choose one with --sheet.")
    table = tables[choices[0]]
    notes = table.notes + ([f"Read the sheet {choices[0]!r} of {name}."] if len(sheets) > 1 else [])
    return replace(table, notes=notes, decimal=lambda: _decimal(table.parts[0], table.columns))


def open_arrow(url: str, name: str) -> Table:
    import pyarrow.feather

    table = pyarrow.feather.read_table(content(url))
    table.validate(full=True)
    return open_frame(from_arrow(table), name)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Older versions of Arrow cannot convert categories with unsigned codes, which polars makes."""
    fields = [
        field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
        if pa.types.is_dictionary(field.type)
        else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields, table.schema.metadata)).to_pandas()


def open_attributes(url: str, name: str, options: TableOptions) -> Table:
    pyogrio = files.require("pyogrio", "geo", f"Reading {name}")
    source = content(url) if files.is_remote(url) else url
    with warnings.catch_warnings(action="ignore"):
        layers = [str(layer) for layer, _ in pyogrio.list_layers(source)]
        if len(layers) > 1 and options.get("sheet") not in layers:
            raise InputError(f"{name} has the layers {', '.join(layers)}. Choose one with --sheet.")
        layer = options["sheet"] if len(layers) > 1 else None
        encoding = options.get("encoding") if files.suffix(url) in (".dbf", ".shp") else None  # the others are UTF-8
        about, _, _, fields = pyogrio.raw.read(
            source, layer=layer, encoding=encoding, read_geometry=False, datetime_as_string=True
        )
    names = column_names(about["fields"])
    if not names:
        raise InputError(f"{name} has no columns.")
    return Table(name, names, [MemoryPart(dict(zip(names, map(to_arrow, fields), strict=True)))], len(fields[0]))


def content(url: str) -> io.BytesIO:
    with files.open_file(url, files.compression(url)) as file:
        return io.BytesIO(file.read())
