"""Which units and periods of a source are kept, the weights over them, and their final order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.join.source import Source, inverse, is_whole
from panelpipe.io.options import InputOptions
from panelpipe.io.store.writer import StoredWeights
from panelpipe.io.weights.align import align
from panelpipe.io.weights.options import BUILDERS, builds_weights, column_names
from panelpipe.io.weights.order import take, unit_order
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.summary import island_notes
from panelpipe.io.weights.weights import Weights, resolve
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Role

_ROLE_NAMES = {"lag": "", "error": "Error weights: ", "spacetime": "Space-time weights: "}


@dataclass(frozen=True, eq=False)
class Selection:
    units: Array
    """Positions in the source."""
    periods: Array
    matrices: dict[Role, sparse.csr_array]
    """Unstandardised, over `units`."""
    weights_notes: dict[Role, list[str]]
    notes: list[str] = field(default_factory=list)

    def keeping(self, units: Array | None) -> Self:
        """The units at these positions among the selected ones, in that order."""
        if units is None or is_whole(units, len(self.units)):
            return self
        return replace(
            self, units=self.units[units], matrices={role: take(m, units) for role, m in self.matrices.items()}
        )


def given_weights(weights: Any, options: InputOptions) -> dict[Role, Any]:
    """What the user gave for each role. The lag's is None when its weights are to be built from the data."""
    given: dict[Role, Any] = {"lag": weights} if weights is not None or builds_weights(options) else {}
    given |= {"error": options["error_weights"]} if "error_weights" in options else {}
    return given | ({"spacetime": options["spacetime_weights"]} if "spacetime_weights" in options else {})


def join(
    source: Source,
    given: Mapping[Role, Any],
    options: InputOptions,
    stored: Mapping[Role, tuple[sparse.csr_array, list[str]]] | None = None,
) -> Selection:
    """Align each role's weights to the source's ids. `stored` matrices are in that order already."""
    stored = stored or {}
    if (given or stored) and "lag" not in {*given, *stored}:
        raise InputError("Weights for the error or the space-time lag need the main weights too. Give -w.")
    if given and "positions_from" in options and not source.first_seen:
        raise InputError(f"Units were dropped when {source.name} was made, so positions cannot join weights to it.")
    aligned, notes = {}, {}
    for role in [role for role in _ROLES if role in given or role in stored]:
        if role in given:
            weights, settings, earlier = _resolve(source, given[role], role, options), options, []
        else:
            weights, earlier = Weights(stored[role][0]), stored[role][1]
            settings = {"cross_group_ties": options.get("cross_group_ties", "stop")}
        ordered = source.ordered or role not in given
        aligned[role] = align(weights, source.ids, settings, groups=source.groups, ordered=ordered)
        notes[role] = list(dict.fromkeys(earlier + [_ROLE_NAMES[role] + note for note in aligned[role].notes]))
    units = np.arange(len(source.ids))
    for found in aligned.values():
        units = units if len(found.kept) == len(source.ids) else np.intersect1d(units, found.kept)
    matrices = {
        role: take(found.matrix, None if len(found.kept) == len(units) else inverse(found.kept, len(source.ids))[units])
        for role, found in aligned.items()
    }
    if not len(units):
        raise InputError("No unit is in the data and in all the weights. Check their ids.")
    return Selection(units, np.arange(len(source.periods)), matrices, notes)


def arrange(source: Source, selection: Selection, how: str) -> tuple[Selection, dict[Role, StoredWeights]]:
    """The selection in its final order, and its weights standardised."""
    groups = None if source.groups is None else source.groups[selection.units]
    selection = selection.keeping(unit_order(selection.matrices.values(), source.ids[selection.units], groups))
    weights = {}
    for role, matrix in selection.matrices.items():
        islands = [_ROLE_NAMES[role] + note for note in island_notes(matrix, source.ids[selection.units])]
        weights[role] = StoredWeights(*standardize(matrix, how), selection.weights_notes[role], islands)
    return selection, weights


_ROLES: tuple[Role, ...] = ("lag", "error", "spacetime")


def _resolve(source: Source, weights: Any, role: Role, options: InputOptions) -> Weights:
    settings: Any = {**options, "unit": source.names.unit}
    if role != "lag" and not _is_map(weights):
        settings = {key: value for key, value in settings.items() if key not in (*BUILDERS, "coordinates", "lonlat")}
    if weights is None and source.places is not None:
        weights = source.places(column_names(options.get("coordinates") or options.get("lonlat") or []))
    return resolve(weights, settings, options)


def _is_map(weights: Any) -> bool:
    return hasattr(weights, "crs") or str(weights).lower().endswith((".shp", ".gpkg", ".geojson"))
