"""Links as a reader finds them, and the one set of checks that turns them into a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import EXAMPLES, as_ids, encode, examples

_VALUE_NOTES = {
    "binary": "Every link of the weights counts as 1.",
    "given": "The values of the weights were taken as given.",
    "inverse": "The weights are the inverses of the given values.",
}


@dataclass(frozen=True, eq=False)
class Links:
    """Link k gives unit targets[k] the weight values[k] in the lag of unit sources[k]."""

    n_units: int
    sources: Array
    targets: Array
    values: Array | None = None
    """None when links have no values."""
    ids: Array | None = None
    """None when the units have only positions."""
    unlisted: int | None = 0
    """How many more units there are, with no link and no id. None for an edge list, which does not say."""
    distances: bool = False
    """The values may be distances, so that zero is a link and the user must say what to make of them."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of_edges(cls, sources: Any, targets: Any, values: Array | None = None, **fields: Any) -> "Links":
        """From two columns of ids."""
        (rows, columns), ids = encode(sources, targets)
        return cls(len(ids), rows, columns, values, ids, fields.pop("unlisted", None), **fields)

    @classmethod
    def of_matrix(cls, matrix: Any, ids: Array | None = None) -> "Links":
        entries = sparse.coo_array(matrix)
        return cls(entries.shape[0], entries.row, entries.col, entries.data.astype(np.float64, copy=False), ids)


def name_links(sources: Array, targets: Array, ids: Array | None) -> str:
    """The first few links, for a message."""
    ends = [as_ids(end[:EXAMPLES] if ids is None else ids[end[:EXAMPLES]]) for end in (sources, targets)]
    shown = ", ".join(f"{source[:40]} -> {target[:40]}" for source, target in zip(*ends, strict=True))
    return shown + (", ..." if len(sources) > EXAMPLES else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def to_matrix(links: Links, options: WeightsOptions, name: str) -> tuple[sparse.csr_array, list[str]]:
    """A canonical matrix of positive weights with a zero diagonal, and notes on what that took."""
    notes = list(links.notes)
    sources, targets = links.sources, links.targets
    values = np.ones(len(sources)) if links.values is None else links.values
    loops = sources == targets
    for bad, kind, remedy in (
        (np.isnan(values), "missing (NaN)", "Write 0 where there is no link."),
        (np.isinf(values), "infinite", "An inverse distance is infinite when two units share a place."),
        (values < 0, "negative", "Weights must be zero or positive; check for a missing-value code."),
    ):
        if (bad := bad & ~loops).any():
            where = name_links(sources[bad], targets[bad], links.ids)
            raise InputError(f"{name} has {counted(bad.sum(), kind + ' weight')}: {where}. {remedy}")
    if len(looped := sources[loops & (values != 0)]):
        shown = examples(looped if links.ids is None else links.ids[looped])
        notes.append(f"Dropped {counted(len(looped), 'self-link')} from the weights ({shown}).")
    keep = ~loops if links.distances else ~loops & (values != 0)
    if not keep.all():
        sources, targets, values = sources[keep], targets[keep], values[keep]

    choice = options.get("weights_values")
    if choice is None and links.distances and (values != 1).any():
        raise InputError(
            f"The values in {name} run from {values.min():g} to {values.max():g}, and may be distances or "
            "weights. Choose --weights-values binary (every link counts as 1), given, or inverse (1 / distance)."
        )
    if choice is not None:
        notes.append(_VALUE_NOTES[choice])
    if choice == "binary":
        values = np.ones(len(values))
    elif choice == "inverse":
        with np.errstate(divide="ignore", over="ignore"):
            values = 1 / values
        if (bad := np.isinf(values)).any():
            raise InputError(
                f"{name} has {counted(bad.sum(), 'link')} at distance zero, which has no inverse: "
                f"{name_links(sources[bad], targets[bad], links.ids)}. Move the units or use --weights-values binary."
            )

    matrix = sparse.csr_array((values, (sources, targets)), shape=(links.n_units, links.n_units))
    if matrix.nnz < len(values):
        matrix = _settle_repeats(
            matrix, Links(links.n_units, sources, targets, values, links.ids), options, name, notes
        )
    matrix.eliminate_zeros()
    if options.get("undirected"):
        matrix = _both_ways(matrix, links.ids, name)
        notes.append("Every tie was taken to hold in both directions.")
    return matrix, notes


def _settle_repeats(
    summed: sparse.csr_array, links: Links, options: WeightsOptions, name: str, notes: list[str]
) -> sparse.csr_array:
    assert links.values is not None
    keys = links.sources.astype(np.int64) * links.n_units + links.targets
    order = np.argsort(keys)
    keys, values = keys[order], links.values[order]
    again = np.flatnonzero(keys[1:] == keys[:-1]) + 1

    def named(places: Array) -> str:
        repeated = np.unique(keys[places])
        return f"{counted(len(repeated), 'tie')} ({name_links(*np.divmod(repeated, links.n_units), links.ids)})"

    choice = options.get("repeated_ties", "stop")
    if choice == "sum":
        notes.append(f"Added up the repeats of {named(again)}.")
        return summed
    if choice != "drop":
        raise InputError(
            f"{name} repeats {named(again)}. Use --repeated-ties drop to count each once, or sum to add them up."
        )
    if len(unequal := again[values[again] != values[again - 1]]):
        raise InputError(
            f"{name} repeats {named(unequal)} with different weights, so no copy can be dropped. "
            "Use --repeated-ties sum, or --weights-values binary as well."
        )
    notes.append(f"Dropped the repeats of {named(again)}.")
    return sparse.csr_array((np.delete(values, again), summed.indices, summed.indptr), shape=summed.shape)


def _both_ways(matrix: sparse.csr_array, ids: Array | None, name: str) -> sparse.csr_array:
    both = matrix.maximum(matrix.T).tocsr()
    rows, columns = (both - matrix).multiply(matrix != 0).nonzero()
    if len(rows):
        raise InputError(
            f"{name} gives some ties a different weight in each direction ({name_links(rows, columns, ids)}). "
            "Leave out --undirected, or add --weights-values binary."
        )
    return both
