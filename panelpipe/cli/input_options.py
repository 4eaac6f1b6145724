"""Flags for the shared options, above all those that say how to read data and weights."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from panelpipe.interface.options import INPUT_OPTIONS, OPTIONS, flag
from panelpipe.io.weights.options import READING

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_LETTERS = {"weights": ["-w"], "formula": ["-f"]}
_PARSING: dict[str, dict[str, Any]] = {
    "na_values": {"multiple": True},
    "header_row": {"type": click.IntRange(min=1)},
    "positions_from": {"type": click.IntRange(0, 1)},
    "undirected": {"is_flag": True},
    "nearest": {"type": click.IntRange(min=1)},
    "distance_band": {"type": float},
}


def shared_option(key: str, more: str = "", **settings: Any) -> Decorator:
    """The flag of an option that `OPTIONS` describes. `more` is added to its help, and `settings` go to click."""
    option = OPTIONS[key]
    words = [option.text, more or "Repeatable." * settings.get("multiple", False)]
    described = " ".join(filter(None, words)) + (f"  [default: {option.default}]" if option.default else "")
    settings = {"metavar": option.metavar, "type": click.Choice(option.choices) if option.choices else None} | settings
    return click.option(*_LETTERS.get(key, ()), flag(key), help=described, **settings)


def input_options(command: Callable[..., Any], several_weights: bool = False) -> Callable[..., Any]:
    """Add -w and a flag for every input option."""
    for key in reversed(INPUT_OPTIONS):
        if several_weights and key == "weights":
            command = shared_option(key, "Repeat it to compare several.", default=None, multiple=True)(command)
        else:
            command = shared_option(key, default=None, **_PARSING.get(key, {}))(command)
    return command


def weights_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags for reading weights that meet no data."""
    for key in reversed(INPUT_OPTIONS):
        if key in READING:
            command = shared_option(key, default=None, **_PARSING.get(key, {}))(command)
    return command


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Without the options that the user did not set."""
    return {key: value for key, value in options.items() if value is not None and value != ()}
