"""Finds the reader for a file or an object. A new format is a function from a WeightsSource to Links, listed here."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.reader import read_table
from panelpipe.io.tables.text import decode
from panelpipe.io.weights import binary_formats, build, objects, table_formats, text_formats
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.options import builds_weights
from panelpipe.io.weights.source import WeightsSource
from panelpipe.runtime import files

Reader = Callable[[WeightsSource], Links]

_BINARY: dict[str, Reader] = {
    ".npz": binary_formats.read_numpy,
    ".npy": binary_formats.read_numpy,
    ".mat": binary_formats.read_matlab,
}
_TEXT: dict[str, Reader] = {
    ".gal": text_formats.read_gal,
    ".gwt": partial(text_formats.read_gwt, distances=True),
    ".kwt": partial(text_formats.read_gwt, distances=False),
    ".mtx": text_formats.read_matrix_market,
}
_BY_START: dict[str, Reader] = {
    r'\s*("?[^\t\n]+, [A-Z]{2}"?\t\d{4,5}\t[^\t\n]+\t\d{4,5}\s|County Name\|County GEOID\|)': text_formats.read_census,
    r"(?i)%%matrixmarket": text_formats.read_matrix_market,
}
"""Text formats that their first characters give away, whatever the file is called."""
_HEADED = re.compile(
    r"\s*(\d+[ \t]*[\r\n]|0[ \t]+\d+[ \t]+[^\W\d]\S*[ \t]+\S|\w+[ \t]*[\r\n]\s*\S+[ \t]+\S+[ \t]+[\d.])"
)
_MAPS = (".shp", ".gpkg", ".geojson", ".json")
_TYPED_TABLES = (".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".dbf", ".arrow", ".feather")
_FOREIGN = (".swm", ".wk1", ".spmat", ".stswm", ".rds", ".rda", ".rdata", ".pkl", ".gml", ".graphml", ".gexf")
_PEEK_BYTES = 2**20


def read_file(path: Any, source: WeightsSource) -> Links:
    source.url, *more = files.expand(path)
    suffix = files.suffix(source.url)
    if suffix in _FOREIGN:
        raise InputError(
            f"{source} is in a format that panelpipe does not read. Export it as GAL, GWT or an edge list."
        )
    if suffix in _MAPS or ("contiguity" in source.options and source.url.lower().endswith(".zip")):
        return build.build(build.read_map(source), source)
    if builds_weights(source.options):
        if suffix in _TEXT or suffix in _BINARY:
            raise InputError(f"{source} holds weights already. Leave out the options that build them.")
        return build.build(_read_table(path, source, header=True), source)
    if suffix in _BINARY:
        return _BINARY[suffix](source)
    if not more and suffix not in _TYPED_TABLES and (reader := _text_reader(source, suffix)):
        return reader(source)
    cells = _read_table(path, source, header=False)
    source.notes += cells.attrs["notes"]
    return table_formats.read_cells(cells, source)


def read_object(given: Any, source: WeightsSource) -> Links:
    if isinstance(given, pd.DataFrame | pd.Series):
        return table_formats.read_frame(pd.DataFrame(given), source)
    if objects.is_a(given, "libpysal", "W", "WSP", "Graph"):
        return objects.read_libpysal(given, source.name)
    if objects.is_a(given, "networkx", "Graph"):
        return objects.read_networkx(given, source.name)
    raise InputError(
        f"Weights cannot be a {type(given).__name__}. Give a path, a pp.Weights, a libpysal W or Graph, a NetworkX "
        "graph, a DataFrame of edges or a SciPy sparse matrix."
    )


def _text_reader(source: WeightsSource, suffix: str) -> Reader | None:
    """The reader of a text format of weights, or None when the file is an ordinary table."""
    head = source.content(_PEEK_BYTES)
    if suffix not in _TEXT and head.startswith((b"PAR1", b"PK\x03", b"<stata_dta>", b"ARROW1")):
        return None
    start, _, _ = decode(head, source.name, source.encoding, whole=False)
    for pattern, reader in _BY_START.items():
        if re.match(pattern, start[:1000]):
            return reader
    if suffix in _TEXT:
        return _TEXT[suffix]
    if suffix not in (".csv", ".tsv") and _HEADED.match(start[:1000]):
        return text_formats.read_headed
    first_line = start.lstrip().splitlines()[0] if start.strip() else ""
    check_dense(max(first_line.count(mark) for mark in ",;\t|"), source.name)
    return None


def _read_table(path: Any, source: WeightsSource, *, header: bool) -> pd.DataFrame:
    """The data's delimiter, sheet and header row say nothing about another file, so only its encoding is passed on."""
    own: TableOptions = {} if source.encoding is None else {"encoding": source.encoding}
    if "weights_layer" in source.options:
        own["sheet"] = source.options["weights_layer"]
    try:
        table = read_table(path, own, header=header)
    except InputError as error:
        message = str(error).replace("--sheet", "--weights-layer").replace(", or give --delimiter or --header-row", "")
        raise type(error)(message) from error
    source.delimiter = table.attrs["delimiter"]
    return table
