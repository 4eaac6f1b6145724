"""Has glibc keep freed arrays for the next task. Mapping each afresh can double a task's time."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD = -1, -2, -3
"""The numbers of mallopt's settings."""
LARGEST_REUSED = 2**25
KEPT_BYTES, USUAL_PAD = 2**27, 2**17


@cache
def c_function(name: str) -> Any:
    """None where the C library lacks it."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """The two thresholds stay afterwards, at the values to which glibc raises them by itself when it frees a large
    array. A user's own settings are left alone."""
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if tuned or (mallopt := c_function("mallopt")) is None:
        yield
        return
    for setting, value in (MMAP_THRESHOLD, LARGEST_REUSED), (TRIM_THRESHOLD, 2 * LARGEST_REUSED), (TOP_PAD, KEPT_BYTES):
        mallopt(setting, value)
    try:
        yield
    finally:
        mallopt(TOP_PAD, USUAL_PAD)
