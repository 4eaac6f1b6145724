"""Weights in text files that are not tables: GAL, GWT, KWT, Stata, INLA, ArcGIS, Census and MatrixMarket."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError, counted
from panelpipe.io.weights.limits import check_dense, check_sparse, check_units
from panelpipe.io.weights.links import Links, distinct_ids
from panelpipe.io.weights.source import Lines, WeightsSource, are_numbers, whole_number
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, encode, examples

_CENSUS_LINE = re.compile(r"(?:[^\t|]*[\t|] *(\d{4,5}) *[\t|]|\s*)[^\t|]*[\t|] *(\d{4,5})(?:[\t|][\d.]*)?\s*")


def read_gal(source: WeightsSource) -> Links:
    """A header, then for each unit a line with its id and count, and a line with its neighbours."""
    lines = source.lines()
    return _gal_entries(lines.rest(), _header_count(lines), source)


def _gal_entries(body: Lines, n_units: int, source: WeightsSource) -> Links:
    counts = _counts(body)
    heads = _regular_heads(body, counts)
    if heads is None:
        heads = _walked_heads(body, counts)
    _check_count(n_units, len(heads), body.name)
    is_neighbour = np.ones(len(body.words), bool)
    is_neighbour[body.starts[heads]] = is_neighbour[body.starts[heads] + 1] = False
    return _neighbour_lists(body.words.take(body.starts[heads]), counts[heads], body.words.filter(is_neighbour), source)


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
    head, or a list that ends in the id 0. For a million units this takes 0.05 s, and `_walked_heads` 0.28 s.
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


def read_gwt(source: WeightsSource, *, distances: bool) -> Links:
    """Lines of "SOURCE TARGET VALUE" under GAL's header, which some programs leave out. Islands have no line."""
    lines = source.lines()
    if len(lines[0]) == 3 and are_numbers(lines[0][2:]).all():
        return _triples(lines, distances, source)
    claimed = _header_count(lines)
    links = _triples(lines.rest(), distances, source)
    if links.n_units > claimed:
        _check_count(claimed, links.n_units, lines.name)
    return replace(links, unlisted=claimed - links.n_units)


def _triples(body: Lines, distances: bool, source: WeightsSource) -> Links:
    body.refuse(body.lengths != 3, "should have three fields: two ids without spaces, and a value.")
    values = source.numbers(body.column(2), f"The third column of {body.name}")
    return Links.of_edges(body.column(0), body.column(1), values, distances)


def read_headed(source: WeightsSource) -> Links:
    """A file of no telling extension whose header is a count (Stata, INLA or GAL) or an id column's name (ArcGIS)."""
    lines = source.lines()
    if len(lines[0]) == 1 and whole_number(lines[0][0]) is None:
        return _triples(lines.rest(), False, source)
    n_units, body = _header_count(lines), lines.rest()
    if len(body) == n_units:
        return _unit_lines(body, source)
    if len(body) > n_units and body.lengths[0] == 2:
        return _gal_entries(body, n_units, source)
    raise InputError(
        f"The header of {lines.name} claims {n_units:,} units, but {len(body):,} lines follow. "
        "Check that the file is whole, and if it is a GWT file, name it so."
    )


def _unit_lines(body: Lines, source: WeightsSource) -> Links:
    """A line for each unit. Stata writes its row of the matrix, with or without its id, or its id and its neighbours.

    INLA puts the number of neighbours before them.
    """
    n_units, lengths = len(body), body.lengths
    second = body.words.take(body.starts[:-1] + (lengths > 1))
    counts_them = (lengths > 1) & np.asarray(pc.equal(second, as_arrow(lengths - 2)))
    if n_units > 2 and counts_them.all() and not (lengths == n_units + 1).all():
        source.notes.append(f"{source} was read as an INLA graph: an id, a count and the neighbours on each line.")
        return _neighbour_lists(body.column(0), lengths - 2, body.after(2), source)
    if n_units > 9 and counts_them.mean() > 0.8:
        body.refuse(~counts_them, "should have an id, a count and that many neighbours, as the other lines have.")
    if (lengths == n_units).all() and _is_matrix(body):
        ids, words = None, body.words
    elif (lengths == n_units + 1).any():
        body.refuse(lengths != n_units + 1, f"should have an id and {n_units:,} weights.")
        ids, words = distinct_ids(body.column(0), body.name), body.after(1)
    else:
        return _neighbour_lists(body.column(0), lengths - 1, body.after(1), source)
    check_dense(n_units, body.name)
    return Links.of_matrix(source.numbers(words, body.name).reshape(n_units, n_units), ids)


def _is_matrix(body: Lines) -> bool:
    """Whether N lines of N words are weights. If they were neighbours, each line would name every unit."""
    return set(body[0]) != set(body[len(body) - 1]) or len(set(body[0])) < len(body)


def read_census(source: WeightsSource) -> Links:
    """The US Census Bureau's county adjacency file. Names are not read, so garbled ones do no harm.

    The 2010 edition has tabs and names a county on its first line only; later ones have bars and a header.
    """
    sources: list[str] = []
    targets: list[str] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", source.text()), 1):
        if not line.strip() or line.startswith("County Name|"):
            continue
        codes = _CENSUS_LINE.fullmatch(line) if len(line) < 500 else None
        if codes is None or not (codes[1] or sources):
            raise InputError(f"Line {number} of {source} ({line[:60]!r}) should end in a county's name and its code.")
        sources.append(codes[1] or sources[-1])
        targets.append(codes[2])
    return replace(Links.of_edges(pa.array(sources, pa.string()), pa.array(targets, pa.string())), unlisted=0)


def read_matrix_market(source: WeightsSource) -> Links:
    """Parsed here and not by scipy.io.mmread, which allocates whatever a header claims and reads 0,5 as 0."""
    text = source.text()
    banner = text[:200].lstrip().partition("\n")[0].lower().split()[:5]
    if len(banner) < 5 or banner[:2] != ["%%matrixmarket", "matrix"] or banner[2] not in ("coordinate", "array"):
        raise InputError(f'{source} should start with a line such as "%%MatrixMarket matrix coordinate real general".')
    layout, field, symmetry = banner[2:]
    if field not in ("real", "double", "integer", "pattern") or symmetry not in ("general", "symmetric"):
        raise InputError(f"{source} holds a {field} {symmetry} matrix; weights must be real, and general or symmetric.")
    lines = Lines.of(text, source.name, comment="%")
    sizes = [whole_number(word) or 0 for word in lines[0]]
    if len(sizes) != (3 if layout == "coordinate" else 2) or sizes[0] != sizes[1] or not sizes[0]:
        raise lines.error(0, "should give the size of a square matrix.")
    size, body = sizes[0], lines.rest()
    (check_units if layout == "coordinate" else check_dense)(size, source.name)
    claimed = sizes[2] if layout == "coordinate" else size * size if symmetry == "general" else size * (size + 1) // 2
    if claimed != len(body):
        raise InputError(f"{source} claims {claimed:,} entries but has {len(body):,}. Check that the file is whole.")
    check_sparse(size, claimed, source.name)
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    body.refuse(body.lengths != width, f"should have {width} fields.")
    numbers = WeightsSource(source.name).numbers  # The data's decimal mark does not apply to this format.

    def positions(place: int) -> Array:
        column = numbers(body.column(place), source.name)
        valid = (column >= 1) & (column <= size) & (column == np.floor(column))
        body.refuse(~valid, f"should have a row and a column between 1 and {size:,}.")
        return column.astype(np.int32) - 1

    if layout == "coordinate":
        rows, columns = positions(0), positions(1)
    else:
        columns, rows = np.divmod(np.arange(claimed), size) if symmetry == "general" else np.triu_indices(size)
    links = Links(size, rows, columns, None if width == 2 else numbers(body.column(width - 1), source.name))
    return links.mirrored() if symmetry == "symmetric" else links


def _header_count(lines: Lines) -> int:
    """The units that a header claims: its only field, or the second of "0 COUNT LAYER NAME ID_COLUMN"."""
    fields = lines[0]
    count = whole_number(fields[0 if len(fields) == 1 else 1])
    if not count:
        raise lines.error(0, 'is not a header. It should be the number of units, or "0 NUMBER LAYER ID_COLUMN".')
    check_units(count, lines.name)
    return count


def _check_count(claimed: int, listed: int, name: str) -> None:
    if claimed != listed:
        raise InputError(
            f"The header of {name} claims {counted(claimed, 'unit')}, but the file lists {listed:,}. "
            "Check that the file is whole."
        )


def _neighbour_lists(units: pa.Array, counts: Array, neighbours: pa.Array, source: WeightsSource) -> Links:
    """Links from each unit to the next counts[k] of `neighbours`, with the units in the file's order."""
    (rows, columns), ids = encode(units, neighbours)
    entries = np.bincount(rows, minlength=len(ids))
    if (entries > 1).any():
        raise InputError(f"{source} has more than one entry for {examples(ids[entries > 1])}. Keep one for each unit.")
    places = np.full(len(ids), -1, np.int32)
    places[rows] = np.arange(len(rows))
    sources, targets = np.repeat(places[rows], counts), places[columns]
    if not entries.all():
        strangers = f"neighbours that have no entry of their own: {examples(ids[entries == 0])}"
        if source.options.get("unmatched") != "drop":
            raise InputError(
                f"{source} names {strangers}. Spell each id in one way, or if those units were taken out of the file, "
                "drop the ties to them with --unmatched drop."
            )
        source.notes.append(f"Dropped {counted((targets < 0).sum(), 'tie')} to {strangers}.")
        sources, targets = sources[targets >= 0], targets[targets >= 0]
    return Links(len(rows), sources, targets, ids=ids[rows], in_order=True)
