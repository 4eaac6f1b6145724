"""The manifest, which says what a store holds, and the Zarr metadata that follows from it.

Panelpipe reads the manifest alone, so replacing that one file changes the store at one stroke. The other metadata is
for other readers of Zarr.
"""

import json
import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

from panelpipe.errors import Damaged, InputError
from panelpipe.io.store.chunks import TEXT
from panelpipe.runtime import files, storage

Manifest: TypeAlias = dict[str, Any]

VERSION = 1
VERSION_ATTRIBUTE = "panelpipe_format_version"
MANIFEST = "manifest/zarr.json"
UNFINISHED = "unfinished"
"""A file that marks a folder as ours until its first manifest is written."""


def is_store(root: str) -> bool:
    """Whether this is a store, whole or not. A copy that xarray made has our attribute alone, and is not one."""
    if files.is_remote_table(root):
        return False
    with files.reporting("read", root):
        if b'"panelpipe_manifest"' in (storage.read(f"{root}/{MANIFEST}") or b"") or is_unfinished(root):
            return True
        marked = VERSION_ATTRIBUTE.encode() in (storage.read(f"{root}/zarr.json") or b"")
        return marked and storage.exists(f"{root}/manifest")


def is_unfinished(root: str) -> bool:
    return storage.read(f"{root}/{UNFINISHED}") == b"panelpipe" and not storage.exists(f"{root}/{MANIFEST}")


def read_manifest(root: str) -> Manifest:
    with files.reporting("read", root):
        top, content = storage.read_many([f"{root}/zarr.json", f"{root}/{MANIFEST}"])
        if content is None and is_unfinished(root):
            raise Damaged(f"The store {root} is incomplete: its ingest did not finish. Run the ingest again.")
        if content is None and not is_store(root):
            raise Damaged(f"There is no panelpipe store at {root}. Make one with panelpipe ingest.")
    attributes = _attributes(content)
    for version in (_attributes(top).get(VERSION_ATTRIBUTE), attributes.get(VERSION_ATTRIBUTE)):
        if version not in (None, VERSION):
            raise NewerStore(
                f"The store {root} has format version {version}, and this panelpipe reads version {VERSION}. "
                "Upgrade panelpipe, or ingest the data again."
            )
    manifest = attributes.get("panelpipe_manifest")
    if not isinstance(manifest, dict) or attributes.get("checksum") != _checksum(manifest):
        raise Damaged(f"{MANIFEST} of the store {root} is missing or damaged. Ingest again with --overwrite.")
    return manifest


class NewerStore(InputError):
    """A store in a format that this version does not know."""


def write_manifest(root: str, manifest: Manifest, flushed: bool) -> None:
    attributes = {VERSION_ATTRIBUTE: VERSION, "checksum": _checksum(manifest), "panelpipe_manifest": manifest}
    _write_if_new(root, MANIFEST, _group(attributes), flushed)


def write_metadata(root: str, manifest: Manifest) -> list[str]:
    """Write the zarr.json of every array and group, and return the keys of those that have changed."""
    described: dict[str, tuple[list[str], dict[str, Any]]] = {
        manifest["unit_ids"]["path"]: (["unit"], {"column": manifest["unit"]}),
        manifest["time_labels"]["path"]: (["time"], {"column": manifest["time"]}),
    }
    for name, variable in manifest["variables"].items():
        levels = {} if variable["levels"] is None else {"levels": variable["levels"]}
        described[variable["array"]["path"]] = (["time", "unit"], {"column": name, **levels})
    groups: set[str] = set()
    documents = {}
    for entry in array_entries(manifest):
        path = entry["path"]
        dimension = {"indptr": "boundary", "indices": "link", "data": "link"}.get(path.rpartition("/")[2], "unit")
        documents[f"{path}/zarr.json"] = _array(entry, *described.get(path, ([dimension], {})))
        groups.update(path[:place] for place, letter in enumerate(path) if letter == "/")
    documents |= {f"{path}/zarr.json": _group({}) for path in sorted(groups - {"manifest"})}
    documents["zarr.json"] = _group({VERSION_ATTRIBUTE: VERSION})  # last, since without it no reader sees a store
    return [key for key, document in documents.items() if _write_if_new(root, key, document)]


def array_entries(node: Any) -> Iterator[dict[str, Any]]:
    """Every array that a manifest, or a part of one, describes."""
    if isinstance(node, dict):
        if isinstance(node.get("checksums"), str) and isinstance(node.get("shape"), list):
            yield node
        else:
            for child in node.values():
                yield from array_entries(child)


def _write_if_new(root: str, key: str, document: dict[str, Any], flushed: bool = False) -> bool:
    content = json.dumps(document, indent=1).encode()
    if is_new := storage.read(f"{root}/{key}") != content:
        storage.write(root, key, [content], flushed=flushed)
    return is_new


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _array(entry: dict[str, Any], dimensions: list[str], attributes: dict[str, Any]) -> dict[str, Any]:
    as_bytes = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": entry["shape"],
        "data_type": entry["dtype"],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": entry["chunk"]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {TEXT: "", "float64": "NaN"}.get(entry["dtype"], -1),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if entry["dtype"] == TEXT else as_bytes,
            {"name": "crc32c"},
        ],
        "dimension_names": dimensions,
        "attributes": attributes,
    }


def _attributes(content: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(content or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def _checksum(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())
