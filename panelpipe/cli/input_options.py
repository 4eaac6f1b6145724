"""The options that say how to read data and weights."""

from collections.abc import Callable, Mapping
from typing import Any

import click


def _choice(*choices: str) -> dict[str, Any]:
    return {"type": click.Choice(choices)}


_OPTIONS: list[tuple[str, dict[str, Any], str]] = [
    ("--unit", {"metavar": "COL"}, "The column of unit ids."),
    ("--time", {"metavar": "COL"}, "The column of periods. Without it, a table is a cross-section."),
    ("--periods", {"metavar": "FIRST:LAST"}, "Only these periods, both included."),
    ("--group", {"metavar": "COL"}, "The column of each unit's group."),
    ("-w --weights", {"metavar": "FILE"}, "Neighbours: GAL, GWT, an edge list, a matrix or a map."),
    ("--error-weights", {"metavar": "FILE"}, "Other weights for the spatial error."),
    ("--spacetime-weights", {"metavar": "FILE"}, "Other weights for the space-time lag."),
    ("--standardize", _choice("row", "spectral", "none"), "How to scale the weights.  [default: row]"),
    ("--missing", _choice("stop", "keep", "drop-units", "drop-periods"), "What to do about gaps and missing cells."),
    ("--unmatched", _choice("stop", "drop"), "Units that only the data or only the weights have.  [default: stop]"),
    ("--wide", {"metavar": "A,B"}, "Variables that have a column for each period, such as A_1990."),
    ("--categorical", {"metavar": "A,B"}, "Columns to read as categories, whatever they hold."),
    ("--na-values", {"metavar": "MARK", "multiple": True}, "A further mark for a missing cell. Repeatable."),
    ("--flags", {"metavar": "A,B"}, "Marks after numbers to pass over, such as the e of 6.5 e."),
    ("--brackets", _choice("negative", "positive"), "The sign of a number in brackets."),
    ("--value-labels", _choice("use", "ignore"), "Stata's and SPSS's labels of codes.  [default: use]"),
    ("--date-order", _choice("dmy", "mdy", "ymd"), "How to read a date such as 03/04/2020."),
    ("--decimal", _choice(".", ","), "The decimal mark."),
    ("--delimiter", {"metavar": "CHAR"}, "What separates cells: a character, 'tab' or 'space'."),
    ("--encoding", {"metavar": "NAME"}, "The text encoding, such as cp1250."),
    ("--sheet", {"metavar": "NAME"}, "The sheet or layer that holds the data."),
    ("--header-row", {"metavar": "N", "type": click.IntRange(min=1)}, "The row that names the columns."),
    ("--positions-from", {"metavar": "0|1", "type": click.IntRange(0, 1)}, "Join the weights by data order, not id."),
    ("--weights-values", _choice("binary", "given", "inverse"), "What to make of the links' values."),
    ("--repeated-ties", _choice("stop", "drop", "sum"), "Ties listed more than once.  [default: stop]"),
    ("--cross-group-ties", _choice("stop", "drop"), "Ties between groups.  [default: stop]"),
    ("--undirected", {"is_flag": True}, "Each tie is listed once and holds both ways."),
    ("--edge-columns", {"metavar": "FROM,TO[,WEIGHT]"}, "The columns of an edge list."),
    ("--weights-layer", {"metavar": "NAME"}, "The sheet, layer or MATLAB variable that holds the weights."),
    ("--weights-id", {"metavar": "COL"}, "The id column of a map, of coordinates or of a matrix."),
    ("--contiguity", _choice("rook", "queen"), "Build weights from polygons that touch."),
    ("--nearest", {"metavar": "K", "type": click.IntRange(min=1)}, "Build weights from the K nearest units."),
    ("--distance-band", {"metavar": "D", "type": float}, "Build weights from units within D (km for --lonlat)."),
    ("--coordinates", {"metavar": "X,Y"}, "Columns of planar coordinates to build weights from."),
    ("--lonlat", {"metavar": "LON,LAT"}, "Columns of longitude and latitude to build weights from."),
    ("--storage-options", {"metavar": "JSON"}, 'Options of fsspec for URLs, such as {"anon": true}.'),
]


def input_options(command: Callable[..., Any], several_weights: bool = False) -> Callable[..., Any]:
    """Add -w and a flag for every input option."""
    for flags, settings, description in reversed(_OPTIONS):
        if several_weights and flags.startswith("-w"):
            settings, description = {**settings, "multiple": True}, f"{description} Repeat it to compare several."
        command = click.option(*flags.split(), default=None, help=description, **settings)(command)
    return command


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Without the options that the user did not set."""
    return {key: value for key, value in options.items() if value is not None and value != ()}
