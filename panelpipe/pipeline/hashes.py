"""SHA-256 of inputs and settings. Contents decide what has changed; times of modification never do."""

import hashlib
import os
import re
from functools import partial

from panelpipe.errors import redact
from panelpipe.io.store.manifest import is_store
from panelpipe.io.store.reader import Store
from panelpipe.runtime import files, storage
from panelpipe.runtime.execution import on_threads
from panelpipe.runtime.hashing import json_hash

_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")


def file_hash(url: str) -> str:
    with files.reading(url), files.open_file(url) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def input_hashes(url: str) -> dict[str, str]:
    """The hash of each file that a source names, by its path from the folder that holds the source.

    A store has one hash, of its manifest, which holds a checksum of every chunk.
    """
    if is_store(url):
        return {files.name(url): json_hash(Store.open(url).manifest)}
    parent = os.path.dirname(re.split(r"[*?\[]", redact(url))[0])
    calls = {redact(file).removeprefix(parent).lstrip("/"): partial(file_hash, file) for file in input_files(url)}
    hashes = dict.fromkeys(calls, "")
    on_threads(calls, hashes.__setitem__)  # not on a cluster, whose workers need not see every input
    return hashes


def input_files(url: str) -> list[str]:
    """Every file that reading a source may touch."""
    with files.reporting("read", url):
        if not files.is_remote_table(url) and any(storage.exists(f"{url}/{key}") for key in ("zarr.json", ".zgroup")):
            return [f"{url}/{key}" for key in sorted(storage.all_keys(url))]
        urls = files.expand(url)
        shapes = [file[:-4] for file in urls if file.lower().endswith(".shp")]
        beside = [stem + case(ending) for stem in shapes for ending in _SIDECARS for case in (str.lower, str.upper)]
        return list(dict.fromkeys([*urls, *filter(storage.exists, beside)]))
