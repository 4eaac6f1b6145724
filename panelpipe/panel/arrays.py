"""The two kinds of large array that tasks read, in memory or in a store.

Both are cut before they are read. A cut is cheap and small to pickle: in memory it is a view, and in a store it is an
address, so a task carries only its own part and a worker reads the rest for itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from panelpipe.runtime.resident import resident

Array: TypeAlias = NDArray[Any]


def as_numbers(values: Array, has_gaps: bool) -> Array:
    """Values or codes as floats, with NaN for every absent cell."""
    if not has_gaps:
        return np.asarray(values, dtype=np.float64)
    return np.where(np.isfinite(values) if values.dtype.kind == "f" else values >= 0, values, np.nan)


def as_rows(values: Array) -> Array:
    """(row, unit)"""
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


class Grid(Protocol):
    """Values indexed by (time, unit). In memory they may have leading replication axes."""

    def cut(self, periods: slice, units: slice) -> "Grid":
        """The part within two slices, which have explicit bounds and no step. Reads nothing."""

    def read(self) -> Array: ...


class SparseRows(Protocol):
    """Consecutive rows of a sparse matrix, with all its columns."""

    def cut(self, rows: slice) -> "SparseRows":
        """The rows within a slice, which has explicit bounds and no step. Reads nothing."""

    def read(self) -> sparse.csr_array:
        """The rows, with sorted indices and no stored zeros. They may be shared, so callers do not change them."""


@dataclass(frozen=True, eq=False)
class MemoryGrid:
    values: Array

    def cut(self, periods: slice, units: slice) -> Self:
        return type(self)(self.values[..., periods, units])

    def read(self) -> Array:
        return np.asarray(self.values)


@dataclass(frozen=True, eq=False)
class MemoryRows:
    indptr: Array
    indices: Array
    data: Array
    n_columns: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @classmethod
    def resident(cls, matrix: sparse.csr_array) -> Self:
        """For a matrix that tasks will read."""
        return cls(resident(matrix.indptr), resident(matrix.indices), resident(matrix.data), matrix.shape[1])

    def cut(self, rows: slice) -> Self:
        indptr = self.indptr[rows.start : rows.stop + 1]
        entries = slice(indptr[0] - self.indptr[0], indptr[-1] - self.indptr[0])
        return type(self)(indptr, self.indices[entries], self.data[entries], self.n_columns)

    def read(self) -> sparse.csr_array:
        # The constructor would copy arrays that are views of much larger ones.
        rows = sparse.csr_array((len(self.indptr) - 1, self.n_columns), dtype=self.data.dtype)
        rows.indptr = (np.asarray(self.indptr) - self.indptr[0]).astype(self.indices.dtype, copy=False)
        rows.indices, rows.data = np.asarray(self.indices), np.asarray(self.data)
        return rows


@dataclass(frozen=True)
class Entrywise:
    """Rows that are made from the same rows of two other matrices."""

    operation: Callable[[sparse.csr_array, sparse.csr_array], sparse.csr_array]
    first: SparseRows
    second: SparseRows

    def cut(self, rows: slice) -> Self:
        return type(self)(self.operation, self.first.cut(rows), self.second.cut(rows))

    def read(self) -> sparse.csr_array:
        return read_once(self, {})


def read_once(rows: SparseRows, seen: dict[SparseRows, sparse.csr_array]) -> sparse.csr_array:
    """For a task that needs several matrices which are made from the same ones. It adds to `seen`."""
    if isinstance(rows, Entrywise):
        return rows.operation(read_once(rows.first, seen), read_once(rows.second, seen))
    if rows not in seen:
        seen[rows] = rows.read()
    return seen[rows]
