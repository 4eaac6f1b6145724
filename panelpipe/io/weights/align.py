"""The join of weights to the data's units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.links import name_links
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.io.weights.order import group_codes, move
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_integers, examples, match, near_matches


class Aligned(NamedTuple):
    matrix: sparse.csr_array
    """Unstandardised, over the kept units in the data's order. It may share memory with the weights."""
    kept: Array
    """Ascending positions in the data's ids: all of them, unless unmatched units were dropped."""
    notes: list[str]


def align(
    weights: Weights, ids: Array, options: WeightsOptions, *, groups: Array | None = None, ordered: bool = False
) -> Aligned:
    """Put weights in the order of `ids`, the data's distinct units in order of first appearance, as text or integers.

    Pass every unit of the data, and `take` those with missing cells out afterwards. `groups` labels each unit.
    `ordered` says that `ids` is a Dataset's coordinate, which a matrix without ids follows unasked.
    """
    notes = list(weights.notes)
    kept = np.arange(len(ids))
    if weights.compact_ids is None:
        _check_unlabelled(weights.matrix.shape[0], len(ids), ordered or options.get("positions_from") is not None)
        matrix = weights.matrix
        if not ordered:
            notes.append("The rows of the weights were taken to follow the data's order of units.")
    else:
        if (first := options.get("positions_from")) is not None:
            places = _by_position(weights.compact_ids, weights.unlisted, len(ids), int(first))
            notes.append(f"The weights' ids were read as positions from {first}, in the data's order of units.")
        else:
            places = _by_id(weights, weights.compact_ids, ids, options, notes)
        if _lacks_units(weights, places, len(ids)):
            kept = np.sort(places[places >= 0])
            renumbered = np.full(len(ids) + 1, -1)
            renumbered[kept] = np.arange(len(kept))
            places = renumbered[places]
        matrix = move(weights.matrix, places, len(kept))
    if weights.unlisted is None and _has_no_cycle(matrix):
        notes.append("No chain of ties leads back to its start. If each tie is listed once, give --undirected.")
    if groups is not None:
        matrix = within_groups(matrix, np.asarray(groups)[kept], np.asarray(ids)[kept], options, notes)
    return Aligned(matrix, kept, notes)


def _lacks_units(weights: Weights, places: Array, n_units: int) -> bool:
    """Whether the data has more units beyond those matched than the weights leave room for as islands."""
    return weights.unlisted is not None and bool(n_units - np.count_nonzero(places >= 0) > weights.unlisted)


def _has_no_cycle(matrix: sparse.csr_array) -> bool:
    if not matrix.nnz or np.diff(matrix.indptr).all():
        return False
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, connection="strong")[0] == matrix.shape[0]


def _check_unlabelled(n_rows: int, n_units: int, follows_data: bool) -> None:
    if n_rows != n_units:
        raise InputError(
            f"The weights matrix has {n_rows:,} rows and no ids, and the data has {n_units:,} units. "
            "Give weights with ids, such as an edge list or pp.Weights(matrix, ids)."
        )
    if not follows_data:
        raise InputError(
            "The weights matrix has no ids to join on. If its rows follow the order in which units first appear in "
            "the data, say so with --positions-from 1 (in Python, positions_from=1). Otherwise give it ids: a "
            "labelled matrix, an edge list or pp.Weights(matrix, ids)."
        )


def _by_position(labels: Array, unlisted: int | None, n_units: int, first: int) -> Array:
    numbers = as_integers(labels)
    if numbers is None or len(np.unique(numbers)) < len(numbers):
        raise InputError(f"The weights' ids ({examples(labels)}) are not positions. Leave out --positions-from.")
    if unlisted is not None and len(numbers) + unlisted != n_units:
        raise InputError(
            f"The weights have {len(numbers) + unlisted:,} units and the data {n_units:,}, so positions cannot join "
            "them. Use the full data that the weights were made for, or weights with ids."
        )
    if len(numbers) and (numbers.min() < first or numbers.max() >= first + n_units):
        raise InputError(
            f"With --positions-from {first} the weights' ids must lie between {first} and {first + n_units - 1}, "
            f"but they run from {numbers.min()} to {numbers.max()}. Correct that option or leave it out."
        )
    return numbers - first


def _by_id(weights: Weights, labels: Array, ids: Array, options: WeightsOptions, notes: list[str]) -> Array:
    matched = match(labels, ids)
    places = matched.positions
    if pair := matched.as_numbers:
        notes.append(f"Ids were matched as numbers: {pair[0]!r} in the weights is {pair[1]!r} in the data.")
    outside = places < 0
    only_weights, only_data = labels[outside], np.delete(np.asarray(ids), places[~outside])
    lacking = _lacks_units(weights, places, len(ids))
    if not len(only_weights) and not lacking:
        return places

    if weights.unlisted is not None:
        sides = [
            f"{counted(len(side), 'unit')} only in the {where} ({examples(side)})"
            for side, where in ((only_data if lacking else (), "data"), (only_weights, "weights"))
            if len(side)
        ]
        difference, remedy = " and ".join(sides), "keep only the units that both have"
    else:
        sources, targets = weights.matrix.nonzero()
        leaving = outside[sources] | outside[targets]
        difference = f"{counted(leaving.sum(), 'tie')} with {counted(len(only_weights), 'unit')} outside the data"
        difference += f" ({name_links(sources[leaving], targets[leaving], labels) or examples(only_weights)})"
        remedy = "drop those ties"

    first = _first_position(weights, labels, outside, len(ids))
    if options.get("unmatched") == "drop" and first is None and not outside.all():
        notes.append(f"Dropped {difference}.")
        return places
    message = f"The data and the weights do not match: {difference}."
    if pairs := near_matches(only_weights, only_data):
        message += " Near matches (weights ~ data): " + ", ".join(f"{a!r} ~ {b!r}" for a, b in pairs) + "."
    if first is not None:
        message += (
            f" The weights' ids look like positions. If they count the units from {first} in the order of their first "
            f"appearance in the data, say so with --positions-from {first}; otherwise correct the ids."
        )
    elif outside.all():
        message += f" No id is in both; the data's are {examples(ids)}. Check that --unit names the weights' id column."
    else:
        message += f" Correct the ids, or use --unmatched drop to {remedy}."
    raise InputError(message)


def _first_position(weights: Weights, labels: Array, outside: Array, n_units: int) -> int | None:
    """0 or 1 when ids that failed to match look like positions: dropping the misfits would misjoin the rest."""
    numbers = as_integers(labels)
    if numbers is None or not len(numbers):
        return None
    first = int(numbers.min())
    if first not in (0, 1) or numbers.max() >= first + n_units:
        return None
    if len(numbers) + (weights.unlisted or 0) == n_units:
        return first
    # An edge list omits islands. A 0 that names nobody is more likely a survey's code for "no answer".
    names_someone = np.diff(weights.matrix.indptr) > 0
    return 0 if weights.unlisted is None and names_someone[outside & (numbers == 0)].any() else None


def within_groups(
    matrix: sparse.csr_array, groups: Array, ids: Array, options: WeightsOptions, notes: list[str]
) -> sparse.csr_array:
    codes = group_codes(groups)
    across = np.repeat(codes, np.diff(matrix.indptr)) != codes[matrix.indices]
    if not across.any():
        return matrix
    entries = np.flatnonzero(across)
    sources = np.searchsorted(matrix.indptr, entries, side="right") - 1
    ties = f"{counted(len(entries), 'tie')} across groups ({name_links(sources, matrix.indices[entries], ids)})"
    if options.get("cross_group_ties") != "drop":
        raise InputError(f"The weights have {ties}. Correct the groups, or use --cross-group-ties drop.")
    notes.append(f"Dropped {ties}.")
    matrix = matrix.copy()
    matrix.data[across] = 0
    matrix.eliminate_zeros()
    return matrix
