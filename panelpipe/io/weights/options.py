"""The options that say how to read, build, join and scale weights. Each is also a flag of the same name."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, cast, get_args, get_origin, get_type_hints

from panelpipe.errors import InputError, suggest


class WeightsOptions(TypedDict, total=False):
    standardize: Literal["row", "spectral", "none"]
    """Divide each row by its sum (the default), the matrix by its largest eigenvalue, or by nothing."""
    positions_from: Literal[0, 1]
    """The weights list the units, or number them from 0 or 1, in the order of their first appearance in the data."""
    weights_values: Literal["binary", "given", "inverse"]
    """Count each link as 1, take its value as given, or take 1 / value. A GWT file of distances needs this."""
    unmatched: Literal["stop", "drop"]
    """Units that only the data or only the weights have, and ties that leave the sample. The default is stop."""
    repeated_ties: Literal["stop", "drop", "sum"]
    """A tie that is listed more than once: stop (the default), count it once, or add up its weights."""
    cross_group_ties: Literal["stop", "drop"]
    """Ties between members of different groups. The default is stop."""
    undirected: bool
    """Each tie is listed once and holds in both directions."""
    edge_columns: str | Sequence[str]
    """SOURCE,TARGET[,WEIGHT]: the columns of an edge list."""
    weights_layer: str
    """The sheet, map layer or MATLAB variable that holds the weights."""
    weights_id: str
    """The column of unit ids in a map, a table of coordinates or a matrix. The default is the data's unit column."""
    contiguity: Literal["rook", "queen"]
    """Build weights from polygons that share an edge (rook) or a point (queen)."""
    nearest: int
    """Build weights from each unit's K nearest neighbours."""
    distance_band: float
    """Build weights from the units within this distance: kilometres for longitude and latitude."""
    coordinates: str | Sequence[str]
    """X,Y: columns of planar coordinates to build weights from."""
    lonlat: str | Sequence[str]
    """LONGITUDE,LATITUDE: columns in degrees to build weights from, by great-circle distance."""


BUILDERS = ("contiguity", "nearest", "distance_band")
READING = (
    *BUILDERS,
    *("coordinates", "lonlat", "weights_id", "weights_layer", "weights_values", "edge_columns", "undirected"),
    *("repeated_ties", "encoding", "decimal", "storage_options"),
)
"""The input options that act on weights before they meet any data."""
_CHOICES = {key: get_args(hint) for key, hint in get_type_hints(WeightsOptions).items() if get_origin(hint) is Literal}


def builds_weights(options: Mapping[str, Any]) -> bool:
    """Whether the options ask for weights to be built. Without a source of weights, the data is then the source."""
    return any(options.get(name) is not None for name in BUILDERS)


def column_names(value: str | Sequence[str]) -> list[str]:
    """The names in an option that takes a list or comma-separated text."""
    return [str(name).strip() for name in (value.split(",") if isinstance(value, str) else value)]


def check_names(options: Mapping[str, Any]) -> None:
    """Refuse an option that does nothing until weights meet data, or that does not exist."""
    for key in options:
        if key in ("standardize", "positions_from", "unmatched", "cross_group_ties"):
            raise InputError(f"{key} applies when weights are joined to data. Give it to the test.")
        if key not in WeightsOptions.__annotations__:
            raise InputError(f"There is no weights option {key!r}.{suggest(key, WeightsOptions.__annotations__)}")


def checked_options(options: Mapping[str, Any]) -> WeightsOptions:
    """The options that are set. Other keys may be among them."""
    options = {key: value for key, value in options.items() if value is not None}
    for key, choices in _CHOICES.items():
        if key in options and options[key] not in choices:
            listed = ", ".join(map(str, choices))
            raise InputError(f"--{key.replace('_', '-')} is one of {listed}, not {options[key]!r}.")
    if not builds_weights(options) and ("coordinates" in options or "lonlat" in options):
        raise InputError("To build weights from coordinates, add --nearest K or --distance-band D.")
    return cast(WeightsOptions, options)
