"""Random numbers that depend on a name and a number, never on who draws them or alongside what."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from panelpipe.panel.arrays import Array
from panelpipe.runtime.hashing import json_hash


def digest(*names: Any) -> str:
    """A stable fingerprint of anything that JSON can hold."""
    return json_hash(names)[:32]


def generator(*names: Any) -> np.random.Generator:
    return Streams(digest(*names), [0]).generators[0]


class Streams:
    """One independent generator for each number: a replication, a bootstrap draw or a block of units."""

    def __init__(self, key: str, numbers: Iterable[int]) -> None:
        seeds: list[Any] = [_HashedSeed(f"{key} {number}") for number in numbers]
        self.generators = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]

    def each(self, draw: Callable[[np.random.Generator], Array]) -> Array:
        """One draw from every stream, along a new first axis."""
        return np.array([draw(random) for random in self.generators])

    def normal(self, *shape: int) -> Array:
        values = np.empty((len(self.generators), *shape))
        for random, own in zip(self.generators, values, strict=True):
            random.standard_normal(out=own)
        return values

    def uniform(self, *shape: int) -> Array:
        values = np.empty((len(self.generators), *shape))
        for random, own in zip(self.generators, values, strict=True):
            random.random(out=own)
        return values


class _HashedSeed(ISeedSequence):
    """Seeds from a cryptographic hash. NumPy's own SeedSequence costs as much as drawing a whole small panel."""

    def __init__(self, name: str) -> None:
        self._name = name

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        words = _little_endian(dtype)
        content = hashlib.shake_128(self._name.encode()).digest(n_words * words.itemsize)
        return np.frombuffer(content, words).astype(dtype, copy=False)


@cache
def _little_endian(dtype: Any) -> np.dtype:
    return np.dtype(dtype).newbyteorder("<")
