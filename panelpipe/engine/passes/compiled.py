"""Compiled loops for large panels. Import this inside the function that needs it: numba is slow to load.

Values are (row, unit), where a row is one period of one series. Four rows share each look at a link.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target

from panelpipe.panel.arrays import Array
from panelpipe.runtime.hashing import json_hash

_INDEX, _FLAGS, _NUMBERS = (types.Array(kind, 1, "C", readonly=True) for kind in (types.u4, types.b1, types.f8))
_VALUES, _VECTOR, _MATRIX = types.Array(types.f8, 2, "A", readonly=True), types.f8[::1], types.f8[:, ::1]


def _compiled(*arguments: Any, **options: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compiling takes seconds, so the result is kept on disk if it can be.

    Processes that fill numba's cache at once may swap the entries of one function. So each has a single signature,
    calls no other, and is named after the processor: whoever writes its entry writes the same.
    """

    def compile_(function: Callable[..., None]) -> Any:
        try:
            function.__qualname__ += json_hash(cpu_target.target_context.codegen().magic_tuple())[:12]
            return numba.njit([arguments], nogil=True, cache=True, **options)(function)
        except Exception:  # no folder can be written, or what is in it cannot be read
            return numba.njit([arguments], nogil=True, **options)(function)

    return compile_


@_compiled(_INDEX, _INDEX, _NUMBERS, _FLAGS, _INDEX, _VALUES, _VALUES, _MATRIX, fastmath={"contract"})
def lag(
    indptr: Array, indices: Array, weights: Array, on_border: Array, units: Array, own: Array, halo: Array, out: Array
) -> None:
    """Some units' rows of a sparse matrix, applied to values whose columns are those of `own` and then of `halo`."""
    last, n_own = len(own) - 1, np.uint32(own.shape[1])
    for start in range(0, len(own), 4):
        a, b, c, d = start, min(start + 1, last), min(start + 2, last), min(start + 3, last)
        for place in range(len(units)):
            first = second = third = fourth = 0.0
            entries = range(np.uint64(indptr[units[place]]), np.uint64(indptr[units[place] + 1]))
            if on_border[units[place]]:  # choosing between the arrays on every link would double the time
                for entry in entries:
                    weight, column = weights[entry], indices[entry]
                    inside = column < n_own
                    first += weight * (own[a, column] if inside else halo[a, column - n_own])
                    second += weight * (own[b, column] if inside else halo[b, column - n_own])
                    third += weight * (own[c, column] if inside else halo[c, column - n_own])
                    fourth += weight * (own[d, column] if inside else halo[d, column - n_own])
            else:
                for entry in entries:
                    weight, column = weights[entry], indices[entry]
                    first += weight * own[a, column]
                    second += weight * own[b, column]
                    third += weight * own[c, column]
                    fourth += weight * own[d, column]
            out[a, place], out[b, place], out[c, place], out[d, place] = first, second, third, fourth


@_compiled(_INDEX, _INDEX, _VALUES, _VALUES, _VECTOR)
def add_link_products(indptr: Array, indices: Array, source: Array, target: Array, products: Array) -> None:
    """On each link from i to j, the sum over the rows of source[row, i] × target[row, j]."""
    last = len(source) - 1
    for start in range(0, len(source), 4):
        a, b, c, d = start, min(start + 1, last), min(start + 2, last), min(start + 3, last)
        for unit in range(len(indptr) - 1):
            first, second = source[a, unit], source[b, unit] * (b > a)
            third, fourth = source[c, unit] * (c > b), source[d, unit] * (d > c)
            for entry in range(np.uint64(indptr[unit]), np.uint64(indptr[unit + 1])):
                column = indices[entry]
                early = first * target[a, column] + second * target[b, column]
                products[entry] += early + (third * target[c, column] + fourth * target[d, column])


@_compiled(_VALUES, _MATRIX, _VECTOR, _VECTOR, fastmath={"reassoc"})
def centre(values: Array, centred: Array, unit_means: Array, period_means: Array) -> None:
    """Fills the last three: the values less their unit means and period effects, and both kinds of mean."""
    n_periods, n_units = values.shape
    level = 0.0
    for unit in range(n_units):
        unit_means[unit] = 0.0
    for period in range(n_periods):
        row, total = np.ascontiguousarray(values[period]), 0.0
        for unit in range(n_units):
            unit_means[unit] += row[unit]
            total += row[unit]
        period_means[period] = total / n_units
        level += period_means[period]
    for unit in range(n_units):
        unit_means[unit] /= n_periods
    for period in range(n_periods):
        row, effect = np.ascontiguousarray(values[period]), period_means[period] - level / n_periods
        for unit in range(n_units):
            centred[period, unit] = row[unit] - unit_means[unit] - effect


@_compiled(_NUMBERS, _VALUES, _VALUES, _VALUES, types.b1, _MATRIX)
def add_three(weights: Array, first: Array, second: Array, third: Array, started: bool, total: Array) -> None:
    """Sets the total to a combination of three arrays, or adds that to it."""
    a, b, c = weights[0], weights[1], weights[2]
    for row in range(total.shape[0]):
        x, y, z = np.ascontiguousarray(first[row]), np.ascontiguousarray(second[row]), np.ascontiguousarray(third[row])
        for unit in range(total.shape[1]):
            total[row, unit] = (total[row, unit] if started else 0.0) + a * x[unit] + b * y[unit] + c * z[unit]
