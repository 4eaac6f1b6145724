"""Every option that says how to read data and weights. `interface.options` describes them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast, get_args, get_origin

from panelpipe.errors import InputError, suggest
from panelpipe.interface.options import flag
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.weights.options import WeightsOptions, column_names
from panelpipe.runtime.files import with_options


class InputOptions(TableOptions, WeightsOptions, total=False):
    unit: str
    time: str
    group: str
    periods: str
    error_weights: Any
    spacetime_weights: Any
    missing: Literal["stop", "keep", "drop-units", "drop-periods"]
    date_order: Literal["dmy", "mdy", "ymd"]
    wide: str | Sequence[str]
    categorical: str | Sequence[str]
    storage_options: Mapping[str, Any]


def check_options(options: Mapping[str, Any]) -> InputOptions:
    """The options that are set, with lists as lists. An unknown key or a bad value is refused."""
    checked = {}
    for key, value in options.items():
        if key not in InputOptions.__annotations__:
            raise InputError(f"There is no option {key!r}.{suggest(key, InputOptions.__annotations__)}")
        if value is not None:
            checked[key] = _checked(key, value, InputOptions.__annotations__[key])
    return cast(InputOptions, checked)


def check_storage_options(given: Any) -> dict[str, Any]:
    """They travel to workers as JSON. The message never quotes them."""
    try:
        options = json.loads(given if isinstance(given, str) else json.dumps(dict(given)))
        if all(isinstance(value, dict) for key, value in options.items() if "://" in key):
            return dict(options)
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError('--storage-options takes a mapping that JSON can hold, such as {"anon": true}.')


def located(thing: Any, options: InputOptions) -> Any:
    """Data, weights or a store, which if it is a URL now carries its storage options."""
    return with_options(thing, options.get("storage_options"))


def _checked(key: str, value: Any, kind: Any) -> Any:
    if key == "storage_options":
        return check_storage_options(value)
    if get_origin(kind) is Literal and value not in get_args(kind):
        choices = [str(choice) for choice in get_args(kind)]
        raise InputError(
            f"{flag(key)} is {' or '.join(map(repr, choices))}, not {value!r}.{suggest(str(value), choices)}"
        )
    if key in ("wide", "categorical", "na_values", "flags"):
        if not isinstance(value, str | list | tuple):
            raise InputError(f"{flag(key)} takes a list, not {value!r}.")
        return list(dict.fromkeys(column_names([value] if key == "na_values" and isinstance(value, str) else value)))
    if kind is str and not isinstance(value, str):
        if type(value) is not int:
            wanted = 'text such as "1980:1989"' if key == "periods" else "a name"
            raise InputError(f"{flag(key)} takes {wanted}, not {type(value).__name__}.")
        return str(value)
    if key == "header_row" and type(value) is not int:
        raise InputError(f"{flag(key)} takes a row number, not {value!r}.")
    return value
