"""Compiled loops for large panels. Import this inside the function that needs it: numba is slow to load.

The loops find their series through a table of addresses, so that one compiled form serves any number of arrays without
copying them together. Only the functions here build such tables, and they hold the arrays while a loop runs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from panelpipe.panel.arrays import Array, as_rows
from panelpipe.runtime.hashing import json_hash

PIECE_UNITS, PIECE_CELLS = 512, 1024
"""What is worked on at once, so that all the series of a model stay in the processor's nearest caches."""

_INDEX, _TABLE = types.Array(types.u4, 1, "C", readonly=True), types.i8[:, ::1]
_GIVEN = types.Array(types.f8, 3, "A", readonly=True)
_1D, _3D, _4D = (types.Array(types.f8, axes, "C") for axes in (1, 3, 4))


class LagInputs(NamedTuple):
    """Some sparse rows, and values whose columns are those of `own` and then of `halo`."""

    indptr: Array
    indices: Array
    weights: Array
    reaches_halo: Array
    """A mask of the rows."""
    own: Array
    halo: Array


@dataclass(frozen=True)
class PendingLag:
    """Some periods of one sample's spatial lag. A compiled loop takes it piece by piece, and never holds it whole.

    To NumPy it is an array, which is computed when it is asked for.
    """

    inputs: LagInputs
    periods: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), len(self.inputs.reaches_halo)

    def __getitem__(self, index: tuple[Any, slice, slice]) -> Self:
        """Only [..., periods, :]."""
        return replace(self, periods=self.periods[index[1]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return lag(self.inputs)[self.periods.start : self.periods.stop]


class _Tables:
    """Where some series lie. Keep it while a loop runs, since it holds the arrays."""

    def __init__(self, series: Sequence[Array | PendingLag] = ()) -> None:
        self._held: list[Array] = []
        self._lags: list[tuple[int, ...]] = []
        self._pieces: dict[int, Array] = {}
        rows = [self._pending(one) if isinstance(one, PendingLag) else (*self._located(one), 8) for one in series]
        self.series = np.array(rows, np.int64).reshape(-1, 4)
        """An address, and the bytes between replications, between rows, and from one unit to a piece's first."""

    @property
    def lags(self) -> Array:
        """For `_lag`."""
        return np.array(self._lags, np.int64).reshape(-1, 12)

    def add_lag(self, inputs: LagInputs, result: Array) -> None:
        *links, own, halo = inputs
        values = (self._located(as_rows(one))[::2] for one in (own, halo, result))
        n_rows = math.prod(own.shape[:-1])
        self._lags.append((*(one.ctypes.data for one in links), n_rows, own.shape[-1], *chain(*values)))

    def _pending(self, lag: PendingLag) -> tuple[int, ...]:
        """Each piece takes the place of the one before. Rows are padded, lest they all compete for the same cache."""
        if (key := id(lag.inputs)) not in self._pieces:
            self._pieces[key] = np.empty((len(lag.inputs.own), min(PIECE_UNITS, lag.shape[-1]) + 8))
            self.add_lag(lag.inputs, self._pieces[key])
        return *self._located(self._pieces[key][lag.periods.start :]), 0

    def _located(self, values: Array) -> tuple[int, ...]:
        if values.strides[-1] != 8 or values.dtype != np.float64 or not values.flags.aligned:
            distinct = values[tuple(slice(None if stride else 1) for stride in values.strides[:-1])]
            values = np.broadcast_to(np.array(distinct, np.float64, order="C"), values.shape)
        self._held.append(values.reshape(math.prod(values.shape[:-2]), *values.shape[-2:]))
        return self._held[-1].ctypes.data, *self._held[-1].strides[:2]


def lag(inputs: LagInputs) -> Array:
    tables, lagged = _Tables(), np.empty((*inputs.own.shape[:-1], len(inputs.reaches_halo)))
    tables.add_lag(inputs, lagged)
    _lag(tables.lags, 0, lagged.shape[-1])
    return lagged


def link_products(indptr: Array, indices: Array, source: Array, target: Array) -> Array:
    """On each link from i to j, the sum over the rows of source[row, i] × target[row, j]."""
    tables, products = _Tables([as_rows(source), as_rows(target)]), np.zeros(len(indices))
    _add_link_products(indptr, indices, tables.series, math.prod(source.shape[:-1]), products)
    return products


def combine(series: Sequence[Any], combinations: Array, by_period: Array, within: bool, result: Array) -> None:
    """Fills the result of `products.combined`, whose axes all the arrays have."""
    tables, count = _Tables(series), math.prod(result.shape[:-3])
    combinations, by_period = (values.reshape(count, *values.shape[-2:]) for values in (combinations, by_period))
    _combine(tables.series, tables.lags, combinations, by_period, within, result.reshape(count, *result.shape[-3:]))


def two_way_products(series: Sequence[Array | PendingLag]) -> tuple[Array, Array, Array]:
    """For some series of one shape, taken in pieces of `PIECE_UNITS`.

    It gives the (..., series, unit) means, the (..., series, piece, period) means, and the cross products of what is
    left when each piece loses both.
    """
    (*lead, n_periods, n_units), count = series[0].shape, len(series)
    shapes = (count, n_units), (count, -(-n_units // PIECE_UNITS), n_periods), (count + -count % 4,) * 2
    tables, results = _Tables(series), [np.zeros((math.prod(lead), *shape)) for shape in shapes]
    _two_way(tables.series, tables.lags, *results)
    unit_means, period_means, products = (result.reshape(*lead, *result.shape[1:]) for result in results)
    lower = products[..., :count, :count]
    return unit_means, period_means, np.where(np.tri(count, dtype=bool), lower, lower.mT)


def _pointers_to(kind: Any) -> Any:
    """A function that gives the values that start at an address."""

    def typed(_: Any, address: Any) -> Any:
        def pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(address), pointer

    return intrinsic(typed)


_at, _indices_at, _flags_at = map(_pointers_to, (types.f8, types.u4, types.u1))


@numba.njit(inline="always")
def _row(table: Array, series: int, replication: int, row: int, unit: int) -> Any:
    return _at(table[series, 0] + replication * table[series, 1] + row * table[series, 2] + unit * table[series, 3])


@numba.njit(inline="always")
def _four_rows(address: int, step: int, start: int, n_rows: int) -> Any:
    """Past the end, the last row stands in."""
    first, spare = address + start * step, n_rows - 1 - start
    return (
        _at(first),
        _at(first + min(1, spare) * step),
        _at(first + min(2, spare) * step),
        _at(first + min(3, spare) * step),
    )


def _compiled(*arguments: Any, **options: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compiling takes seconds, so the result is kept on disk if it can be.

    Processes that fill numba's cache at once may swap the entries of one function. So each has a single signature
    and is named after the processor: whoever writes its entry writes the same.
    """

    def compile_(function: Callable[..., None]) -> Any:
        try:
            function.__qualname__ += json_hash(cpu_target.target_context.codegen().magic_tuple())[:12]
            return numba.njit([arguments], nogil=True, cache=True, error_model="numpy", **options)(function)
        except Exception:  # no folder can be written, or what is in it cannot be read
            return numba.njit([arguments], nogil=True, error_model="numpy", **options)(function)

    return compile_


@_compiled(_TABLE, types.i8, types.i8, fastmath={"contract"})
def _lag(lags: Array, begin: int, width: int) -> None:
    """On a run of units. Four rows share each look at a link.

    Choosing between the two arrays on every link would double the time, so only units that reach the halo do.
    """
    one = np.uint64(1)
    for job in lags:
        indptr, indices, weights = _indices_at(job[0] + 4 * begin), _indices_at(job[1]), _at(job[2])
        reaches_halo, n_rows, n_own = _flags_at(job[3] + begin), job[4], job[5]
        for start in range(0, n_rows, 4):
            own, halo = _four_rows(job[6], job[7], start, n_rows), _four_rows(job[8], job[9], start, n_rows)
            (a, b, c, d), out, entry = own, _four_rows(job[10], job[11], start, n_rows), np.uint64(indptr[0])
            for unit in range(width):
                first = second = third = fourth = 0.0
                stop = np.uint64(indptr[unit + 1])
                while reaches_halo[unit] and entry != stop:
                    weight, other = weights[entry], np.int64(indices[entry])
                    rows, place = (own, other) if other < n_own else (halo, other - n_own)
                    first, second = first + weight * rows[0][place], second + weight * rows[1][place]
                    third, fourth = third + weight * rows[2][place], fourth + weight * rows[3][place]
                    entry += one
                while entry != stop:
                    weight, column = weights[entry], indices[entry]
                    first, second = first + weight * a[column], second + weight * b[column]
                    third, fourth = third + weight * c[column], fourth + weight * d[column]
                    entry += one
                out[0][unit], out[1][unit], out[2][unit], out[3][unit] = first, second, third, fourth


@_compiled(_INDEX, _INDEX, _TABLE, types.i8, _1D, fastmath={"contract"})
def _add_link_products(indptr: Array, indices: Array, table: Array, n_rows: int, products: Array) -> None:
    one = np.uint64(1)
    for start in range(0, n_rows, 4):
        own = _four_rows(table[0, 0], table[0, 2], start, n_rows)
        a, b, c, d = _four_rows(table[1, 0], table[1, 2], start, n_rows)
        entry = np.uint64(indptr[0])
        for unit in range(len(indptr) - 1):
            first, second = own[0][unit], own[1][unit] * (start + 1 < n_rows)
            third, fourth = own[2][unit] * (start + 2 < n_rows), own[3][unit] * (start + 3 < n_rows)
            stop = np.uint64(indptr[np.uint64(unit) + one])
            while entry != stop:
                column = indices[entry]
                products[entry] += (first * a[column] + second * b[column]) + (third * c[column] + fourth * d[column])
                entry += one


@_compiled(_TABLE, _TABLE, _GIVEN, _GIVEN, types.b1, _4D, fastmath={"contract"})
def _combine(table: Array, lags: Array, coefficients: Array, by_period: Array, within: bool, result: Array) -> None:
    """Three series at a time. Those with a coefficient of zero are not read."""
    n_replications, count, n_periods, n_units = result.shape
    means, used, weights = np.empty(PIECE_UNITS), np.zeros(len(table) + 3, np.int64), np.empty(len(table) + 3)
    for replication in range(n_replications):
        for start in range(0, n_units, PIECE_UNITS):
            width = min(PIECE_UNITS, n_units - start)
            _lag(lags, start, width)
            for new in range(count):
                n_used = 0
                for series in range(len(table)):
                    used[n_used], weights[n_used] = series, coefficients[replication, new, series]
                    n_used += weights[n_used] != 0
                for spare in range(n_used, n_used + 3):
                    used[spare], weights[spare] = used[0], 0.0
                first = np.int64(result.ctypes.data) + 8 * ((replication * count + new) * n_periods * n_units + start)
                for unit in range(width):
                    means[unit] = 0.0
                for period in range(n_periods):
                    out, shift = _at(first + 8 * period * n_units), -by_period[replication, new, period]
                    for k in range(0, max(n_used, 1), 3):
                        x, a = _row(table, used[k], replication, period, start), weights[k]
                        y, b = _row(table, used[k + 1], replication, period, start), weights[k + 1]
                        z, c = _row(table, used[k + 2], replication, period, start), weights[k + 2]
                        for unit in range(width):
                            out[unit] = (out[unit] if k else shift) + a * x[unit] + b * y[unit] + c * z[unit]
                    for unit in range(width * within):
                        means[unit] += out[unit]
                for unit in range(width * within):
                    means[unit] /= n_periods
                for period in range(n_periods * within):
                    out = _at(first + 8 * period * n_units)
                    for unit in range(width):
                        out[unit] -= means[unit]


@numba.njit(inline="always")
def _add_products(start: int, length: int, n_cells: int, products: Array) -> None:
    """Of rows that are `length` apart, on and below the diagonal. Four by four, their sums stay in registers."""
    for i in range(0, len(products), 4):
        for j in range(0, i + 1, 4):
            left, right = _at(start + 8 * i * length), _at(start + 8 * j * length)
            aw = ax = ay = az = bw = bx = by = bz = cw = cx = cy = cz = dw = dx = dy = dz = 0.0
            for cell in range(n_cells):
                a, b, c, d = left[cell], left[cell + length], left[cell + 2 * length], left[cell + 3 * length]
                w, x, y, z = right[cell], right[cell + length], right[cell + 2 * length], right[cell + 3 * length]
                aw, ax, ay, az = aw + a * w, ax + a * x, ay + a * y, az + a * z
                bw, bx, by, bz = bw + b * w, bx + b * x, by + b * y, bz + b * z
                cw, cx, cy, cz = cw + c * w, cx + c * x, cy + c * y, cz + c * z
                dw, dx, dy, dz = dw + d * w, dx + d * x, dy + d * y, dz + d * z
            for place, total in enumerate((aw, ax, ay, az, bw, bx, by, bz, cw, cx, cy, cz, dw, dx, dy, dz)):
                products[i + place // 4, j + place % 4] += total


@_compiled(_TABLE, _TABLE, _3D, _4D, _3D, fastmath={"reassoc", "contract"})
def _two_way(table: Array, lags: Array, unit_means: Array, period_means: Array, products: Array) -> None:
    """The last three start as zeros. `products` is padded to a multiple of four."""
    n_replications, count, n_pieces, n_periods = period_means.shape
    length, levels = PIECE_CELLS + 8, np.empty(count)
    room = np.zeros(products.shape[1] * length + 8)
    centred: Any = (np.int64(room.ctypes.data) + 63) // 64 * 64  # a load within one cache line is faster
    for replication in range(n_replications):
        for piece in range(n_pieces):
            start = piece * PIECE_UNITS
            width = min(PIECE_UNITS, unit_means.shape[2] - start)
            _lag(lags, start, width)
            first = np.int64(unit_means.ctypes.data) + replication * unit_means.strides[0] + 8 * start
            for series in range(count):
                means, levels[series] = _at(first + series * unit_means.strides[1]), 0.0
                for period in range(n_periods):
                    row, total = _row(table, series, replication, period, start), 0.0
                    for unit in range(width):
                        means[unit] += row[unit]
                    for unit in range(width):  # beside a store, the order of this sum could depend on the addresses
                        total += row[unit]
                    period_means[replication, series, piece, period] = total / width
                    levels[series] += total / width
                for unit in range(width):
                    means[unit] /= n_periods
            for early in range(0, n_periods, PIECE_CELLS // width):
                n_rows = min(PIECE_CELLS // width, n_periods - early)
                for series in range(count):
                    means = _at(first + series * unit_means.strides[1])
                    for place in range(n_rows):
                        row = _row(table, series, replication, early + place, start)
                        out = _at(centred + 8 * (series * length + place * width))
                        effect = period_means[replication, series, piece, early + place] - levels[series] / n_periods
                        for unit in range(width):
                            out[unit] = row[unit] - means[unit] - effect
                _add_products(centred, length, n_rows * width, products[replication])
    room[0] = 0.0  # only its address was used, and numba frees an array after its last mention
