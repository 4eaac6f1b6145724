"""Which keys of a store's folder are ours. Whatever else someone has put there is never removed or replaced."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.store.chunks import chunk_counts, chunk_key
from panelpipe.io.store.manifest import UNFINISHED, Manifest, array_entries
from panelpipe.runtime import storage

LISTED = "manifest/listed.json"
"""While a store is written, the folders that may hold arrays of ours which the manifest lists not yet, or no more."""
FIXED = ("unit", "time", "group", "weights")
_OF_AN_ARRAY = r"(zarr\.json|c(/\d+)+)"
_OF_THE_WEIGHTS = (
    rf"((lag|error|spacetime)/(transposed/)?((indptr|indices|data|divisors)/)?|places/([xy]/)?)?{_OF_AN_ARRAY}"
)
_DEVICE = r"(?i)^(con|prn|aux|nul|(com|lpt)[\d¹²³])(?= *(\.|$))"


def folders_for(names: Iterable[str], old: Manifest | None) -> dict[str, str]:
    """A folder for each variable that is safe on any file system, and has the variable's name where that is.

    A variable that the old store has keeps its folder, so that periods can be added to it.
    """
    kept = {name: entry["array"]["path"] for name, entry in (old["variables"] if old else {}).items()}
    paths = {name: kept.get(name, "") for name in names}
    taken = {*FIXED, "manifest", "zarr.json", UNFINISHED, *map(str.casefold, paths.values())}
    for name in [name for name in paths if name not in kept]:
        stem = re.sub(r"[^\w .()+-]|^[. ]|^__|[. ]$", "_", name[:60]).replace("__", "x_", name.startswith("__"))
        path = stem = re.sub(_DEVICE, r"\1_", stem)
        number = 0
        while path.casefold() in taken:
            number += 1
            path = f"{stem}_{number if number > 1 else ''}"
        taken.add(path.casefold())
        paths[name] = path
    return paths


def chunk_keys(entries: Iterable[Mapping[str, Any]], first_row: int = 0) -> list[str]:
    return [
        chunk_key(entry["path"], place)
        for entry in entries
        for place in np.ndindex(*chunk_counts(entry["shape"], entry["chunk"]))
        if place[0] >= first_row
    ]


def folders_of(manifest: Manifest | None) -> set[str]:
    return {entry["path"].partition("/")[0] for entry in array_entries(manifest)} - {"manifest"}


def listed(root: str) -> set[str]:
    try:
        return set(json.loads(storage.read(f"{root}/{LISTED}") or b"[]"))
    except ValueError:
        return set()


def add_to_list(root: str, folders: Iterable[str], flushed: bool) -> None:
    storage.write(root, LISTED, [json.dumps(sorted({*listed(root), *folders})).encode()], flushed=flushed)


def remove_arrays(root: str, folders: Iterable[str]) -> None:
    """The chunks and the metadata of our arrays in these folders."""
    storage.remove(f"{root}/zarr.json")
    for folder in sorted(set(folders) & set(storage.children(root))):
        if os.path.islink(url := f"{root}/{folder}"):  # what it leads to may be part of another store
            storage.remove(url)
        else:
            storage.remove_keys(url, [key for key in storage.all_keys(url) if _is_ours(folder, key)])


def check_free(root: str, folders: Iterable[str]) -> None:
    """Refuse folders that are new to the store, if writing there would replace a file."""
    present = {child.casefold(): child for child in storage.children(root)}
    for folder in (present[name] for name in map(str.casefold, folders) if name in present):
        keys = storage.all_keys(url := f"{root}/{folder}")
        if os.path.islink(url) or any(key in ("", "c") or _is_ours(folder, key) for key in keys):
            raise InputError(f"{url} is not part of the store, and the new one needs that name. Move it.")


def _is_ours(folder: str, key: str) -> bool:
    return bool(re.fullmatch(_OF_THE_WEIGHTS if folder == "weights" else _OF_AN_ARRAY, key))
