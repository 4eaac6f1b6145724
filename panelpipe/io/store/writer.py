"""Writes a store so that, whenever the process stops, the location holds the old store, the new one or visibly none.

    with StoreWriter(location, overwrite=False) as writer:
        target = writer.declare(n_periods, n_units, {"y": None, "region": ("east", "west")})
        receipts = [target.write(periods, units, values) for periods, units in target.tiles()]   # or as Dask tasks
        writer.publish(writer.describe(receipts, ids=ids, periods=periods, weights={"lag": StoredWeights(w, divisors)}))

A first store is written in place and has no manifest until it is whole. A replacement is built in a subfolder; the
manifest is pointed at it, its files are copied over the old ones, and the manifest is pointed back.
"""

import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.errors import Damaged, InputError
from panelpipe.io.store import keys
from panelpipe.io.store.chunks import array_entry, chunk_counts, chunk_key, write_chunk, write_rows, write_vector
from panelpipe.io.store.manifest import (
    UNFINISHED,
    Manifest,
    NewerStore,
    array_entries,
    is_store,
    is_unfinished,
    read_manifest,
    write_manifest,
    write_metadata,
)
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids
from panelpipe.panel.panel import Role
from panelpipe.panel.periods import Periods
from panelpipe.panel.places import Places
from panelpipe.panel.tiling import blocks, chunk_shape, stored_tile_shape
from panelpipe.runtime import files, storage
from panelpipe.runtime.locks import LOCK, locked
from panelpipe.runtime.storage import WORK

_PASSING = rf"{WORK}|{keys.LISTED}|manifest/(next|first-seen)-[0-9a-f]+"

Levels: TypeAlias = Mapping[str, tuple[str, ...] | None]
"""For each variable, its levels if it holds text."""


class Receipt(NamedTuple):
    """What one call of `Target.write` wrote."""

    chunks: tuple[slice, ...]
    checksums: dict[str, Array]
    n_missing: dict[str, int]


class StoredWeights(NamedTuple):
    matrix: sparse.csr_array
    """Standardised, in the store's order of units."""
    divisors: Array
    notes: Sequence[str] = ()
    island_notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Target:
    """The arrays of a store that is being written. Tasks carry it, and may repeat a write."""

    root: str
    shape: tuple[int, int]
    chunk: tuple[int, int]
    paths: dict[str, str]
    dtypes: dict[str, str]
    token: str

    @property
    def tile(self) -> tuple[int, int]:
        return stored_tile_shape(*self.shape, self.chunk)[0], self.chunk[1]

    def tiles(self) -> list[tuple[slice, slice]]:
        down, across = map(blocks, self.shape, self.tile)
        return [(periods, units) for periods in down for units in across]

    def check_visible(self) -> None:
        if not storage.exists(f"{self.root}/{WORK}/{self.token}"):
            raise storage.unseen(self.root)

    def write(self, periods: slice, units: slice, values: Mapping[str, Array]) -> Receipt:
        """Write whole chunks of some variables: float64 with NaN for missing, or codes of levels with -1."""
        spans = list(zip((periods, units), self.chunk, self.shape, strict=True))
        if any(span.start % size or (span.stop % size and span.stop != end) for span, size, end in spans):
            raise ValueError(f"{periods} and {units} are not whole chunks of {self.chunk}")
        chunks = tuple(slice(span.start // size, -(-span.stop // size)) for span, size, _ in spans)
        shape = (periods.stop - periods.start, units.stop - units.start)
        down, across = map(blocks, shape, self.chunk)
        receipt = Receipt(chunks, {}, {})
        with files.reporting("write", self.root):
            self.check_visible()
            for name, given in values.items():
                tile = np.broadcast_to(np.asarray(given, self.dtypes[name]), shape)
                receipt.n_missing[name] = count_missing(tile)
                receipt.checksums[name] = np.empty((len(down), len(across)), np.uint32)
                for row, column in np.ndindex(len(down), len(across)):
                    place, chunk = (chunks[0].start + row, chunks[1].start + column), tile[down[row], across[column]]
                    checksum = write_chunk(self.root, self.paths[name], place, chunk, self.chunk)
                    receipt.checksums[name][row, column] = checksum
        return receipt


def is_missing(values: Array) -> Array:
    return ~np.isfinite(values) if values.dtype.kind == "f" else values < 0


def count_missing(values: Array) -> int:
    """Of (period, unit) values. A sum tells of none in one quick read."""
    with np.errstate(all="ignore"):
        complete = values.dtype.kind == "f" and np.isfinite(np.ones(len(values)) @ values).all()
    return 0 if complete else int(np.count_nonzero(is_missing(values)))


class StoreWriter:
    def __init__(self, location: Any, *, overwrite: bool = False, scratch: bool = False) -> None:
        """A `scratch` store is private and dies with its process, so it is neither locked nor flushed."""
        self.location = files.address(location)
        self.root = self.location
        """Where the new arrays go."""
        self.replacing = False
        self._overwrite, self._lasting = overwrite, not scratch
        self._old: Manifest | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(files.reporting("write", self.location))
            if not files.is_remote(self.location) and not os.path.isdir(self.location):
                if os.path.lexists(self.location):
                    raise InputError(f"{self.location} is a file, not a store. Choose another location.")
                stack.callback(self._remove_if_empty)
            self._check_lock = stack.enter_context(locked(self.location)) if self._lasting else lambda: None
            self._check_location()
            stack.callback(self._tidy)
            if self.replacing:
                self._old = self._finish_replacing()
                self.root = f"{self.location}/manifest/next-{uuid.uuid4().hex}"
            else:
                storage.put(f"{self.location}/{UNFINISHED}", b"panelpipe")
                self._flush(os.path.dirname(self.location), [f"{os.path.basename(self.location)}/{UNFINISHED}"])
                self._clear()
            storage.make_folders(self.root, [WORK])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def declare(self, n_periods: int, n_units: int, levels: Levels, chunk: tuple[int, int] | None = None) -> Target:
        dtypes = {name: "float64" if text is None else "int32" for name, text in levels.items()}
        shape, chunk = (n_periods, n_units), chunk or chunk_shape(n_periods, n_units)
        paths = keys.folders_for(levels, self._old)
        self._levels, self._target = levels, Target(self.root, shape, chunk, paths, dtypes, uuid.uuid4().hex)
        if not self.replacing:
            keys.add_to_list(self.root, folders := [*keys.FIXED, *paths.values()], self._lasting)
            keys.remove_arrays(self.root, folders)  # of an unfinished store that has no list
        rows = range(chunk_counts(shape, chunk)[0])
        storage.make_folders(self.root, (chunk_key(path, (row,)) for path in paths.values() for row in rows))
        storage.write(self.root, f"{WORK}/{self._target.token}", [b"in progress"])
        return self._target

    def describe(
        self,
        receipts: Iterable[Receipt],
        *,
        ids: Array,
        periods: Periods,
        weights: Mapping[Role, StoredWeights],
        groups: Array | None = None,
        places: Places | None = None,
        first_seen: Array | None = None,
        **about: Any,
    ) -> Manifest:
        """Write the ids and the weights, and return the manifest. `about` overrides its first group of keys.

        `first_seen` gives each unit's position in the source, for weights that number the units.
        """
        root, target = self.root, self._target
        manifest: Manifest = {"unit": "unit", "time": "time", "group": None, "standardize": "row", "missing": None}
        manifest |= {"notes": [], "refused": {}, "provenance": {}} | about
        manifest |= {
            "chunk": list(target.chunk),
            "periods": {field: list(values) for field, values in asdict(periods).items()},
            "variables": self._variables(list(receipts)),
            "unit_ids": write_vector(root, "unit", as_ids(ids)),
            "groups": None if groups is None else write_vector(root, "group", as_ids(groups)),
            "time_labels": write_vector(root, "time", np.array(periods.labels, dtype=object), target.chunk[0]),
            "first_seen": None if first_seen is None else _write_first_seen(root, first_seen),
            "weights": {},
        }
        if places is not None:
            axes = zip("xy", places.read().T, strict=True)
            manifest["places"] = {name: write_vector(root, f"weights/places/{name}", values) for name, values in axes}
            manifest["places"]["in_degrees"] = places.in_degrees
        for role, (matrix, divisors, notes, island_notes) in weights.items():
            manifest["weights"][role] = {
                "rows": write_rows(root, f"weights/{role}", matrix),
                "transposed": write_rows(root, f"weights/{role}/transposed", matrix.T.tocsr()),
                "divisors": write_vector(root, f"weights/{role}/divisors", np.asarray(divisors, np.float64)),
                "notes": list(notes),
                "island_notes": list(island_notes),
            }
        return manifest

    def publish(self, manifest: Manifest) -> None:
        self._target.check_visible()
        self._check_lock()
        chunks = keys.chunk_keys(array_entries(manifest))
        if not self.replacing:
            self._install(manifest, chunks)
            return
        ours = keys.folders_of(self._old)
        if self._old is not None:
            keys.check_free(self.location, keys.folders_of(manifest) - ours)
        folder = self.root.removeprefix(f"{self.location}/")
        self._flush(self.location, [f"{folder}/{key}" for key in chunks])
        keys.add_to_list(self.location, ours, self._lasting)
        write_manifest(self.location, manifest | {"folder": folder}, self._lasting)
        self._finish_replacing()

    def extend(self, manifest: Manifest, old: Manifest) -> None:
        """Publish a manifest that agrees with the old one on all its periods. Only new chunks are copied in."""
        self._target.check_visible()
        self._check_lock()
        n_old, n_new, height = len(old["periods"]["labels"]), self._target.shape[0], self._target.chunk[0]
        grown = (manifest["time_labels"], *array_entries(manifest["variables"])) if n_new > n_old else ()
        chunks = keys.chunk_keys(grown, n_old // height)
        if manifest["first_seen"] not in (None, old["first_seen"]):
            chunks += keys.chunk_keys([manifest["first_seen"]])
        storage.copy(self.root, self.location, chunks)
        self._install(manifest, chunks)

    def _install(self, manifest: Manifest, chunks: Sequence[str]) -> None:
        """Write the manifest that makes new chunks count, once they are all on the disk."""
        self._flush(self.location, [*chunks, *write_metadata(self.location, manifest)])
        write_manifest(self.location, manifest, self._lasting)

    def _flush(self, root: str, written: Sequence[str]) -> None:
        if self._lasting:
            storage.flush(root, written)

    def _variables(self, receipts: list[Receipt]) -> dict[str, Any]:
        target, variables = self._target, {}
        for name, levels in self._levels.items():
            checksums = np.full(chunk_counts(target.shape, target.chunk), -1, np.int64)
            own = [receipt for receipt in receipts if name in receipt.checksums]
            for receipt in own:
                checksums[receipt.chunks] = receipt.checksums[name]
            if (checksums < 0).any():
                raise ValueError(f"some tiles of {name!r} were not written")
            variables[name] = {
                "array": array_entry(target.paths[name], target.dtypes[name], target.shape, target.chunk, checksums),
                "levels": None if levels is None else list(levels),
                "n_missing": sum(receipt.n_missing[name] for receipt in own),
            }
        return variables

    def _check_location(self) -> None:
        if is_unfinished(self.location):
            return
        self.replacing = is_store(self.location)
        if self.replacing and not self._overwrite:
            raise InputError(f"The store {self.location} exists. Give --overwrite to replace it.")
        children = [child for child in storage.children(self.location) if not child.startswith(LOCK)]
        half_marked = children == [UNFINISHED] and not storage.read(f"{self.location}/{UNFINISHED}")
        if not self.replacing and children and not half_marked:
            raise InputError(
                f"{self.location} holds files and is not a panelpipe store, so it is never overwritten. "
                "Choose a new or empty folder."
            )

    def _finish_replacing(self) -> Manifest | None:
        """If the manifest points at a subfolder, move that version into place. This can be repeated after a kill."""
        storage.make_folders(self.location, [WORK])
        manifest = self._published()
        if manifest is not None and (folder := manifest.pop("folder", None)):
            keys.remove_arrays(self.location, keys.listed(self.location) | keys.folders_of(manifest))
            chunks = keys.chunk_keys(array_entries(manifest))
            storage.copy(f"{self.location}/{folder}", self.location, chunks)
            self._install(manifest, chunks)
        return manifest

    def _published(self) -> Manifest | None:
        try:
            return read_manifest(self.location)
        except (Damaged, NewerStore):
            return None

    def _clear(self) -> None:
        """Remove what there is of a first store."""
        storage.remove(f"{self.location}/{WORK}")  # first, which stops the tasks that are still writing
        keys.remove_arrays(self.location, keys.listed(self.location))
        if not files.is_remote(self.location):  # there a late task can still add a chunk, for the next ingest to clear
            storage.remove(f"{self.location}/manifest")

    def _tidy(self) -> None:
        self._check_lock()
        manifest = self._published()
        if manifest is None and not self.replacing:
            self._clear()
            if files.is_remote(self.location):
                return
        elif manifest is None:
            if self.root != self.location:
                storage.remove(self.root)
            storage.remove(f"{self.location}/{WORK}")
        else:
            in_use = [(manifest["first_seen"] or {}).get("path")]
            in_use += [manifest["folder"], keys.LISTED] if "folder" in manifest else []
            for key in (f"manifest/{child}" for child in storage.children(f"{self.location}/manifest")):
                if re.fullmatch(_PASSING, key) and key not in in_use:
                    storage.remove(f"{self.location}/{key}")
        storage.remove(f"{self.location}/{UNFINISHED}")

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            os.rmdir(self.location)


def _write_first_seen(root: str, positions: Array) -> dict[str, Any]:
    """Named after its content, so that a source in another row order adds a file and replaces none."""
    positions = np.ascontiguousarray(positions, np.int64)
    return write_vector(root, f"manifest/first-seen-{hashlib.sha256(positions.data).hexdigest()[:12]}", positions)
