"""Maps in files: which files are maps, and their rows as a GeoDataFrame."""

import io
import os
import warnings
import zipfile
from contextlib import suppress
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.tables.text import decode
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.ids import examples
from panelpipe.runtime import files

_MAPS = (".shp", ".gpkg", ".geojson", ".json", ".topojson", ".fgb", ".kml")


def is_map(given: Any) -> bool:
    """A GeoDataFrame, or a file of shapes: by its ending, by what its archive holds, or by GeoParquet's mark."""
    if not isinstance(given, str | os.PathLike):
        return hasattr(given, "crs")
    url = files.address(given)
    with suppress(OSError, ValueError, zipfile.BadZipFile):  # The file's reader will say what is wrong with it.
        if url.lower().endswith(".zip"):
            return bool(_zipped_maps(url))
        if url.lower().endswith("parquet"):
            import pyarrow.parquet

            with files.open_file(url) as file:
                return b"geo" in (pyarrow.parquet.read_schema(file).metadata or {})
    return files.suffix(url) in _MAPS


def read_map(source: WeightsSource) -> pd.DataFrame:
    geopandas, url = files.require("geopandas", "geo", "Building weights from a map"), source.url
    with files.reading(source.name), warnings.catch_warnings(action="ignore"):
        if url.lower().endswith("parquet"):
            return geopandas.read_parquet(io.BytesIO(source.content()))
        members = _zipped_maps(url) if url.lower().endswith(".zip") else []
        paths: list[Any] = [url]
        if members and not files.is_remote(url):
            paths = [f"/vsizip/{url}/{member}" for member in members]
        elif files.options_of(url) or (not members and files.compression(url)):  # GDAL knows no options of fsspec
            paths = [source.content()]
        layers = {name: path for path in paths for name in geopandas.list_layers(path).dropna()["name"]}
        layer = source.option("weights_layer")
        if layer not in layers and (layer is not None or len(layers) != 1 or len(paths) > 1):
            raise InputError(f"{source} has the layers {examples(list(layers))}. Choose one with --weights-layer.")
        layer = layer or next(iter(layers))
        frame, path = geopandas.read_file(layers[layer], layer=layer), layers[layer]
        if isinstance(path, str) and path.lower().endswith(".shp") and not _declares_encoding(path, url):
            return _decoded(frame, source)
        return frame


def _declares_encoding(shapefile: str, url: str) -> bool:
    if shapefile == url:
        system, path = files.filesystem(url)
        return any(system.exists(path[:-3] + ending) for ending in ("cpg", "CPG"))
    return any(shapefile[:-3].lower().endswith("/" + name[:-3].lower()) for name in _members(url, (".cpg",)))


def _members(url: str, suffixes: tuple[str, ...]) -> list[str]:
    with files.open_file(url) as file:
        names = zipfile.ZipFile(file).namelist()
    return [name for name in names if files.suffix(name) in suffixes and not name.startswith("__MACOSX")]


def _zipped_maps(url: str) -> list[str]:
    """A .json file beside another map is its description."""
    maps = _members(url, _MAPS)
    return [name for name in maps if not name.lower().endswith(".json")] or maps


def _decoded(frame: pd.DataFrame, source: WeightsSource) -> pd.DataFrame:
    """GDAL reads a shapefile that declares no encoding as Latin-1, which keeps its bytes for the right one."""

    def recoded(texts: list[str]) -> list[str]:
        with suppress(UnicodeError, InputError):
            raw = "\n\t".join(texts).encode("latin-1")
            again = decode(raw, source.name, source.encoding or "latin-1")[0].split("\n\t")
            return again if len(again) == len(texts) else texts
        return texts

    for name in frame.select_dtypes(["object", "string"]):
        frame[name] = recoded(frame[name].fillna("").astype(str).tolist())
    return frame.set_axis(recoded(list(frame.columns)), axis=1)
