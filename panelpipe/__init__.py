"""Score tests for spatial, temporal and network dependence."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from panelpipe.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError"]

# Names load on first use, so that the command line's help imports no scientific library.
_HOMES: dict[str, str] = {}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'panelpipe' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
