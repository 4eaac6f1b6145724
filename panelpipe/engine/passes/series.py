"""Recipes for (time, unit) series: columns of the design, and lags and combinations of them.

A recipe holds no data. Equal recipes within one pass over the panel are evaluated once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Lag:
    """The spatial lag of a series in each period."""

    matrix: Matrix
    inner: "Series"


@dataclass(frozen=True)
class Reach:
    """A series on a block's units and on their neighbours. A kernel receives it as a `Neighbourhood`."""

    matrix: Matrix
    inner: "Series"


@dataclass(frozen=True)
class Earlier:
    """The series one period before. A pass that uses it must not start at the first period."""

    inner: "Series"


@dataclass(frozen=True, eq=False)
class Combination:
    parts: tuple["Series", ...]
    coefficients: Array
    """(..., part)"""


@dataclass(frozen=True, eq=False)
class ByPeriod:
    """The same value for all units."""

    values: Array
    """(..., period), for the last periods of the panel: at least those that the pass reads."""


@dataclass(frozen=True, eq=False)
class Field:
    """A series that earlier tasks made."""

    blocks: Sequence[Lazy]
    """For each unit block, (..., period, unit) for the panel's last periods; one period stands for all."""


@dataclass(frozen=True, eq=False)
class ByUnit:
    """A function of some series on a block of units with all their periods, so its pass needs `Engine.whole_units`.

    If it gives a (..., period, unit) array, that can be lagged in space.
    """

    function: Callable[..., Any]
    parts: tuple["Series", ...]


@dataclass(frozen=True)
class Several:
    """Some series for a loop that takes them in one trip. A kernel or a function by unit receives `Operands`."""

    parts: tuple["Series", ...]


Series: TypeAlias = Column | Lag | Reach | Earlier | Combination | ByPeriod | Field | ByUnit | Several


def by_unit(function: Callable[..., Any], *parts: Series) -> ByUnit:
    return ByUnit(function, parts)


def combine(parts: Sequence[Series], coefficients: Array) -> Combination:
    return Combination(tuple(parts), np.asarray(coefficients, dtype=np.float64))


def minus(first: Series, parts: Sequence[Series], coefficients: Array) -> Combination:
    """first - Σ coefficient × part, with coefficients shaped (..., part)."""
    one = np.ones((*coefficients.shape[:-1], 1))
    return combine([first, *parts], np.concatenate([one, -coefficients], axis=-1))


def on_common_parts(combinations: Sequence[Combination]) -> tuple[list[Series], Array]:
    """The distinct parts of some combinations, and their (..., combination, part) coefficients."""
    parts = list(dict.fromkeys(part for one in combinations for part in one.parts))
    rows = [one.coefficients @ np.eye(len(parts))[list(map(parts.index, one.parts))] for one in combinations]
    return parts, np.stack(np.broadcast_arrays(*rows), axis=-2)


def filtered(matrix: Matrix, coefficient: Array, series: Series) -> Series:
    """(I - coefficient × matrix) series."""
    return minus(series, [Lag(matrix, series)], np.asarray(coefficient)[..., None]) if np.any(coefficient) else series
