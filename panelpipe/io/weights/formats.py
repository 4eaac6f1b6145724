"""Finds the reader for a file or an object. A new format is a function from a WeightsSource to Links, listed here."""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.reader import read_table
from panelpipe.io.tables.text import decode
from panelpipe.io.weights import binary_formats, build, maps, network_formats, objects, table_formats, text_formats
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
    **dict.fromkeys((".rds", ".rda", ".rdata"), binary_formats.read_r),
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
    r"(?i)\s*((%|\*network)[^\n]*\n\s*)*\*vertices\s": network_formats.read_pajek,
    r"(#.*\n)*\S+[ \t]+\S+[ \t]+\{('.*)?\}[ \t]*(\r?\n|$)": network_formats.read_edgelist,
}
"""Text formats that their first characters give away, whatever the file is called."""
_HEADED = re.compile(
    r"\s*(\d+[ \t]*[\r\n]|0[ \t]+\d+[ \t]+[^\W\d]\S*[ \t]+\S|\w+[ \t]*[\r\n]\s*\S+[ \t]+\S+[ \t]+[\d.])"
)
_TYPED_TABLES = ".parquet .pq .xlsx .xlsm .xls .ods .dta .sav .sas7bdat .xpt .dbf .arrow .feather".split()  # noqa: SIM905
_FOREIGN = {
    ".swm": "an ArcGIS weights file. Save it as .dbf with the tool Convert Spatial Weights Matrix to Table",
    ".wk1": "a Lotus sheet. Save it as CSV or xlsx",
    ".spmat": "a Stata spmat file. Write it as text: spmat export W using w.txt",
    ".stswm": "a Stata spmatrix file. Write it as text: spmatrix export W using w.txt",
    ".pkl .pickle": "a Python pickle. Load it in Python, and give the object as the weights",
    ".dl .##h .##d": "a UCINET file. Export it to Excel as a matrix, or as a Pajek .net file",
    ".gml .graphml .gexf .adjlist": "a graph file. Give its NetworkX graph in Python, or export its edges as CSV",
}
_FOREIGN_BY_START = {
    r"(?i)\s*dl[\s,]+n[rcm]?\b": _FOREIGN[".dl .##h .##d"],
    r"\s*list\s*\(": "a WinBUGS list. Write the neighbours as GAL, in R with spdep::write.nb.gal",
}
_RULES = {
    "queen|rook": "-w MAP.shp --contiguity {}",
    r"k-?nn\d*|nearest": "-w MAP.shp --nearest 5, or --nearest 5 --lonlat LON,LAT for columns of the data",
    "(inverse.?)?distance|idw": "-w MAP.shp --distance-band D, perhaps with --weights-values inverse",
}
_PEEK_BYTES = 2**20


def read_file(path: Any, source: WeightsSource) -> Links:
    for pattern, usage in _RULES.items():
        if re.fullmatch(pattern, rule := str(path).lower()) and not os.path.exists(path):
            raise InputError(f"-w takes a file, and none is named {path}. To build weights: {usage.format(rule)}.")
    source.url, *more = files.expand(path)
    suffix = files.suffix(source.url)
    for suffixes, remedy in _FOREIGN.items():
        if suffix in suffixes.split():
            raise _foreign(source, remedy)
    if maps.is_map(source.url) and not more:
        return build.build(maps.read_map(source), source)
    if builds_weights(source.options):
        if suffix in _TEXT or _BINARY.get(suffix) not in (None, binary_formats.read_r):
            raise InputError(f"{source} holds weights already. Leave out the options that build them.")
        return build.build(_read_table(path, source, header=True), source)
    if suffix in _BINARY:
        return _BINARY[suffix](source)
    if not more and suffix not in _TYPED_TABLES and (reader := _text_reader(source, suffix)):
        return reader(source)
    cells = _read_table(path, source, header=False)
    source.notes += cells.attrs["notes"]
    return table_formats.read_cells(cells, source)


def _foreign(source: WeightsSource, remedy: str) -> InputError:
    return InputError(f"panelpipe does not read {source}, which is {remedy}.")


def read_object(given: Any, source: WeightsSource) -> Links:
    if isinstance(given, pd.DataFrame | pd.Series):
        return table_formats.read_frame(pd.DataFrame(given), source)
    if objects.is_a(given, "libpysal", "W", "WSP", "Graph"):
        return objects.read_libpysal(given, source.name)
    if objects.is_a(given, "networkx", "Graph"):
        return objects.read_networkx(given, source)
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
    for pattern, remedy in _FOREIGN_BY_START.items():
        if re.match(pattern, start[:1000]):
            raise _foreign(source, remedy)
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
    if not table.attrs["delimiter"] and files.suffix(source.url) not in (".parquet", ".dta"):
        source.used.add("weights_layer")
    source.delimiter = table.attrs["delimiter"]
    return table
