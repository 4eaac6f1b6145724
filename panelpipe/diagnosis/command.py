"""The command that fits a diagnosis's model again."""

import os
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from panelpipe.errors import redact
from panelpipe.inference.hypotheses import CONTEXTUAL
from panelpipe.interface.options import flag

_REPEATED = ("na_values",)


def fit_command(formula: str, effects: Sequence[str], settings: Mapping[str, Any], inputs: Mapping[str, Any]) -> str:
    """`inputs` has the data, the weights and the input options. An object in memory is named in capitals."""
    own = {
        "effects": effects or "none",
        "contextual": settings["contextual"] if CONTEXTUAL in effects else None,
        "factors": settings.get("factors") or None,
        "fixed_effects": "group" if settings["fixed_effects"] == "group" else None,
        "method": "ml" if settings.get("method") == "ml" else None,
    }
    words = ["panelpipe", "fit", _word("data", inputs.get("data", NotImplemented)), "-f", formula]
    for key, value in {**inputs, **own}.items():
        if key == "data" or value is None or value is False or (isinstance(value, tuple) and not value):
            continue
        for one in value if key in _REPEATED and not isinstance(value, str) else [value]:
            words += ["-w" if key == "weights" else flag(key), *[_word(key, one)] * (one is not True)]
    return shlex.join(words)


def _word(key: str, value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return redact(os.fspath(value)) if key == "data" or key.endswith("weights") else str(value)
    if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
        return ",".join(value)
    return str(value) if isinstance(value, int | float) else key.upper()
