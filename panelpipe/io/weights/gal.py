"""GAL files: a header, then for each unit a line with its id and count, and a line with its neighbours."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.io.weights.limits import check_units
from panelpipe.io.weights.links import Links, counted
from panelpipe.io.weights.text import Lines, whole_number
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import encode, examples


def header_count(lines: Lines) -> int:
    """The units that a header claims: its only field, or the second of "0 COUNT LAYER NAME ID_COLUMN"."""
    fields = lines[0]
    count = whole_number(fields[0 if len(fields) == 1 else 1])
    if not count:
        raise lines.error(0, 'is not a header. It should be the number of units, or "0 NUMBER LAYER ID_COLUMN".')
    check_units(count, lines.name)
    return count


def read_gal(lines: Lines) -> Links:
    n_units = header_count(lines)
    body = lines.rest()
    counts = _counts(body)
    heads = _regular_heads(body, counts)
    if heads is None:
        heads = _walked_heads(body, counts)
    check_count(n_units, len(heads), lines.name)
    is_neighbour = np.ones(len(body.words), bool)
    is_neighbour[body.starts[heads]] = is_neighbour[body.starts[heads] + 1] = False
    return neighbour_lists(
        body.words.take(body.starts[heads]), counts[heads], body.words.filter(is_neighbour), body.name
    )


def check_count(claimed: int, listed: int, name: str) -> None:
    if claimed != listed:
        raise InputError(
            f"The header of {name} claims {counted(claimed, 'unit')}, but the file lists {listed:,}. "
            "Check that the file is whole."
        )


def neighbour_lists(units: pa.Array, counts: Array, neighbours: pa.Array, name: str) -> Links:
    """Links from each unit to the next counts[k] of `neighbours`, with the units in the file's order."""
    (rows, columns), ids = encode(units, neighbours)
    entries = np.bincount(rows, minlength=len(ids))
    if (entries > 1).any():
        raise InputError(f"{name} has more than one entry for {examples(ids[entries > 1])}. Keep one for each unit.")
    if not entries.all():
        raise InputError(
            f"{name} names neighbours that have no entry of their own: {examples(ids[entries == 0])}. "
            "Check that the file is whole and spells each id in one way."
        )
    places = np.empty(len(ids), np.int32)
    places[rows] = sources = np.arange(len(ids), dtype=np.int32)
    return Links(len(ids), np.repeat(sources, counts), places[columns], ids=ids[rows])


def _counts(body: Lines) -> Array:
    """For each line that could be "ID COUNT", the count, and otherwise -1."""
    pairs = np.flatnonzero(body.lengths == 2)
    words = body.words.take(body.starts[pairs] + 1)
    whole = pc.and_(pc.ascii_is_decimal(words), pc.less(pc.binary_length(words), 11))
    counts = np.full(len(body), -1)
    counts[pairs] = pc.if_else(whole, words, "-1").cast(pa.int64()).to_numpy()
    return counts


def _regular_heads(body: Lines, counts: Array) -> Array | None:
    """The lines that start an entry, provided that each unit's neighbours fill exactly one line.

    Heads and lists then alternate, except that the line after "ID 0" is always a head: whether that was an island's
    head, or a list that ends in the id 0.
    """
    line = np.arange(len(body))
    restart = np.maximum.accumulate(np.where(np.append(0, counts)[:-1] == 0, line, 0))
    heads = np.flatnonzero((line - restart) % 2 == 0)
    following = np.append(body.lengths, 0)[heads + 1]
    return heads if ((counts[heads] == 0) | (counts[heads] == following)).all() else None


def _walked_heads(body: Lines, counts: Array) -> Array:
    """The lines that start an entry when lists wrap over several lines, or the place where the file is broken."""
    heads: list[int] = []
    wanted = 0
    for line, (length, count) in enumerate(zip(body.lengths.tolist(), counts.tolist(), strict=True)):
        if wanted > 0:
            wanted -= length
            if wanted < 0:
                break
        elif count < 0:
            raise body.error(line, "should be a unit's id, which has no spaces, and its number of neighbours.")
        else:
            heads.append(line)
            wanted = count
    if wanted:
        raise body.error(heads[-1], "is followed by a different number of neighbours. Correct the count or the list.")
    return np.array(heads, dtype=np.intp)
