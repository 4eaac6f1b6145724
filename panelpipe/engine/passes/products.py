"""Products of stacks of series, which are (..., series, period, unit) arrays.

BLAS has kernels for small matrices that are several times faster on so few rows, so long rows go to it in pieces.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks

SMALL_PRODUCT = 2**19
"""Multiplications in one call to BLAS."""
SHORTEST_PIECE = 256
CACHE_VALUES = 2**17


class Operands(NamedTuple):
    """What a loop receives that takes several series in one trip."""

    series: Sequence[Any]
    """(..., period, unit) arrays or pending lags, whose shapes broadcast."""
    compiled: bool

    def broadcast(self, *lead: int) -> list[Any]:
        """The series in one shape, which has at least these leading axes."""
        shape = np.broadcast_shapes((*lead, 1, 1), *{values.shape for values in self.series})
        return [values if values.shape == shape else np.broadcast_to(values, shape) for values in self.series]


def stack(parts: list[Array]) -> Array:
    """Joins stacks, whose other axes broadcast."""
    if len(shapes := {(*part.shape[:-3], 1, *part.shape[-2:]) for part in parts}) > 1:
        *lead, _, n_periods, n_units = np.broadcast_shapes(*shapes)
        parts = [np.broadcast_to(part, (*lead, part.shape[-3], n_periods, n_units)) for part in parts]
    shape = (*parts[0].shape[:-3], sum(part.shape[-3] for part in parts), *parts[0].shape[-2:])
    return np.concatenate(parts, axis=-3, out=np.empty(shape))


def stacked_series(*series: Array) -> Array:
    return stack([values[..., None, :, :] for values in series])


def flat(values: Array) -> Array:
    """(..., series, cell)"""
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])


def taken(values: Array, units: Array) -> Array:
    """Some units' values. NumPy's `take` is the faster, but first copies all of an array that is a view."""
    return values.take(units, axis=-1) if values.flags.c_contiguous else np.ascontiguousarray(values[..., units])


def mixed(combinations: Array, values: Array, out: Array | None = None) -> Array:
    """(..., new series, series) combinations of a stack."""
    rows, size = flat(values), _piece(*combinations.shape[-2:])
    if out is None:
        lead = np.broadcast_shapes(combinations.shape[:-2], rows.shape[:-2])
        out = np.empty((*lead, combinations.shape[-2], *values.shape[-2:]))
    result = flat(out)
    if rows.shape[-1] > size:
        (pieces, rows), (into, result) = _pieces(rows, size), _pieces(result, size)
        np.matmul(combinations[..., None, :, :], pieces, out=into)
    np.matmul(combinations, rows, out=result)
    return out


def combined(operands: Operands, combinations: Array, within: bool = False, by_period: Array | None = None) -> Array:
    """A stack of (..., new series, series) combinations of separate series.

    It takes off the (..., new series, period) values `by_period`, and then with `within` each unit's mean.
    """
    series = operands.broadcast(*combinations.shape[:-2])
    shape, shifts = series[0].shape, np.zeros((1, 1)) if by_period is None else by_period
    if varying := [place for place, one in enumerate(series) if not isinstance(one, np.ndarray) or one.strides[-1]]:
        for place in sorted(set(range(len(series))) - set(varying)):  # the same for all units
            shifts = shifts - combinations[..., place, None] * series[place][..., None, :, 0]
        series, combinations = [series[place] for place in varying], combinations[..., varying]
    result = np.empty((*shape[:-2], combinations.shape[-2], *shape[-2:]))
    combinations = np.broadcast_to(combinations, (*result.shape[:-2], len(series)))
    shifted, shifts = shifts.any(), np.broadcast_to(shifts, result.shape[:-1])
    if operands.compiled:
        from panelpipe.engine.passes.compiled import combine

        combine(series, combinations, shifts, within, result)
        return result
    for some in replications(shape, len(series)):
        part = mixed(combinations[some], stacked_series(*(values[some] for values in series)), out=result[some])
        if within:
            less_means(part, np.ones(shape[-2]) @ part / shape[-2], shifts[some])
        elif shifted:
            part -= shifts[some][..., None]
    return result


def less_means(values: Array, unit_means: Array, period_values: Array) -> None:
    """Takes the unit means off a stack, and the periods' values less their own mean.

    Their sum is a product of two columns and two rows, which BLAS forms faster than broadcasting does.
    """
    left, right = np.ones((*period_values.shape, 2)), np.ones((*unit_means.shape[:-1], 2, unit_means.shape[-1]))
    left[..., 1], right[..., 0, :] = period_values - period_values.mean(axis=-1, keepdims=True), unit_means
    values -= left @ right


def cross(first: Array, second: Array) -> Array:
    """first @ second.mT, of (..., series, cell) arrays."""
    size = _piece(first.shape[-2], second.shape[-2])
    if first.shape[-1] <= size:
        return np.asarray(first @ second.mT)
    (left, left_rest), (right, right_rest) = _pieces(first, size), _pieces(second, size)
    return np.asarray((left @ right.mT).sum(axis=-3) + left_rest @ right_rest.mT)


def replications(shape: tuple[int, ...], n_series: int) -> list[slice]:
    """Runs of replications for which some series of this shape fit in the processor's cache. One sample is one run."""
    if len(shape) < 3:
        return [slice(None)]
    return blocks(shape[0], max(CACHE_VALUES // (n_series * math.prod(shape[1:])), 1))


def _piece(n_rows: int, n_others: int) -> int:
    """Many rows gain nothing from pieces."""
    size = SMALL_PRODUCT // max(n_rows * n_others, 1)
    return min(size, 4096) if size >= SHORTEST_PIECE else 2**62


def _pieces(rows: Array, size: int) -> tuple[Array, Array]:
    """Views: (..., piece, series, cell), and the cells that are left over."""
    count = rows.shape[-1] // size
    return rows[..., : count * size].reshape(*rows.shape[:-1], count, size).swapaxes(-2, -3), rows[..., count * size :]
