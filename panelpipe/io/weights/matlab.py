"""Numeric and sparse matrices in MATLAB's level 5 format, which `save -v6` and `save -v7` write.

scipy.io.loadmat is not used, because one damaged byte can make it crash the interpreter.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, suggest
from panelpipe.io.weights.limits import check_dense
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.matrices import checked
from panelpipe.io.weights.weights import square_matrix
from panelpipe.panel.arrays import Array

_HEADER_BYTES = 128
_MOST_VARIABLE_BYTES = 2**32
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15
_LOGICAL, _COMPLEX = 0x200, 0x800

Element = tuple[int, memoryview]


def read_matlab(content: bytes, variable: str | None, name: str) -> Links:
    byte_order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if byte_order is None:
        raise InputError(f"{name} is not in MATLAB's version 6 or 7 format. Save it with save(..., '-v7').")
    try:
        found = dict(_variables(memoryview(content)[_HEADER_BYTES:], byte_order))
        if variable is None:
            square = [key for key, held in found.items() if len(held.shape) == 2 and held.shape[0] == held.shape[1] > 1]
            if len(square) != 1:
                raise InputError(
                    f"{name} holds {len(square)} square matrices among its numeric variables "
                    f"({', '.join(found)[:200]}). Save the weights as one, and name it with --weights-layer."
                )
            variable = square[0]
        if variable not in found:
            raise InputError(f"{name} has no numeric variable {variable!r}.{suggest(variable, found)}")
        matrix = found[variable].matrix(name)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, struct.error, zlib.error) as error:
        raise InputError(f"{name} is damaged. Save it again.") from error
    return Links.of_matrix(square_matrix(matrix, name))


@dataclass(frozen=True)
class _Variable:
    flags: int
    shape: tuple[int, ...]
    parts: list[Element]
    byte_order: str

    def matrix(self, name: str) -> Any:
        if self.flags & _COMPLEX:
            raise InputError(f"{name} holds complex values; weights must be real numbers.")
        if self.flags & 0xFF != _SPARSE_CLASS:
            check_dense(max(self.shape), name)
            return _numbers(self.parts[0], self.byte_order).reshape(self.shape, order="F")
        rows, starts = (_numbers(part, self.byte_order).astype(np.int64, casting="safe") for part in self.parts[:2])
        count = int(starts[-1])
        # MATLAB labels a logical matrix's one-byte values as doubles.
        values = np.ones(len(rows)) if self.flags & _LOGICAL else _numbers(self.parts[2], self.byte_order)
        return checked(sparse.csc_array((values[:count], rows[:count], starts), shape=self.shape))


def _variables(content: memoryview, byte_order: str) -> Iterator[tuple[str, _Variable]]:
    for kind, body in _elements(content, byte_order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            unpacked = stream.decompress(body, _MOST_VARIABLE_BYTES)
            if not stream.eof:
                raise ValueError("a compressed variable ends early")
            [(kind, body)] = _elements(memoryview(unpacked), byte_order)
        if kind != _MATRIX:
            raise ValueError("not a variable")
        elements = _elements(body, byte_order)
        (flags,) = struct.unpack_from(f"{byte_order}I", next(elements, (0, bytes(4)))[1])
        if _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
            dimensions, (_, label), *parts = elements
            shape = tuple(_numbers(dimensions, byte_order).tolist())
            yield bytes(label).decode("latin-1"), _Variable(flags, shape, parts, byte_order)


def _elements(content: memoryview, byte_order: str) -> Iterator[Element]:
    """Each element is a type, a size and its bytes, padded to eight. A short one packs all three into eight bytes."""
    start = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{byte_order}II", content, start)
        if kind >> 16:
            kind, size, first, following = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        else:
            first = start + 8
            following = first + size + (0 if kind == _COMPRESSED else -size % 8)
        if first + size > min(len(content), following):
            raise ValueError("an element ends early")
        yield kind, content[first : first + size]
        start = following


def _numbers(element: Element, byte_order: str) -> Array:
    kind, body = element
    return np.frombuffer(body, byte_order + _NUMBERS[kind]).astype(_NUMBERS[kind], copy=False)
