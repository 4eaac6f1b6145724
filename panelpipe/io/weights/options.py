"""The options that say how to read, build, join and scale weights. `interface.options` describes them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, cast, get_args, get_origin, get_type_hints

from panelpipe.errors import InputError, suggest


class SourceOptions(TypedDict, total=False):
    """Those that apply before the weights meet any data."""

    weights_values: Literal["binary", "given", "inverse"]
    repeated_ties: Literal["stop", "drop", "sum"]
    undirected: bool
    edge_columns: str | Sequence[str]
    weights_layer: str
    weights_id: str
    contiguity: Literal["rook", "queen"]
    nearest: int
    distance_band: float
    coordinates: str | Sequence[str]
    lonlat: str | Sequence[str]


class ReadingOptions(SourceOptions, total=False):
    """With those that a file of weights otherwise shares with the data."""

    encoding: str
    decimal: Literal[".", ","]
    storage_options: Mapping[str, Any]


class WeightsOptions(SourceOptions, total=False):
    standardize: Literal["row", "spectral", "none"]
    positions_from: Literal[0, 1]
    unmatched: Literal["stop", "drop"]
    cross_group_ties: Literal["stop", "drop"]


BUILDERS = ("contiguity", "nearest", "distance_band")
READING = tuple(ReadingOptions.__annotations__)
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
        if key in WeightsOptions.__annotations__ and key not in SourceOptions.__annotations__:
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
