"""What every public function gets: the shared options in its docstring, and keywords in its errors."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, get_args

from panelpipe.interface.options import OPTIONS
from panelpipe.interface.spelling import errors_in, respelled

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SECTIONS = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Complete a NumPy-style docstring, and respell the flags in an InputError as keywords.

    A parameter that the docstring leaves out is described from `OPTIONS`. So is each key of
    `**options: Unpack[SomeTypedDict]`, under Other Parameters.
    """

    @functools.wraps(function)
    def called(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with errors_in("keywords", [*args, *kwargs.values()]):
            return function(*args, **kwargs)

    called.__doc__ = function.__doc__ and _completed(function)  # python -OO drops docstrings
    return called


def _completed(function: Callable[..., Any]) -> str:
    summary, *parts = _SECTIONS.split(inspect.getdoc(function) or "")
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    entries = re.split(r"\n(?=\S)", sections.pop("Parameters", "").strip())
    written = {entry.partition(" ")[0].strip("*\n"): entry for entry in entries}
    named, others = [], []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in written:
            named.append(written[name])
        elif parameter.kind is parameter.VAR_KEYWORD:
            keys = [key for options in get_args(parameter.annotation) for key in options.__annotations__]
            others = [written.get(key) or _entry(key) for key in (*OPTIONS, *written) if key in keys]
        elif name in OPTIONS:
            named.append(_entry(name, parameter.default))
    results = {title: sections.pop(title, "") for title in ("Returns",)}
    whole = {"Parameters": "\n".join(named), **results, "Other Parameters": "\n".join(dict.fromkeys(others))}
    shown = (f"{title}\n{'-' * len(title)}\n{body.strip()}" for title, body in (whole | sections).items() if body)
    return "\n\n".join([summary.strip(), *shown]) + "\n"


def _entry(key: str, default: Any = None) -> str:
    option = OPTIONS[key]
    kind = "{" + ", ".join(f'"{one}"' for one in option.choices) + "}" if option.choices else str(option.kind)
    if default is not inspect.Parameter.empty:
        value = option.default if default is None else default
        literal = f'"{value}"' if option.choices or value == "auto" else value
        kind += ", optional" if value is None else f", default {literal}"
    text = respelled(option.text, "keywords") if " -" in option.text else option.text
    return f"{key} : {kind}\n" + textwrap.fill(text, 116, initial_indent="    ", subsequent_indent="    ")
