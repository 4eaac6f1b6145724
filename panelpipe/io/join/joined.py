"""A source joined to its weights: the units and periods that are kept, their order, and their values."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.join.cells import RepeatedCell, inverse, is_whole
from panelpipe.io.join.shuffle import shuffle
from panelpipe.io.join.source import Source
from panelpipe.io.options import InputOptions, located
from panelpipe.io.store.manifest import Manifest
from panelpipe.io.store.writer import StoredWeights, StoreWriter
from panelpipe.io.weights.align import Aligned, align, within_groups
from panelpipe.io.weights.maps import is_map
from panelpipe.io.weights.options import BUILDERS, builds_weights, column_names
from panelpipe.io.weights.order import compact_order, take, unit_order
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.summary import island_notes
from panelpipe.io.weights.weights import Weights, resolve
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import match
from panelpipe.panel.panel import Role
from panelpipe.panel.places import Places
from panelpipe.panel.tiling import chunk_shape
from panelpipe.runtime import files

_ROLE_NAMES: dict[Role, str] = {"lag": "", "error": "Error weights: ", "spacetime": "Space-time weights: "}


@dataclass(frozen=True, eq=False)
class Joined:
    source: Source
    periods: Array
    """Positions in the source."""
    units: Array
    matrices: dict[Role, sparse.csr_array]
    """Unstandardised, over `units`."""
    weights_notes: dict[Role, list[str]]
    notes: list[str]
    standardize: str
    missing: str | None
    provenance: dict[str, Any]
    source_places: Places | None = None

    @property
    def ids(self) -> Array:
        return self.source.ids[self.units]

    @property
    def groups(self) -> Array | None:
        return None if self.source.groups is None else self.source.groups[self.units]

    @property
    def places(self) -> Places | None:
        return self.source_places and self.source_places.take(self.units)

    @property
    def n_filled(self) -> int:
        """How many of the kept unit-periods the source has cells for."""
        n_cells, rows = len(self.periods) * len(self.units), self.source.unit_rows
        return n_cells if rows is None else min(n_cells, int(rows[self.units].sum()))

    @property
    def settings(self) -> dict[str, Any]:
        names = self.source.names
        return {"unit": names.unit, "time": names.time, "group": names.group, "standardize": self.standardize}

    def keeping(self, units: Array | None) -> Self:
        """The units at these positions among the kept ones, in that order."""
        if units is None or is_whole(units, len(self.units)):
            return self
        matrices = {role: take(matrix, units) for role, matrix in self.matrices.items()}
        return replace(self, units=self.units[units], matrices=matrices)

    def in_order(self) -> Self:
        """With the units in the order that a panel has."""
        return self.keeping(unit_order(self.matrices.values(), self.ids, self.groups))

    def compacted(self, chunk: tuple[int, ...] | None = None) -> Self:
        """From that order, to the one that a large map has in a store."""
        block_size = (chunk or chunk_shape(len(self.periods), len(self.units)))[1]
        return self.keeping(compact_order(self.matrices.values(), self.groups, block_size))

    def standardized(self) -> dict[Role, StoredWeights]:
        weights = {}
        for role, matrix in self.matrices.items():
            islands = [_ROLE_NAMES[role] + note for note in island_notes(matrix, self.ids)]
            weights[role] = StoredWeights(*standardize(matrix, self.standardize), self.weights_notes[role], islands)
        return weights

    def arrays(self) -> dict[str, Array]:
        with self._naming_repeats():
            return self.source.cells.arrays(self.source.levels, self.periods, self.units)

    def write(self, writer: StoreWriter, chunk: tuple[int, int] | None = None) -> Manifest:
        source, cells, weights = self.source, self.source.cells, self.standardized()
        target = writer.declare(len(self.periods), len(self.units), source.levels, chunk)
        if cells.in_memory:
            arrays = self.arrays()
            receipts = [target.write(*tile, {name: arrays[name][tile] for name in arrays}) for tile in target.tiles()]
        else:
            with self._naming_repeats():
                receipts = shuffle(target, cells.pieces, cells.places(self.periods, self.units), self.n_filled)
        return writer.describe(
            receipts,
            ids=self.ids,
            periods=source.periods.take(self.periods),
            weights=weights,
            groups=self.groups,
            places=self.places,
            first_seen=self.units if not source.order_doubt and len(self.units) == len(source.ids) else None,
            missing=None if self.missing == "keep" else self.missing,  # to keep is what a test does unasked, if it can
            notes=self.notes,
            refused=dict(source.refused),
            provenance=self.provenance,
            **self.settings,
        )

    @contextmanager
    def _naming_repeats(self) -> Iterator[None]:
        try:
            yield
        except RepeatedCell as error:
            raise self.source.repeated_row(self.periods[error.args[0]], self.units[error.args[1]]) from None


def given_weights(weights: Any, options: InputOptions) -> dict[Role, Any]:
    """What the user gave for each role. The lag's is None when its weights are to be built from the data."""
    given: dict[Role, Any] = {"lag": weights} if weights is not None or builds_weights(options) else {}
    given |= {"error": options["error_weights"]} if "error_weights" in options else {}
    return given | ({"spacetime": options["spacetime_weights"]} if "spacetime_weights" in options else {})


def join(source: Source, given: Mapping[Role, Any], options: InputOptions) -> Joined:
    """Align each role's weights to the source's ids. What is not given comes from the source's store, if it has one."""
    stored = source.store.manifest if source.store else {"weights": {}, "standardize": "row", "missing": None}
    roles = [role for role in _ROLE_NAMES if role in given or role in stored["weights"]]
    if roles and "lag" not in roles:
        raise InputError("Weights for the error or the space-time lag need the main weights too. Give -w.")
    if given and "positions_from" in options and source.order_doubt:
        raise InputError(f"{source.name} cannot be joined to weights by position. {source.order_doubt}")
    aligned, notes, n_units = {}, {}, len(source.ids)
    units = np.arange(n_units)
    for role in roles:
        if role in given:
            weights, earlier = _resolve(source, given[role], role, options), []
            ids = _ids_known_to(weights, source)
            if ids is source.id_labels:  # a store then keeps the ids that its weights use
                source = replace(source, ids=ids, id_labels=source.ids)
            aligned[role] = align(weights, ids, options, groups=source.groups, ordered=source.ordered)
        else:
            aligned[role], earlier = _from_store(source, role, options), stored["weights"][role]["notes"]
        notes[role] = list(dict.fromkeys(earlier + [_ROLE_NAMES[role] + note for note in aligned[role].notes]))
        units = units if len(aligned[role].kept) == n_units else np.intersect1d(units, aligned[role].kept)
    if not len(units):
        raise InputError("No unit is in the data and in all the weights. Check their ids.")
    matrices = {
        role: take(own.matrix, None if len(own.kept) == len(units) else inverse(own.kept, n_units)[units])
        for role, own in aligned.items()
    }
    origins = source.provenance.get("weights", {}) | {role: described(thing) for role, thing in given.items()}
    return Joined(
        source=source,
        periods=np.arange(len(source.periods)),
        units=units,
        matrices=matrices,
        weights_notes=notes,
        notes=source.notes,
        standardize=options.get("standardize", stored["standardize"]),
        missing=options.get("missing", stored["missing"]),
        provenance=source.provenance | {"weights": origins},
        source_places=next((own.places for own in aligned.values() if own.places), None) or _stored_places(source),
    )


def _ids_known_to(weights: Weights, source: Source) -> Array:
    """The units' codes, or their value labels if the weights have more of those."""
    if source.id_labels is None or weights.ids is None:
        return source.ids
    return max((source.ids, source.id_labels), key=lambda ids: (match(weights.ids, ids).positions >= 0).sum())


def described(thing: Any) -> str:
    """Data or weights, for the record of a run."""
    if thing is None:
        return "built from the data"
    return files.name(thing) if isinstance(thing, str | os.PathLike) else type(thing).__name__


def _from_store(source: Source, role: Role, options: InputOptions) -> Aligned:
    """Stored weights were joined by ingest. Only the groups may be new."""
    assert source.store is not None
    matrix = take(source.store.raw_matrix(role), source.cells.unit_of.argsort())
    notes: list[str] = []
    if source.groups is not None:
        matrix = within_groups(matrix, source.groups, source.ids, options, notes)
    return Aligned(matrix, np.arange(len(source.ids)), notes)


def _stored_places(source: Source) -> Places | None:
    """Units stay where they are, whatever weights they are given."""
    places = source.store.places() if source.store else None
    return places and places.moved(source.cells.unit_of, len(source.ids))


def _resolve(source: Source, weights: Any, role: Role, options: InputOptions) -> Weights:
    settings: Any = {**options, "unit": source.names.unit}

    if role != "lag" and not is_map(weights):
        settings = {key: value for key, value in settings.items() if key not in (*BUILDERS, "coordinates", "lonlat")}
    if weights is None:
        weights = source.locations(column_names(options.get("coordinates") or options.get("lonlat") or []))
        if isinstance(weights, Weights):
            settings = {key: value for key, value in settings.items() if key != "contiguity"}
    return resolve(located(weights, options), settings, options)
