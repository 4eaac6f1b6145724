"""Finds the reader for whatever the user gave as weights."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, cast, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
from scipy import sparse

from panelpipe.errors import InputError, suggest
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.reader import read_table
from panelpipe.io.tables.text import decode
from panelpipe.io.weights import build, cells, lists, matrices, objects
from panelpipe.io.weights.gal import read_gal
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.matlab import read_matlab
from panelpipe.io.weights.numbers import Numbers
from panelpipe.io.weights.options import WeightsOptions, builds_weights
from panelpipe.io.weights.text import Lines
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.ids import release_memory
from panelpipe.runtime import files

_TYPED_TABLES = (".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".dbf", ".arrow", ".feather")
_FOREIGN = (".swm", ".wk1", ".spmat", ".stswm", ".rds", ".rda", ".rdata", ".pkl", ".gml", ".graphml", ".gexf")
_HEADED = re.compile(
    r"\s*(\d+[ \t]*[\r\n]|0[ \t]+\d+[ \t]+[^\W\d]\S*[ \t]+\S|\w+[ \t]*[\r\n]\s*\S+[ \t]+\S+[ \t]+[\d.])"
)
_PEEK_BYTES = 2**20


def resolve(source: Any, options: WeightsOptions, table_options: TableOptions | None = None) -> Weights:
    """Weights from a path or any supported object. `options` may hold other keys, and "unit" is used if it is there.

    When `builds_weights(options)` holds, the source may be the data itself.
    """
    options = cast(WeightsOptions, {key: value for key, value in options.items() if value is not None})
    _check_choices(options)
    if not builds_weights(options) and ("coordinates" in options or "lonlat" in options):
        raise InputError("To build weights from coordinates, add --nearest K or --distance-band D.")
    if isinstance(source, str | os.PathLike):
        name = os.path.basename(files.address(source))
        links = _read_file(source, options, table_options or {}, name)
        release_memory()
        return Weights._of(links, options, name)
    name = f"The {type(source).__name__} of weights"
    if builds_weights(options) or objects.is_a(source, "geopandas", "GeoDataFrame"):
        name = f"the {type(source).__name__}"
        return Weights._of(build.build(_as_frame(source, options), options, name, Numbers()), options, name)
    if sparse.issparse(source) or isinstance(source, np.ndarray):
        source = Weights(source)
    if not isinstance(source, Weights):
        return Weights._of(_read_object(source, options, name), options, name)
    if "weights_values" not in options and not options.get("undirected"):
        return source
    links = Links.of_matrix(source.matrix, source._ids)
    return Weights._of(replace(links, unlisted=source._unlisted, notes=source._notes), options, name)


def check_names(options: Mapping[str, Any]) -> None:
    """Refuse an option that does nothing until weights meet data, or that does not exist."""
    for key in options:
        if key in ("standardize", "positions_from", "unmatched", "cross_group_ties"):
            raise InputError(f"{key} applies when weights are joined to data. Give it to the test.")
        if key not in WeightsOptions.__annotations__:
            raise InputError(f"There is no weights option {key!r}.{suggest(key, WeightsOptions.__annotations__)}")


_CHOICES = {key: get_args(hint) for key, hint in get_type_hints(WeightsOptions).items() if get_origin(hint) is Literal}


def _check_choices(options: Mapping[str, Any]) -> None:
    for key, choices in _CHOICES.items():
        if key in options and options[key] not in choices:
            listed = ", ".join(map(str, choices))
            raise InputError(f"--{key.replace('_', '-')} is one of {listed}, not {options[key]!r}.")


def _as_frame(source: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    if objects.is_a(source, "xarray", "Dataset"):
        return build.dataset_places(source, options)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"Weights are built from a map or a table of coordinates, not a {type(source).__name__}.")
    return source


def _read_object(source: Any, options: WeightsOptions, name: str) -> Links:
    if isinstance(source, pd.DataFrame | pd.Series):
        return cells.read_frame(pd.DataFrame(source), options, name)
    if objects.is_a(source, "libpysal", "W", "WSP", "Graph"):
        return objects.read_libpysal(source, name)
    if objects.is_a(source, "networkx", "Graph"):
        return objects.read_networkx(source, name)
    raise InputError(
        f"Weights cannot be a {type(source).__name__}. Give a path, a pp.Weights, a libpysal W or Graph, a NetworkX "
        "graph, a DataFrame of edges or a SciPy sparse matrix."
    )


def _read_file(source: Any, options: WeightsOptions, given: TableOptions, name: str) -> Links:
    url, *more = files.expand(source)
    suffix = files.suffix(url)
    layer, numbers = options.get("weights_layer"), Numbers(given.get("decimal"))
    if suffix in _FOREIGN:
        raise InputError(f"{name} is in a format that panelpipe does not read. Export it as GAL, GWT or an edge list.")
    if suffix in (*build.MAP_SUFFIXES, ".json") or ("contiguity" in options and url.lower().endswith(".zip")):
        return build.build(build.read_map(url, layer, name), options, name, numbers)
    if builds_weights(options):
        if suffix in (".gal", ".gwt", ".kwt", ".mtx", ".npz", ".npy", ".mat"):
            raise InputError(f"{name} holds weights already. Leave out the options that build them.")
        return _build_from_table(source, options, given, name)
    if suffix in (".npz", ".npy"):
        return matrices.read_numpy(_content(url, name), name)
    if suffix == ".mat":
        return read_matlab(_content(url, name), layer, name)
    if not more and suffix not in _TYPED_TABLES and (links := _read_text(url, suffix, given, name)) is not None:
        return links
    table = _read_table(source, options, given, header=False)
    links = cells.read_cells(table, options, name, replace(numbers, delimiter=table.attrs["delimiter"]))
    return replace(links, notes=(*table.attrs["notes"], *links.notes))


def _read_table(source: Any, options: WeightsOptions, given: TableOptions, *, header: bool) -> pd.DataFrame:
    """The data's delimiter, sheet and header row say nothing about another file, so only its encoding is passed on."""
    own: TableOptions = {"encoding": given["encoding"]} if "encoding" in given else {}
    if "weights_layer" in options:
        own["sheet"] = options["weights_layer"]
    try:
        return read_table(source, own, header=header)
    except InputError as error:
        message = str(error).replace("--sheet", "--weights-layer").replace(", or give --delimiter or --header-row", "")
        raise InputError(message) from error


def _build_from_table(source: Any, options: WeightsOptions, given: TableOptions, name: str) -> Links:
    table = _read_table(source, options, given, header=True)
    return build.build(table, options, name, Numbers(given.get("decimal"), table.attrs["delimiter"]))


def _read_text(url: str, suffix: str, given: TableOptions, name: str) -> Links | None:
    """The links in a text format of weights, or None when the file is an ordinary table."""
    head = _content(url, name, _PEEK_BYTES)
    if suffix not in (".gal", ".gwt", ".kwt", ".mtx") and head.startswith(
        (b"PAR1", b"PK\x03", b"<stata_dta>", b"ARROW1")
    ):
        return None
    start, _, _ = decode(head, name, given.get("encoding"), whole=False)
    is_market = suffix == ".mtx" or start[:14].lower() == "%%matrixmarket"
    is_census = lists.is_census(start[:1000])
    is_headed = suffix not in (".csv", ".tsv") and _HEADED.match(start[:1000])
    if not (is_market or is_census or is_headed or suffix in (".gal", ".gwt", ".kwt")):
        first_line = start.lstrip().splitlines()[0] if start.strip() else ""
        check_dense(max(first_line.count(mark) for mark in ",;\t|"), name)
        return None
    text, _, notes = decode(_content(url, name), name, given.get("encoding"))
    if is_census:
        return lists.read_census(text, name)
    if is_market:
        return matrices.read_matrix_market(text, name)
    lines, numbers = Lines.of(text, name), Numbers(given.get("decimal"))
    del text
    release_memory()
    if suffix == ".gal":
        links = read_gal(lines)
    elif suffix in (".gwt", ".kwt"):
        links = lists.read_gwt(lines, distances=suffix == ".gwt", numbers=numbers)
    else:
        links = lists.read_headed(lines, numbers)
    return replace(links, notes=(*notes, *links.notes))


def _content(url: str, name: str, size: int = -1) -> bytes:
    with files.reading(name), files.open_file(url, files.compression(url)) as file:
        return file.read(size) if size >= 0 else file.read()
