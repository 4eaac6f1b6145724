"""The join of weights to the data's units."""

import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.edge_lists import folded
from panelpipe.io.weights.links import name_links
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.io.weights.order import group_codes, move
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, as_integers, examples, match, near_matches
from panelpipe.panel.places import Places

_FEWEST_BEYOND = 3


class Aligned(NamedTuple):
    matrix: sparse.csr_array
    """Unstandardised, over the kept units in the data's order. It may share memory with the weights."""
    kept: Array
    """Ascending positions in the data's ids: all of them, unless unmatched units were dropped."""
    notes: list[str]
    places: Places | None = None
    """Of all the data's units, kept or not."""


def align(
    weights: Weights, ids: Array, options: WeightsOptions, *, groups: Array | None = None, ordered: bool = False
) -> Aligned:
    """Put weights in the order of `ids`, the data's distinct units in order of first appearance, as text or integers.

    Pass every unit of the data, and `take` those with missing cells out afterwards. `groups` labels each unit.
    `ordered` says that `ids` is a Dataset's coordinate, which a matrix without ids follows unasked.
    """
    notes = list(weights.notes)
    kept, located = np.arange(len(ids)), None
    if weights.compact_ids is None:
        _check_unlabelled(weights.matrix.shape[0], len(ids), ordered or options.get("positions_from") is not None)
        matrix = weights.matrix
        if not ordered:
            notes.append(f"The rows of the weights were taken to follow the data's order of units ({examples(ids)}).")
    else:
        if (first := options.get("positions_from")) is not None:
            places = _by_position(weights, weights.compact_ids, ids, int(first), notes)
        else:
            places = _by_id(weights, weights.compact_ids, ids, options, notes)
        located = weights.places and weights.places.moved(places, len(ids))
        if _lacks_units(weights, places, len(ids)):
            kept = np.sort(places[places >= 0])
            renumbered = np.full(len(ids) + 1, -1)
            renumbered[kept] = np.arange(len(kept))
            places = renumbered[places]
        matrix = move(weights.matrix, places, len(kept))
    if _has_no_cycle(matrix):
        notes.append("No chain of ties leads back to its start. If each tie is listed once, give --undirected.")
    if groups is not None:
        matrix = within_groups(matrix, np.asarray(groups)[kept], np.asarray(ids)[kept], options, notes)
    return Aligned(matrix, kept, notes, located)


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
            "the data, say so with --positions-from 1. Otherwise give it ids: a "
            "labelled matrix, an edge list or pp.Weights(matrix, ids)."
        )


def _by_position(weights: Weights, labels: Array, ids: Array, first: int, notes: list[str]) -> Array:
    """Ids that count the units are positions. Other ids are passed over, and the order of their rows is used."""
    numbers, n_units = as_integers(labels), len(ids)
    if numbers is not None and len(np.unique(numbers)) < len(numbers):
        numbers = None
    if weights.in_order and (numbers is None or not _is_run(numbers)):
        numbers = None
    elif numbers is None:
        raise InputError(
            f"The weights' ids ({examples(labels)}) are not positions, and only a matrix or a list of neighbours has "
            "an order of its own. Leave out --positions-from, and give the weights the data's ids."
        )
    if weights.unlisted is not None and len(labels) + weights.unlisted != n_units:
        raise InputError(
            f"The weights have {len(labels) + weights.unlisted:,} units and the data {n_units:,}, so positions cannot "
            "join them. Use the full data that the weights were made for, or weights with the data's ids."
        )
    if numbers is None:
        if misplaced := _misplaced(labels, ids):
            raise InputError(f"{misplaced}, so order cannot join them. Leave out --positions-from, and use the ids.")
        notes.append(f"The weights were joined to the data by order: {_first_pairs(labels, ids)}.")
        return np.arange(n_units)
    if len(numbers) and (numbers.min() < first or numbers.max() >= first + n_units):
        raise InputError(
            f"With --positions-from {first} the weights' ids must lie between {first} and {first + n_units - 1}, "
            f"but they run from {numbers.min()} to {numbers.max()}. Correct that option or leave it out."
        )
    pairs = _first_pairs(np.arange(first, first + n_units), ids)
    notes.append(f"The weights' ids were read as positions from {first}, in the data's order of units: {pairs}.")
    return numbers - first


def _is_run(numbers: Array) -> bool:
    """Whether distinct numbers count from 0 or 1 without a gap."""
    return numbers.min() in (0, 1) and np.ptp(numbers) == len(numbers) - 1


def _first_pairs(labels: Array, ids: Array) -> str:
    pairs = zip(as_ids(labels[:3]), as_ids(ids[:3]), strict=True)
    return ", ".join(f"{label[:40]!r} is {unit[:40]!r}" for label, unit in pairs) + (
        ", and so on" if len(ids) > 3 else ""
    )


def _misplaced(labels: Array, ids: Array) -> str | None:
    """A unit that both sides name, however they spell it, and put in different places."""
    ours, theirs = ([re.sub(r"^[a-z]?0*(?=\d+$)", "", folded(text)) for text in as_ids(side)] for side in (labels, ids))
    place_of = {key: place for place, key in enumerate(theirs)}
    for place, key in enumerate(ours):
        if key in place_of and key != theirs[place]:
            label = as_ids(labels[[place]])[0]
            return f"{label!r} is unit {place + 1:,} of the weights and unit {place_of[key] + 1:,} of the data"
    return None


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

    first = _first_position(weights, labels, outside, ids)
    if options.get("unmatched") == "drop" and first is None and not outside.all():
        notes.append(f"Dropped {difference}.")
        return places
    message = f"The data and the weights do not match: {difference}."
    if pairs := near_matches(only_weights, only_data):
        message += " Near matches (weights ~ data): " + ", ".join(f"{a!r} ~ {b!r}" for a, b in pairs) + "."
    equally_many = weights.unlisted is None or len(labels) + weights.unlisted == len(ids)
    if first is not None and equally_many and max(map(float, labels)) < first + len(ids):
        message += (
            f" The weights' ids look like positions. If they count the units from {first} in the order of their first "
            f"appearance in the data, say so with --positions-from {first}; otherwise correct the ids."
        )
    elif first is not None:
        message += (
            " The weights' ids look like positions among another set of units, so those that match may do so by chance."
            " Give the weights the data's ids. If they have them, take the units that they lack out of the data."
        )
    elif not outside.all():
        message += f" Correct the ids, or use --unmatched drop to {remedy}."
    else:
        message += f" No id is in both; the data's are {examples(ids)}. Check that --unit names the weights' id column."
        if weights.in_order and equally_many and not _misplaced(labels, ids):
            message += (
                f" If both list the units in the same order ({_first_pairs(labels, ids)}), give --positions-from 1."
            )
    if not (examples(only_weights) + examples(only_data)).isascii():
        message += " If ids look garbled, give the --encoding of their file."
    causes = [note for note in weights.notes if " --" in note or note.startswith("Left out")]
    raise InputError(" ".join([message, *causes]))


def _first_position(weights: Weights, labels: Array, outside: Array, ids: Array) -> int | None:
    """0 or 1 when ids that failed to match look like positions: dropping the misfits would misjoin the rest."""
    numbers = as_integers(labels)
    if numbers is None or not outside.any() or numbers.min() < 0:
        return None
    first, last = min(int(numbers.min()), 1), int(numbers.max())
    n_listed = len(numbers) + (weights.unlisted or 0)
    # An edge list omits its islands, so its ids need only fit among the data's units, or leave few gaps.
    if last >= first + (n_listed if weights.unlisted is not None else max(len(ids), 1.1 * n_listed)):
        return None
    if n_listed == len(ids) and last < first + len(ids):
        return first
    # Codes with gaps, such as states' FIPS, lack some positions and make up for them with ids beyond the last.
    known = as_integers(ids)
    beyond = len(ids) - np.count_nonzero(~outside) if known is None else np.count_nonzero(known > last)
    zero = outside & (numbers == 0)
    if weights.unlisted is None:  # A 0 that names nobody is more likely a survey's code for "no answer".
        zero &= np.diff(weights.matrix.indptr) > 0
        if not zero.any() and (numbers[outside] == 0).all():
            return None
    if zero.any() and (beyond or (weights.unlisted is None and last < len(ids))):
        return 0
    return first if beyond >= _FEWEST_BEYOND and (weights.unlisted is not None or last >= 0.8 * len(ids)) else None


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
