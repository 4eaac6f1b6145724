"""The one description of each shared option. It serves `--help`, the docstrings and the spelling of errors."""

from typing import NamedTuple


class Option(NamedTuple):
    kind: str | tuple[str, ...]
    """Its type in a docstring, or its choices."""
    text: str
    """Other options are written as flags here, and become keywords in a docstring."""
    metavar: str | None = None
    default: str | None = None

    @property
    def choices(self) -> tuple[str, ...]:
        return self.kind if isinstance(self.kind, tuple) else ()


_NAMES = "str or list of str"
_WEIGHTS = "path, Weights, DataFrame, graph or matrix"

INPUT_OPTIONS = {
    "unit": Option("str", "The column of unit ids. A store knows its own.", "COL"),
    "time": Option("str", "The column of periods. Without it, a table is a cross-section.", "COL"),
    "periods": Option("str", "Only these periods, both included, such as 1975:1984.", "FIRST:LAST"),
    "group": Option("str", "The column of each unit's group, such as a pupil's class.", "COL"),
    "weights": Option(
        _WEIGHTS, "Each unit's neighbours: GAL, GWT, an edge list, a matrix or a map. They are joined by id.", "FILE"
    ),
    "error_weights": Option(_WEIGHTS, "Other weights for the spatial error.", "FILE"),
    "spacetime_weights": Option(_WEIGHTS, "Other weights for the space-time lag.", "FILE"),
    "standardize": Option(
        ("row", "spectral", "none"),
        "Divide each row of the weights by its sum, the matrix by its largest eigenvalue, or by nothing.",
        default="row",
    ),
    "missing": Option(
        ("stop", "keep", "drop-units", "drop-periods"),
        "What to do about gaps and missing cells. The general tests, diagnose and fit by moments keep them by default; "
        "what needs a balanced panel stops.",
    ),
    "unmatched": Option(
        ("stop", "drop"),
        "Units that only the data or only the weights have, and ties that leave the sample.",
        default="stop",
    ),
    "wide": Option(_NAMES, "Variables that have a column for each period: A for A_1990, A_1991 and so on.", "A,B"),
    "categorical": Option(_NAMES, "Columns to read as categories, whatever they hold.", "A,B"),
    "na_values": Option(_NAMES, "Further marks for a missing cell, such as -99.", "MARK"),
    "flags": Option(_NAMES, "Marks after numbers to pass over, such as the e of 6.5 e.", "A,B"),
    "brackets": Option(("negative", "positive"), "The sign of a number in brackets."),
    "value_labels": Option(("use", "ignore"), "Stata's and SPSS's labels of codes.", default="use"),
    "date_order": Option(("dmy", "mdy", "ymd"), "How to read a date such as 03/04/2020."),
    "decimal": Option((".", ","), "The decimal mark, where the cells leave it in doubt."),
    "delimiter": Option("str", "What separates cells: a character, 'tab' or 'space'.", "CHAR"),
    "encoding": Option("str", "The text encoding, such as cp1250.", "NAME"),
    "sheet": Option("str", "The sheet or layer that holds the data.", "NAME"),
    "header_row": Option("int", "The row that names the columns, counting from 1.", "N"),
    "positions_from": Option(
        "{0, 1}",
        "Join the weights by order, not by id: they list the units, or number them from 0 or 1, in the order of their "
        "first appearance in the data.",
        "0|1",
    ),
    "weights_values": Option(
        ("binary", "given", "inverse"),
        "Count each link as 1, take its value as given, or take 1 / value. A GWT file of distances needs this.",
    ),
    "repeated_ties": Option(
        ("stop", "drop", "sum"),
        "A tie that is listed more than once: stop, count it once, or add up its weights.",
        default="stop",
    ),
    "cross_group_ties": Option(("stop", "drop"), "Ties between members of different groups.", default="stop"),
    "undirected": Option("bool", "Each tie is listed once and holds both ways."),
    "edge_columns": Option(
        _NAMES, "The columns of an edge list: source, target and perhaps weight.", "FROM,TO[,WEIGHT]"
    ),
    "weights_layer": Option("str", "The sheet, map layer or MATLAB variable that holds the weights.", "NAME"),
    "weights_id": Option(
        "str", "The id column of a map, of coordinates or of a matrix. By default, that of --unit.", "COL"
    ),
    "contiguity": Option(("rook", "queen"), "Build weights from polygons that share an edge, or at least a point."),
    "nearest": Option("int", "Build weights from this many nearest neighbours of each unit.", "K"),
    "distance_band": Option("float", "Build weights from the units within this distance, in km for --lonlat.", "D"),
    "coordinates": Option(_NAMES, "The two columns of planar coordinates to build weights from.", "X,Y"),
    "lonlat": Option(_NAMES, "The columns of longitude and latitude, in degrees, to build weights from.", "LON,LAT"),
    "storage_options": Option("dict", 'Options of fsspec for URLs, such as {"anon": true}.', "JSON"),
}
"""How to read data and weights. `io.options.InputOptions` has their types."""

OPTIONS = INPUT_OPTIONS | {
    "formula": Option("str", 'The model, such as "log(y) ~ x1 + I(x2**2) + C(region)".'),
    "data": Option(
        "path, DataFrame or xarray.Dataset",
        "A table with a row for each unit and period, a store, or a Dataset with the dimensions time and unit. A path "
        "may be a URL.",
    ),
    "method": Option(_NAMES, "Only the tests by these methods. By default, all that the family has.", "M[,M]"),
    "conditional": Option("bool", "False leaves out the tests that estimate an effect.", default="True"),
    "tested": Option(
        _NAMES, "Test that these effects, such as spatial_lag, are zero, instead of running the standard set.", "A[,B]"
    ),
    "estimated": Option(_NAMES, "With --tested: effects to fit under the null, so they may be of any size.", "A[,B]"),
    "adjusted_for": Option(
        _NAMES, "With --tested: effects that are not fitted, and may be small but not zero.", "A[,B]"
    ),
    "bootstrap": Option("int", "Add wild-bootstrap p-values from this many draws.", "B"),
    "seed": Option("int", "The seed of the draws for --bootstrap.", default="0"),
    "effects": Option(
        _NAMES,
        "The effects to estimate: spatial_lag, spatial_error, time_lag, spacetime_lag, contextual, lagged_regressors, "
        "random_effects or none.",
        "A[,B]",
    ),
    "contextual": Option(_NAMES, "The terms whose means over neighbours are the contextual effects.", "A,B"),
    "factors": Option(
        'int or "auto"',
        "The number of common factors: shocks that reach all units at once, each by its own amount.",
        "K|auto",
    ),
    "held": Option("dict", "Values other than zero for effects that are not estimated.", "EFFECT=VALUE"),
    "approach": Option(
        ("transformation", "direct"),
        "How to remove the period effects. By default, transformation when every row of the weights sums to one, "
        "which it needs, and otherwise direct.",
    ),
    "fixed_effects": Option(("none", "unit", "time", "both", "group"), "The fixed effects to remove."),
    "traces": Option(
        ("auto", "exact", "approximate"),
        "How to find traces of inverses, when a spatial effect is estimated. auto is exact where that is cheap.",
    ),
    "overwrite": Option("bool", "Replace an existing store, once the new one is complete."),
    "workers": Option("int", "Run on this many local worker processes.", "N"),
    "scheduler": Option("str", "Run on the existing Dask cluster at this address.", "ADDRESS"),
}


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")
