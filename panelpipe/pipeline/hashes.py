"""SHA-256 of inputs and settings. Contents decide what has changed; times of modification never do."""

import hashlib
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from panelpipe.io.store.manifest import is_store
from panelpipe.io.store.reader import Store
from panelpipe.runtime import files, storage

_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")
_BLOCK_BYTES = 2**22


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_hash(url: str) -> str:
    found = hashlib.sha256()
    with files.reading(url), files.open_file(url) as file:
        while block := file.read(_BLOCK_BYTES):
            found.update(block)
    return found.hexdigest()


def input_hashes(url: str) -> dict[str, str]:
    """The hash of each file that a source names, by its path from the folder that holds the source.

    A store has one hash, of its manifest, which holds a checksum of every chunk.
    """
    if is_store(url):
        return {os.path.basename(url): digest(Store.open(url).manifest)}
    urls = input_files(url)
    parent = os.path.dirname(re.split(r"[*?\[]", url)[0])
    names = [found.removeprefix(parent).lstrip("/") for found in urls]
    with ThreadPoolExecutor(4) as pool:
        return dict(zip(names, pool.map(file_hash, urls), strict=True))


def input_files(url: str) -> list[str]:
    """Every file that reading a source may touch."""
    with storage.reporting("read", url):
        if any(storage.exists(f"{url}/{key}") for key in ("zarr.json", ".zgroup")):
            return [f"{url}/{key}" for key in sorted(storage.all_keys(url))]
        urls = files.expand(url)
        shapes = [found[:-4] for found in urls if found.lower().endswith(".shp")]
        beside = [stem + case(ending) for stem in shapes for ending in _SIDECARS for case in (str.lower, str.upper)]
        return list(dict.fromkeys([*urls, *filter(storage.exists, beside)]))
