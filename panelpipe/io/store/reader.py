"""Opens a store. Only its manifest is read until a task asks for values."""

import os
import re
from dataclasses import dataclass
from typing import Any, Self

from scipy import sparse

from panelpipe.io.store.chunks import StoredArray, StoredRows
from panelpipe.io.store.manifest import Manifest, array_entries, is_store, read_manifest
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix, Role, Variable
from panelpipe.panel.periods import Periods
from panelpipe.panel.places import Places
from panelpipe.panel.tiling import stored_tile_shape
from panelpipe.runtime import files

SMALL_UNITS = 20_000


@dataclass(frozen=True, eq=False)
class Store:
    location: str
    manifest: Manifest

    @classmethod
    def open(cls, location: Any) -> Self:
        url = files.address(location)
        return cls(url, read_manifest(url))

    @classmethod
    def at(cls, data: Any) -> Self | None:
        """The store that `data` is or names, and None for any other data."""
        if isinstance(data, str | os.PathLike):
            return cls.open(data) if is_store(files.address(data)) else None
        return data if isinstance(data, cls) else None

    @property
    def root(self) -> str:
        """Where the arrays are: in the store's own folder, except while a new version is being moved into it."""
        return self.location + (f"/{self.manifest['folder']}" if "folder" in self.manifest else "")

    @property
    def n_units(self) -> int:
        return int(self.manifest["unit_ids"]["shape"][0])

    @property
    def periods(self) -> Periods:
        return Periods(**{field: tuple(values) for field, values in self.manifest["periods"].items()})

    @property
    def tile(self) -> tuple[int, int]:
        return stored_tile_shape(len(self.periods), self.n_units, tuple(self.manifest["chunk"]))

    def array(self, entry: dict[str, Any]) -> StoredArray:
        return StoredArray.of(self.root, entry)

    def unit_ids(self) -> Array:
        return self.array(self.manifest["unit_ids"]).entries()

    def groups(self) -> Array | None:
        """Each unit's group, as text."""
        return None if self.manifest["groups"] is None else self.array(self.manifest["groups"]).entries()

    def places(self) -> Places | None:
        entry = self.manifest.get("places")
        return Places(self.array(entry["x"]), self.array(entry["y"]), entry["in_degrees"]) if entry else None

    def variable(self, name: str) -> Variable:
        entry = self.manifest["variables"][name]
        levels = None if entry["levels"] is None else tuple(entry["levels"])
        return Variable(self.array(entry["array"]), levels, has_gaps=entry["n_missing"] > 0)

    def matrix(self, role: Role) -> Matrix:
        entry = self.manifest["weights"][role]
        rows, transposed = (StoredRows.of(self.root, entry[side]) for side in ("rows", "transposed"))
        return Matrix(self.n_units, rows, transposed)

    def raw_matrix(self, role: Role) -> sparse.csr_array:
        """The weights as they were before standardising."""
        matrix = self.matrix(role).rows.read()
        divisors = self.array(self.manifest["weights"][role]["divisors"]).entries()
        matrix.data *= divisors.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return matrix

    def notes(self) -> list[str]:
        weights = self.manifest["weights"].values()
        return self.manifest["notes"] + [note for entry in weights for note in entry["notes"] + entry["island_notes"]]

    @property
    def origins(self) -> dict[str, Any]:
        """What the data and the weights were made from."""
        return dict(_without_queries(self.manifest["provenance"]))

    def provenance(self) -> dict[str, Any]:
        kept = {key: self.manifest[key] for key in ("unit", "time", "group", "standardize")}
        return {**self.origins, **kept}

    def check_if_small(self) -> None:
        """It costs next to nothing, and tells of damage before the day when a test needs that chunk."""
        if self.n_units <= SMALL_UNITS:
            for key in ("weights", "unit_ids", "groups", "first_seen"):
                for entry in array_entries(self.manifest[key]):
                    self.array(entry).read()


def _without_queries(node: Any) -> Any:
    """Early stores named a source by all of its URL after the last slash."""
    if isinstance(node, dict):
        return {key: _without_queries(value) for key, value in node.items()}
    return re.sub(r"\?[^/?]*=.*", "", node) if isinstance(node, str) else node
