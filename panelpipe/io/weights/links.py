"""Links as a reader finds them, and the one set of checks that turns them into a matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.limits import check_dense, check_units
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import EXAMPLES, as_ids, encode, examples
from panelpipe.panel.places import Places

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
    in_order: bool = False
    """The ids are in an order that the source gave them, as the rows of a matrix are."""
    mutual: Array | None = None
    """Marks the links that the source calls undirected."""
    places: Places | None = None

    @classmethod
    def of_edges(cls, sources: Any, targets: Any, values: Array | None = None, distances: bool = False) -> "Links":
        """From two columns of ids."""
        (rows, columns), ids = encode(sources, targets)
        return cls(len(ids), rows, columns, values, ids, None, distances)

    @classmethod
    def of_matrix(cls, matrix: Any, ids: Array | None = None) -> "Links":
        entries = sparse.coo_array(matrix)
        values = entries.data.astype(np.float64, copy=False)
        return cls(entries.shape[0], entries.row, entries.col, values, ids, in_order=True)

    def mirrored(self) -> "Links":
        """With the reverse of each link, for a format that lists one triangle of a symmetric matrix."""
        off = self.sources != self.targets
        sources, targets = np.append(self.sources, self.targets[off]), np.append(self.targets, self.sources[off])
        values = None if self.values is None else np.append(self.values, self.values[off])
        return replace(self, sources=sources, targets=targets, values=values)


def name_links(sources: Array, targets: Array, ids: Array | None) -> str:
    """The first few links, for a message."""
    ends = [as_ids(end[:EXAMPLES] if ids is None else ids[end[:EXAMPLES]]) for end in (sources, targets)]
    shown = ", ".join(f"{source[:40]} -> {target[:40]}" for source, target in zip(*ends, strict=True))
    return shown + (", ..." if len(sources) > EXAMPLES else "")


def square_matrix(matrix: Any, name: str) -> sparse.csr_array:
    """Any real, square matrix as float64 CSR with sorted and summed entries. The caller's is never changed."""
    if not sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError(f"{name} has rows of different lengths; it must be square.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}; it must be square.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {matrix.dtype} values; weights must be real numbers.")
    (check_units if sparse.issparse(matrix) else check_dense)(matrix.shape[0], name)
    rows = sparse.csr_array(matrix, dtype=np.float64)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def distinct_ids(values: Any, name: str) -> Array:
    """The ids in their given order, checked to be present and different."""
    if isinstance(values, str | set | dict) or not hasattr(values, "__len__"):
        raise InputError(f"{name} needs its ids in the order of its rows: a list, not a {type(values).__name__}.")
    (codes,), ids = encode(values if hasattr(values, "__getitem__") else list(values))
    if ids.dtype == object and (ids == "").any():
        raise InputError(f"{name} has a unit with no id. Give every unit one.")
    if len(ids) < len(codes):
        raise InputError(f"{name} lists a unit more than once: {examples(ids[np.bincount(codes) > 1])}. Keep one.")
    return ids[codes]


def to_matrix(links: Links, source: WeightsSource) -> sparse.csr_array:
    """A canonical matrix of positive weights with a zero diagonal. What that took goes into the notes."""
    options, notes = source.options, source.notes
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
            raise InputError(f"{source} has {counted(bad.sum(), kind + ' weight')}: {where}. {remedy}")
    if len(looped := sources[loops & (values != 0)]):
        shown = examples(looped if links.ids is None else links.ids[looped])
        notes.append(f"Dropped {counted(len(looped), 'self-link')} from the weights ({shown}).")
    keep = ~loops if links.distances else ~loops & (values != 0)
    if not keep.all():
        sources, targets, values = sources[keep], targets[keep], values[keep]

    choice = options.get("weights_values")
    if choice is None and links.distances and (values != 1).any():
        raise InputError(
            f"The values in {source} run from {values.min():g} to {values.max():g}, and may be distances or "
            "weights. Choose --weights-values binary (every link counts as 1), given, or inverse (1 / distance)."
        )
    if choice == "inverse" and links.values is None and not {"error_weights", "spacetime_weights"} & set(options):
        raise InputError(
            f"The links of {source} have no values to invert. Leave out --weights-values, or build weights from "
            "distances with --nearest K or --distance-band D."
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
                f"{source} has {counted(bad.sum(), 'link')} at distance zero, which has no inverse: "
                f"{name_links(sources[bad], targets[bad], links.ids)}. Move the units or use --weights-values binary."
            )

    matrix = sparse.csr_array((values, (sources, targets)), shape=(links.n_units, links.n_units))
    if matrix.nnz < len(values):
        matrix = _settle_repeats(matrix, replace(links, sources=sources, targets=targets, values=values), source)
    matrix.eliminate_zeros()
    if options.get("undirected"):
        matrix = _both_ways(matrix, matrix, links.ids, source)
        notes.append("Every tie was taken to hold in both directions.")
    elif links.mutual is not None and (count := links.mutual.sum()):
        marked = sparse.csr_array((links.mutual, (links.sources, links.targets)), shape=matrix.shape)
        matrix = _both_ways(matrix, matrix.multiply(marked), links.ids, source)
        notes.append(f"{source} marks {counted(count, 'tie')} as undirected, so each holds in both directions.")
    return matrix


def _settle_repeats(summed: sparse.csr_array, links: Links, source: WeightsSource) -> sparse.csr_array:
    assert links.values is not None
    keys = links.sources.astype(np.int64) * links.n_units + links.targets
    order = np.argsort(keys)
    keys, values = keys[order], links.values[order]
    again = np.flatnonzero(keys[1:] == keys[:-1]) + 1

    def named(places: Array) -> str:
        repeated = np.unique(keys[places])
        return f"{counted(len(repeated), 'tie')} ({name_links(*np.divmod(repeated, links.n_units), links.ids)})"

    choice = source.options.get("repeated_ties", "stop")
    if choice == "sum":
        source.notes.append(f"Added up the repeats of {named(again)}.")
        return summed
    if len(unequal := again[values[again] != values[again - 1]]):
        raise InputError(
            f"{source} repeats {named(unequal)} with different weights. Use --repeated-ties sum to add them up, or "
            "--repeated-ties drop --weights-values binary to count each tie as 1."
        )
    if choice != "drop":
        raise InputError(
            f"{source} repeats {named(again)}. Use --repeated-ties drop to count each once, or sum to add them up."
        )
    source.notes.append(f"Dropped the repeats of {named(again)}.")
    return sparse.csr_array((np.delete(values, again), summed.indices, summed.indptr), shape=summed.shape)


def _both_ways(matrix: sparse.csr_array, mutual: Any, ids: Array | None, source: WeightsSource) -> sparse.csr_array:
    """`matrix` with the reverse of each of its links that `mutual` holds."""
    rows, columns = (matrix - mutual.T).multiply(matrix != 0).multiply(mutual.T != 0).nonzero()
    if len(rows):
        raise InputError(
            f"{source} gives undirected ties a different weight in each direction ({name_links(rows, columns, ids)}). "
            "Keep one of each pair, treat them as directed, or add --weights-values binary."
        )
    return matrix.maximum(mutual.T).tocsr()
