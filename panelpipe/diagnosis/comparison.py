"""Tells several sets of weights from one, and names them."""

import os
from collections.abc import Mapping
from numbers import Number
from pathlib import PurePath
from typing import Any

from panelpipe.errors import redact


def several_weights(weights: Any) -> dict[str, Any] | None:
    """By name. None for anything else, such as the rows of one matrix or each unit's neighbours."""
    items = list(
        weights.values() if isinstance(weights, Mapping) else weights if isinstance(weights, list | tuple) else ()
    )
    if not items or not all(map(_is_whole, items)):
        return None
    if isinstance(weights, Mapping):
        return {str(name): one for name, one in weights.items()}
    paths = [redact(os.fspath(one)) if isinstance(one, str | os.PathLike) else "" for one in items]
    for names in ([PurePath(path).name for path in paths], paths):
        if all(names) and len(set(names)) == len(names):
            return dict(zip(names, items, strict=True))
    return {f"weights {number}": one for number, one in enumerate(items, start=1)}


def _is_whole(item: Any) -> bool:
    return (
        not isinstance(item, list | tuple | set | frozenset | range | Mapping | Number)
        and getattr(item, "ndim", 2) == 2
    )
