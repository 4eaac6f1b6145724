"""Matrices in the files of NumPy, SciPy, MATLAB and R."""

import io
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from panelpipe.errors import InputError, suggest
from panelpipe.io.weights.limits import MOST_BYTES, check_dense, check_sparse
from panelpipe.io.weights.links import Links, square_matrix
from panelpipe.io.weights.source import WeightsSource
from panelpipe.io.weights.table_formats import read_frame
from panelpipe.panel.arrays import Array
from panelpipe.runtime import files

_HEADER_BYTES = 128
_MOST_VARIABLE_BYTES = 2**32
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15
_LOGICAL, _COMPLEX = 0x200, 0x800

Element = tuple[int, memoryview]


def read_numpy(source: WeightsSource) -> Links:
    """A sparse matrix of scipy.sparse.save_npz, or one dense array. Pickles are never loaded."""
    content = source.content()
    try:
        if zipfile.is_zipfile(io.BytesIO(content)):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                    raise InputError(f"{source} unpacks to more than {MOST_BYTES:,} bytes, which is the limit.")
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            matrix = loaded
        elif "format" in loaded:
            check_sparse(int(loaded["shape"].max()), loaded["data"].size, source.name)
            matrix = _checked(sparse.load_npz(io.BytesIO(content)))
        elif len(loaded.files) == 1:
            matrix = loaded[loaded.files[0]]
        else:
            raise InputError(f"{source} holds {len(loaded.files)} arrays. Save one matrix with scipy.sparse.save_npz.")
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises from zipfile, zlib, the header's parser or the allocator.
        raise InputError(f"{source} is damaged, or is not a matrix saved by NumPy or SciPy. Save it again.") from error
    return Links.of_matrix(square_matrix(matrix, source.name))


def _checked(matrix: Any) -> Any:
    """SciPy trusts stored indices, and would read outside its arrays on bad ones."""
    if hasattr(matrix, "check_format"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("index pointers decrease")
        matrix.check_format(full_check=True)
    return matrix


def read_r(source: WeightsSource) -> Links:
    """A matrix, with or without names, or a data frame in any layout of a table."""
    rdata = files.require("rdata", "r", f"Reading {source}")
    with files.reading(source.name), warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(source.content(), extension=files.suffix(source.url))
        held = rdata.conversion.convert(parsed, default_encoding=source.encoding or "utf-8")
    objects = held if isinstance(held, dict) else {source.name: held}
    tables = {str(key): value for key, value in objects.items() if len(getattr(value, "shape", ())) == 2}
    if not tables:
        raise InputError(
            f"{source} holds no plain matrix or data frame. In R, write an nb with spdep::write.nb.gal, a listw with "
            "write.sn2gwt(listw2sn(x), 'w.gwt'), or a sparse matrix with Matrix::writeMM."
        )
    table = tables[_variable({key: value.shape for key, value in tables.items()}, source)]
    if isinstance(table, np.ndarray):
        return read_frame(pd.DataFrame(table), source)
    frame = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    return read_frame(frame.reset_index(drop=True) if frame.index.dtype.kind in "iu" else frame, source)


def _variable(shapes: dict[str, tuple[int, ...]], source: WeightsSource) -> str:
    """The variable that --weights-layer names, or else the only one, or the only square one."""
    if (name := source.option("weights_layer")) is not None:
        if name not in shapes:
            raise InputError(f"{source} has no numeric variable {name!r}.{suggest(name, shapes)}")
        return name
    square = [
        key for key, shape in shapes.items() if len(shapes) == 1 or (len(shape) == 2 and shape[0] == shape[1] > 1)
    ]
    if len(square) != 1:
        raise InputError(
            f"{source} holds {len(square)} square matrices among its numeric variables ({', '.join(shapes)[:200]}). "
            "Save the weights as one, and name it with --weights-layer."
        )
    return square[0]


def read_matlab(source: WeightsSource) -> Links:
    """The level 5 format. scipy.io.loadmat is not used, because one damaged byte can make it crash the interpreter."""
    content, name = source.content(), source.name
    byte_order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if byte_order is None:
        raise InputError(f"{name} is not in MATLAB's version 6 or 7 format. Save it with save(..., '-v7').")
    try:
        variables = dict(_variables(memoryview(content)[_HEADER_BYTES:], byte_order))
        variable = _variable({key: array.shape for key, array in variables.items()}, source)
        matrix = variables[variable].matrix(name)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, struct.error, zlib.error) as error:
        raise InputError(f"{name} is damaged. Save it again.") from error
    return Links.of_matrix(square_matrix(matrix, name))


class _MatlabArray(NamedTuple):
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
        return _checked(sparse.csc_array((values[:count], rows[:count], starts), shape=self.shape))


def _variables(content: memoryview, byte_order: str) -> Iterator[tuple[str, _MatlabArray]]:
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
            yield bytes(label).decode("latin-1"), _MatlabArray(flags, shape, parts, byte_order)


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
