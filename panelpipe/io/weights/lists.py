"""Text formats with a line for each link or unit: GWT, KWT, Stata, ArcGIS and the Census adjacency file."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from panelpipe.errors import InputError
from panelpipe.io.weights.gal import check_count, header_count, neighbour_lists, read_gal
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.numbers import Numbers, are_numbers
from panelpipe.io.weights.text import Lines, whole_number
from panelpipe.io.weights.weights import distinct_ids

_CENSUS_LINE = re.compile(r"(?:[^\t|]*[\t|] *(\d{4,5}) *[\t|]|\s*)[^\t|]*[\t|] *(\d{4,5})(?:[\t|][\d.]*)?\s*")
_CENSUS_START = re.compile(r'\s*("?[^\t\n]+, [A-Z]{2}"?\t\d{4,5}\t[^\t\n]+\t\d{4,5}\s|County Name\|County GEOID\|)')


def read_gwt(lines: Lines, *, distances: bool, numbers: Numbers) -> Links:
    """Lines of "SOURCE TARGET VALUE" under GAL's header, which some programs leave out. Islands have no line."""
    first = lines[0]
    if len(first) == 3 and are_numbers(first[2:]).all():
        return _triples(lines, distances, numbers)
    claimed = header_count(lines)
    links = _triples(lines.rest(), distances, numbers)
    if links.n_units > claimed:
        check_count(claimed, links.n_units, lines.name)
    return replace(links, unlisted=claimed - links.n_units)


def _triples(body: Lines, distances: bool, numbers: Numbers) -> Links:
    if len(wrong := np.flatnonzero(body.lengths != 3)):
        raise body.error(wrong[0], "should have three fields: two ids without spaces, and a value.")
    values = numbers.read(body.column(2), f"The third column of {body.name}")
    return Links.of_edges(body.column(0), body.column(1), values, distances=distances)


def read_headed(lines: Lines, numbers: Numbers) -> Links:
    """A file of no telling extension whose header is a count (Stata or GAL) or an id column's name (ArcGIS)."""
    if len(lines[0]) == 1 and whole_number(lines[0][0]) is None:
        return _triples(lines.rest(), False, numbers)
    n_units, body = header_count(lines), lines.rest()
    if len(body) == n_units:
        return _read_stata(body, numbers)
    if len(body) and body.lengths[0] == 2:
        return read_gal(lines)
    raise InputError(
        f"The header of {lines.name} claims {n_units:,} units, but {len(body):,} lines follow. "
        "Check that the file is whole, and if it is a GWT file, name it so."
    )


def _read_stata(body: Lines, numbers: Numbers) -> Links:
    """Each line is an id and then either its row of the matrix or its neighbours, as spmat and spmatrix write."""
    n_units = len(body)
    after_id = np.ones(len(body.words), bool)
    after_id[body.starts[:-1]] = False
    words = body.words.filter(after_id)
    full = body.lengths == n_units + 1
    if not full.any():
        return neighbour_lists(body.column(0), body.lengths - 1, words, body.name)
    if not full.all():
        raise body.error(int(np.argmin(full)), f"should have an id and {n_units:,} weights.")
    check_dense(n_units, body.name)
    values = numbers.read(words, body.name)
    return Links.of_matrix(values.reshape(n_units, n_units), distinct_ids(body.column(0), body.name))


def is_census(start: str) -> bool:
    return bool(_CENSUS_START.match(start))


def read_census(text: str, name: str) -> Links:
    """The US Census Bureau's county adjacency file. Names are not read, so garbled ones do no harm.

    The 2010 edition has tabs and names a county on its first line only; later ones have bars and a header.
    """
    sources: list[str] = []
    targets: list[str] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if not line.strip() or line.startswith("County Name|"):
            continue
        found = _CENSUS_LINE.fullmatch(line) if len(line) < 500 else None
        if found is None or not (found[1] or sources):
            raise InputError(f"Line {number} of {name} ({line[:60]!r}) should end in a county's name and its code.")
        sources.append(found[1] or sources[-1])
        targets.append(found[2])
    return Links.of_edges(pa.array(sources, pa.string()), pa.array(targets, pa.string()), unlisted=0)
