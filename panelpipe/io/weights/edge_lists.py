"""Tables that list ties: one in each row, or each person's nominations side by side."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from panelpipe.errors import InputError, counted
from panelpipe.io.tables import table
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.options import column_names
from panelpipe.io.weights.source import WeightsSource, are_numbers, are_values
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, as_ids, as_integers, encode, examples, match, pieces

_ENDS = [
    pair.split("/")
    for pair in """source/target from/to focal/neighbor focal/neighbour ego/alter origin/destination orig/dest src/dst
    sender/receiver i/j id/nid id/neighbor id/neighbour id1/id2 node1/node2 row/col row/column fromid/toid
    sourceid/targetid countygeoid/neighborgeoid fipscounty/fipsneighbor""".split()  # noqa: SIM905
]
_VALUES = ("weight", "weights", "w", "wij", "value", "distance", "dist")
_ROW_NAMES = ("id", "edgeid", "index", "oid", "objectid", "field1")
_SAMPLE = 1000


def folded(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def column_place(header: list[str], wanted: str, name: str) -> int:
    names = table.column_names(header)
    return names.index(table.find_column(wanted, names, name))


def named_ends(header: Sequence[str]) -> list[int]:
    """The source and target columns, if they have usual names. ArcGIS writes the user's id column before NID."""
    names = [folded(column) for column in header]
    times = Counter(names)
    ends = next(([names.index(end) for end in ends] for ends in _ENDS if all(times[end] == 1 for end in ends)), [])
    return ends or ([len(names) - 3, len(names) - 2] if names[1:][-2:] == ["nid", "weight"] else [])


def read_edges(header: list[str], body: pd.DataFrame, source: WeightsSource) -> Links:
    if not len(body):
        raise InputError(f"{source} lists no ties.")
    places = _edge_places(header, body, source)
    no_source, no_target = (_blank(body.iloc[:, place]) for place in places[:2])
    if len(orphans := np.flatnonzero(no_source & ~no_target)):
        raise InputError(f"Tie {orphans[0] + 1:,} of {source} has no source. Fill it in or delete the row.")
    if no_target.any():
        source.notes.append(f"Skipped {counted(no_target.sum(), 'row')} of the edge list with no target.")
        body = body[~no_target]
    values, distances = None, False
    if len(places) == 3:
        values = source.numbers(body.iloc[:, places[2]], f"Column {header[places[2]]!r} of {source}")
        distances = folded(header[places[2]]).startswith("dist")
    sources, targets = (_without_points(body.iloc[:, place]) for place in places[:2])
    links = Links.of_edges(sources, targets, values, distances)
    if (place := _direction_place(header, body)) is None:
        return links
    kinds = pc.utf8_lower(as_arrow(body.iloc[:, place]))
    return replace(links, mutual=np.asarray(pc.match_substring_regex(kinds, "^(undirected|mutual)$")))


def read_nominations(header: list[str], body: pd.DataFrame, source: WeightsSource) -> Links | None:
    """The ties of a table such as id, friend1, friend2, friend3, or None when the table is of another kind."""
    first, *slots = (re.sub(r"(?<=\D)\d+$", "#", column) for column in header)
    numbered = len(slots) > 1 and len(set(slots)) == 1 and slots[0].endswith("#") and slots[0] != first
    if not numbered or len(slots) == len(body) or are_numbers(header[1:2])[0]:
        return None
    people = as_ids(body.iloc[:, 0])
    named = np.column_stack([as_ids(_without_points(column)) for _, column in body.iloc[:, 1:].items()])
    rows, columns = np.nonzero(~np.isin(named, ("", "NA", ".")))
    targets = named[rows, columns]
    distinct = pd.unique(targets)
    if len(distinct) < 3 or len(set(people)) < len(people) or (match(distinct, people).positions < 0).mean() > 0.5:
        return None
    source.notes.append(f"Each tie runs from {header[0]!r} to those named in {header[1]!r} to {header[-1]!r}.")
    return Links.of_edges(people[rows], targets)


def _edge_places(header: list[str], body: pd.DataFrame, source: WeightsSource) -> list[int]:
    """The source, target and perhaps value columns. The rest get a note, unless they may hold the weights."""
    if chosen := source.option("edge_columns"):
        places = [column_place(header, wanted, source.name) for wanted in column_names(chosen)]
        if len(places) not in (2, 3) or len(set(places)) < len(places):
            raise InputError("--edge-columns takes two or three different columns: SOURCE,TARGET[,WEIGHT].")
        return places
    named = [place for place, column in enumerate(header) if column and not column.startswith("Unnamed: ")]
    values = [place for place in named if folded(header[place]) in _VALUES]
    ends = named_ends(header)
    if not ends:
        ends = [place for place in named if place not in values]
        if len(ends) != 2 or ends[1] != ends[0] + 1 or min(values, default=len(header)) < ends[1]:
            raise InputError(
                f"{source} is neither a square matrix nor an edge list with columns source and target; its first row "
                f"is {examples(header)}. If each row is one tie, give --edge-columns SOURCE,TARGET[,WEIGHT]. If each "
                "is a place, give --nearest K or --distance-band D. Otherwise write one row for each tie."
            )
        source.notes.append(f"Each tie of the weights runs from {header[ends[0]]!r} to {header[ends[1]]!r}.")
    rest = [place for place in range(len(header)) if place not in (*ends, *values, _direction_place(header, body))]
    others = [place for place in rest if place in named]
    if len(values) != 1:
        unnamed = [place for place in rest if place > max(ends) and place not in named]
        doubtful = values or [
            place
            for place in others + unnamed
            if _may_weigh(header[place], body.iloc[:, place], body.iloc[:, ends], others == [place] and place > ends[1])
        ]
        if doubtful:
            names = table.column_names(header)
            both, column = ",".join(names[end] for end in ends), names[doubtful[0]]
            raise InputError(
                f"{source} has a column {column!r}, which may or may not hold the weights. Give --edge-columns "
                f"{_quoted(f'{both},{column}')} to use it, or --edge-columns {_quoted(both)} to count each row as 1."
            )
    if others:
        source.notes.append(f"Ignored the edge list's columns {examples([header[place] for place in others])}.")
    return ends + values


def _quoted(names: str) -> str:
    return names if re.fullmatch(r"[\w,.]+", names) else f'"{names}"'


def _may_weigh(name: str, column: pd.Series, ends: pd.DataFrame, alone: bool) -> bool:
    """Not so a column that numbers the rows or labels groups, nor, among others, one of words or of ranks."""
    sample = as_ids(column.iloc[:_SAMPLE])
    sample = sample[sample != ""]
    if not len(sample) or not (alone or are_values(sample).mean() > 0.5):
        return False
    numbers = as_integers(sample)
    counts_rows = numbers is not None and len(numbers) > 4 and (np.diff(numbers) == 1).all()
    if counts_rows or (folded(name) in _ROW_NAMES and len(set(sample)) == len(sample)):
        return False
    listed = ~_blank(ends.iloc[:, 1])
    labels = pd.factorize(column[listed])[0]
    (sources, targets), ids = encode(*(_without_points(end[listed]) for _, end in ends.items()))
    small = numbers is not None and 0 <= numbers.min() <= numbers.max() <= np.bincount(sources, minlength=1).max()
    if small and not alone and not pd.DataFrame({"source": sources, "rank": labels}).duplicated().any():
        return False
    label_of = np.empty(len(ids), labels.dtype)
    label_of[targets], label_of[sources] = labels, labels
    return bool(((label_of[sources] != labels) | (label_of[targets] != labels)).any())


def _direction_place(header: list[str], body: pd.DataFrame) -> int | None:
    """Gephi's column Type, which says of each tie whether it is directed."""
    for place, column in enumerate(header):
        if folded(column) in ("type", "direction", "edgetype"):
            kinds = {kind.casefold() for kind in as_ids(body.iloc[:_SAMPLE, place])}
            if kinds & {"directed", "undirected"}:
                return place
    return None


def has_header(top: list[str], body: pd.DataFrame) -> bool:
    """Whether the first row has words above numbers. A header that is taken for a tie fails the join, visibly."""
    if len(top) == 3:
        return not are_numbers(top[2:])[0]
    return len(top) != 2 or (not are_numbers(top).any() and all(are_numbers(body.iloc[:50, k]).all() for k in (0, 1)))


def _without_points(column: pd.Series) -> Any:
    """A blank cell makes pandas write its whole column as 12.0, while the other end's column keeps 12."""
    if column.dtype.kind in "iuf" or not any(str(cell).endswith(".0") for cell in column.iloc[:_SAMPLE]):
        return column
    text = as_arrow(column)
    whole = pc.all(pc.match_substring_regex(text, r"^(\d+\.0)?$")).as_py()
    return pc.utf8_slice_codeunits(text, 0, -2) if whole else text


def _blank(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return column.isna().to_numpy()
    return np.concatenate([pc.equal(as_arrow(piece), "").to_numpy(zero_copy_only=False) for piece in pieces(column)])
