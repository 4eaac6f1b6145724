"""Arrays in a store: their chunks, read and written directly and checked against the manifest.

A chunk is what Zarr's `bytes` and `crc32c` codecs make: the values, padded to the full chunk, then their checksum. The
manifest lists a second checksum for each chunk, of just the periods that the store holds. That one tells a chunk from
any other valid chunk, and stays true when later periods are added to the last one.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import google_crc32c
import numpy as np
from scipy import sparse

from panelpipe.errors import Damaged
from panelpipe.panel.arrays import Array, MemoryRows
from panelpipe.runtime import files, storage

VECTOR_CHUNK = 2**16
TEXT = "string"


@dataclass(frozen=True)
class StoredArray:
    """A window on a stored (time, unit) array. A vector counts as one row."""

    root: str
    path: str
    dtype: str
    shape: tuple[int, int]
    chunk: tuple[int, int]
    is_vector: bool
    checksums: Array = field(compare=False)
    """Of the chunks that the window touches."""
    rows: range
    columns: range

    @classmethod
    def of(cls, root: str, entry: dict[str, Any]) -> Self:
        """The whole array that a manifest's entry describes."""
        shape, chunk = (((1, *entry[key])[-2], entry[key][-1]) for key in ("shape", "chunk"))
        checksums = np.frombuffer(bytes.fromhex(entry["checksums"]), ">u4").reshape(chunk_counts(shape, chunk))
        is_vector = len(entry["shape"]) == 1
        return cls(root, entry["path"], entry["dtype"], shape, chunk, is_vector, checksums, *map(range, shape))

    def cut(self, periods: slice, units: slice) -> Self:
        rows, columns = self.rows[periods], self.columns[units]
        old, new = self._touched(self.rows, self.columns), self._touched(rows, columns)
        within = tuple(slice(b.start - a.start, b.stop - a.start) for a, b in zip(old, new, strict=True))
        return replace(self, rows=rows, columns=columns, checksums=self.checksums[within])

    def read(self) -> Array:
        down, across = self._touched(self.rows, self.columns)
        height, width = self.chunk
        end_to_end = len(across) == 1 or len(down) == height == 1
        if (
            end_to_end
            and self.dtype != TEXT
            and not files.is_remote(self.root)
            and 0 < self.checksums.size * height * width < 2 * len(self.rows) * len(self.columns)
        ):
            return self._in_place(down, across)
        values = np.empty((len(self.rows), len(self.columns)), object if self.dtype == TEXT else self.dtype)
        bodies = self._checked(down, across, storage.read_many)
        for (row, column), body in zip(product(down, across), bodies, strict=True):
            rows_in, rows_out = _overlap(self.rows, row * height, height)
            columns_in, columns_out = _overlap(self.columns, column * width, width)
            values[rows_out, columns_out] = self._decode(body)[rows_in, columns_in]
        return values

    def entries(self, start: int = 0, stop: int | None = None) -> Array:
        """Part of a vector, by positions in the whole of it."""
        first = self.columns.start
        return self.cut(slice(0, 1), slice(start - first, None if stop is None else stop - first)).read()[0]

    def _in_place(self, down: range, across: range) -> Array:
        """Files are read straight to where their values belong. Each one's checksum lies where the next will start."""
        (height, width), dtype = self.chunk, np.dtype(self.dtype).newbyteorder("<")
        size = height * width * dtype.itemsize
        memory = np.empty(self.checksums.size * size + 8, np.uint8)

        def fetch(paths: Sequence[str]) -> Iterator[Any]:
            for start, path in zip(range(0, len(memory), size), paths, strict=False):
                yield storage.read_into(path, memory[start : start + size + 8], size + 4)

        deque(self._checked(down, across, fetch), maxlen=0)
        top, left = self.rows.start - down.start * height, self.columns.start - across.start * width
        values = memory[:-8].view(dtype).reshape(len(down) * height, len(across) * width)
        return np.asarray(values[top : top + len(self.rows), left : left + len(self.columns)], self.dtype)

    def _checked(self, down: range, across: range, fetch: Callable[[Sequence[str]], Iterable[Any]]) -> Iterator[Array]:
        """Each chunk's bytes, row by row. No other thread runs Python meanwhile, so this loop is kept short."""
        height, folder = self.chunk[0], f"{self.root}/{chunk_key(self.path, ())}"
        paths = [f"{folder}/{a}" if self.is_vector else f"{folder}/{d}/{a}" for d in down for a in across]
        n_rows = [min(height, self.shape[0] - row * height) for row in down for _ in across]
        size = None if self.dtype == TEXT else math.prod(self.chunk) * np.dtype(self.dtype).itemsize
        listed = self.checksums.ravel().tolist()
        with files.reporting("read", self.root):
            for path, content, rows, held in zip(paths, fetch(paths), n_rows, listed, strict=True):
                if content is None:
                    if not storage.exists(f"{self.root}/manifest"):
                        raise storage.unseen(self.root)
                    raise self._damaged(path, "is missing")
                if (n_bytes := len(content) - 4) <= 0 or n_bytes != (size or n_bytes):
                    raise self._damaged(path, "has the wrong size")
                body = np.frombuffer(content, np.uint8, n_bytes)
                if _checksums(body, n_bytes // height * rows) != (held, *struct.unpack_from("<I", content, n_bytes)):
                    raise self._damaged(path, "has been altered")
                yield body

    def _touched(self, rows: range, columns: range) -> tuple[range, ...]:
        return tuple(
            range(span.start // size, -(-span.stop // size) if span else span.start // size)
            for span, size in zip((rows, columns), self.chunk, strict=True)
        )

    def _decode(self, body: Array) -> Array:
        if self.dtype == TEXT:
            from numcodecs import VLenUTF8

            return np.asarray(VLenUTF8().decode(body)).reshape(self.chunk)
        return body.view(np.dtype(self.dtype).newbyteorder("<")).reshape(self.chunk)

    def _damaged(self, path: str, problem: str) -> Damaged:
        key = path.removeprefix(f"{self.root}/")
        return Damaged(
            f"The chunk {key} of the store {self.root} {problem}. The store is damaged, or was replaced during this "
            "run. Restore it from a copy, or ingest the data again with --overwrite."
        )


@dataclass(frozen=True)
class StoredRows:
    """Consecutive rows of a stored CSR matrix."""

    indptr: StoredArray
    indices: StoredArray
    data: StoredArray
    starts: Array = field(compare=False)
    """The first entry of each chunk of `indptr` that the rows touch, and of the next, so that a cut can be narrow."""

    @classmethod
    def of(cls, root: str, entry: dict[str, Any]) -> Self:
        indptr, indices, data = (StoredArray.of(root, entry[name]) for name in ("indptr", "indices", "data"))
        return cls(indptr, indices, data, np.array(entry["starts"]))

    def cut(self, rows: slice) -> Self:
        indptr = self.indptr.cut(slice(0, 1), slice(rows.start, rows.stop + 1))
        size = indptr.chunk[1]
        first = indptr.columns.start // size - self.indptr.columns.start // size
        starts = self.starts[first : first + indptr.checksums.size + 1]
        entries = slice(*(int(start) - self.data.columns.start for start in (starts[0], starts[-1])))
        return type(self)(indptr, self.indices.cut(slice(0, 1), entries), self.data.cut(slice(0, 1), entries), starts)

    def read(self) -> sparse.csr_array:
        indptr = self.indptr.read()[0]
        indices, data = (array.entries(int(indptr[0]), int(indptr[-1])) for array in (self.indices, self.data))
        return MemoryRows(indptr, indices, data, self.indptr.shape[1] - 1).read()


def write_chunk(root: str, path: str, place: tuple[int, ...], values: Array, chunk: tuple[int, ...]) -> int:
    """Write one chunk, which may be short at the array's edge, and return its checksum for the manifest."""
    share = values.shape[0] / chunk[0] if len(chunk) == 2 else 1
    if values.shape != chunk:
        padded = np.full(chunk, "" if values.dtype == object else fill_value(values.dtype.name), values.dtype)
        padded[tuple(slice(0, length) for length in values.shape)] = values
        values = padded
    if values.dtype == object:
        from numcodecs import VLenUTF8

        body = np.frombuffer(bytes(VLenUTF8().encode(values.copy())), np.uint8)
    else:
        body = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    held, whole = _checksums(body, round(len(body) * share))
    storage.write(root, chunk_key(path, place), [body.data, struct.pack("<I", whole)])
    return held


def write_vector(root: str, path: str, values: Array, size: int = VECTOR_CHUNK) -> dict[str, Any]:
    """Write a whole vector, of numbers or of str objects, and return its entry for the manifest."""
    size = max(min(size, len(values)), 1)
    storage.make_folders(root, [f"{path}/c"])
    starts = range(0, len(values), size)
    checksums = [write_chunk(root, path, (start // size,), values[start : start + size], (size,)) for start in starts]
    dtype = TEXT if values.dtype == object else values.dtype.name
    return array_entry(path, dtype, (len(values),), (size,), np.array(checksums))


def write_rows(root: str, path: str, matrix: sparse.csr_array) -> dict[str, Any]:
    index_type = np.int32 if matrix.shape[0] < 2**31 else np.int64
    entry: dict[str, Any] = {
        "indptr": write_vector(root, f"{path}/indptr", matrix.indptr.astype(np.int64)),
        "indices": write_vector(root, f"{path}/indices", matrix.indices.astype(index_type, copy=False)),
        "data": write_vector(root, f"{path}/data", matrix.data.astype(np.float64, copy=False)),
    }
    entry["starts"] = [*matrix.indptr[:: entry["indptr"]["chunk"][0]].tolist(), int(matrix.nnz)]
    return entry


def array_entry(path: str, dtype: str, shape: tuple[int, ...], chunk: tuple[int, ...], checksums: Array) -> dict:
    packed = checksums.astype(">u4").tobytes().hex()
    return {"path": path, "dtype": dtype, "shape": list(shape), "chunk": list(chunk), "checksums": packed}


def chunk_key(path: str, place: tuple[int, ...]) -> str:
    return "/".join([path, "c", *map(str, place)])


def chunk_counts(shape: tuple[int, ...], chunk: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-length // size) for length, size in zip(shape, chunk, strict=True))


def fill_value(dtype: str) -> float:
    return np.nan if dtype == "float64" else -1


def _checksums(body: Array, n_held: int) -> tuple[int, int]:
    held = google_crc32c.value(body[:n_held])
    return held, google_crc32c.extend(held, body[n_held:]) if n_held < len(body) else held


def _overlap(window: range, start: int, size: int) -> tuple[slice, slice]:
    """Where a chunk and a window meet, as seen from the chunk and from the window."""
    low, high = max(window.start, start), min(window.stop, start + size)
    return slice(low - start, high - start), slice(low - window.start, high - window.start)
