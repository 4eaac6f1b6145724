"""Reads a TOML file of settings into a pydantic model, with messages for the person who wrote the file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from panelpipe.errors import InputError, suggest

MOST_PROBLEMS = 5


class Settings(BaseModel):
    """The base of every table in a settings file. An unknown key is refused, and the nearest known one offered."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, given: Any, validate: Any) -> Self:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in known:
                    remedy = suggest(str(key), known) or f" The keys are {', '.join(known)}."
                    raise ValueError(f"There is no key {key!r}.{remedy}")
        return validate(given)


Kind = TypeVar("Kind", bound=BaseModel)


def read_toml(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not a TOML file: it is not UTF-8 text.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def check_settings(given: Mapping[str, Any], kind: type[Kind], source: str) -> Kind:
    """Validate settings that are already in memory. `source` says where they came from, and starts the message."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        problems = list(dict.fromkeys(_describe(problem) for problem in error.errors()))[:MOST_PROBLEMS]
        raise InputError(f"{source}: " + "\n  ".join(problems)) from None


def _describe(problem: Mapping[str, Any]) -> str:
    """One sentence that says where and what. Entries of a list count from one."""
    steps = [f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in problem["loc"]]
    place = "".join(steps).lstrip(".")
    if problem["type"] == "missing":
        return f"The key {place!r} is missing."
    if problem["type"] == "value_error":
        return f"In {place}: {problem['ctx']['error']}" if place else str(problem["ctx"]["error"])
    if problem["type"] == "model_type":
        return f"{place or 'It'} should be a table of keys, which in Python is a dictionary, not {problem['input']!r}."
    if not problem["msg"].startswith("Input"):
        return f"In {place}: {problem['msg']}."
    given = "" if isinstance(problem["input"], Mapping) else f", not {problem['input']!r}"
    return f"{problem['msg'].replace('Input', place or 'It', 1)}{given}."
