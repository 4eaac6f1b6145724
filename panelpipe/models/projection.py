"""The only code that removes fixed effects. It owns the degrees of freedom that they take, and their traces.

J is the projection of one cross-section: off its mean with period effects, or off each group's with group effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any, cast

import numpy as np

from panelpipe.engine.passes.evaluation import Kernel
from panelpipe.engine.passes.factors import stacked
from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.moments import Moments, moments
from panelpipe.engine.passes.products import combined
from panelpipe.engine.passes.requests import Request, lazily
from panelpipe.engine.passes.series import ByPeriod, Combination, Series, Several, minus, on_common_parts
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.models.absorbed import Absorbed
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy, Pending


@dataclass(frozen=True)
class Stratum:
    """A part of what the projection leaves, in which all errors have one variance."""

    copies: int
    """How many independent cross-sections it amounts to."""
    size: int
    loading: int = 0
    """Its error variance is the innovation variance plus this many times the variance of the random effects."""


@dataclass(frozen=True)
class Projected:
    """Some series after the projection."""

    series: tuple[Series, ...]
    strata: tuple[Array, ...]
    """A (..., row, series) factor for each stratum."""
    norms: Array
    """The series' lengths before the projection."""
    moments: Moments | None = None
    """What it was made from, unless groups were removed."""

    def rows(self, series: Sequence[Series]) -> Array:
        """All strata, one under another."""
        return (np.concatenate(self.strata, axis=-2) if len(self.strata) > 1 else self.strata[0])[
            ..., self._places(series)
        ]

    def uncentred_norms(self, series: Sequence[Series]) -> Array:
        return self.norms[..., self._places(series)]

    @property
    def stratum_of_row(self) -> Array:
        return np.repeat(np.arange(len(self.strata)), [rows.shape[-2] for rows in self.strata])

    def _places(self, series: Sequence[Series]) -> list[int]:
        numbers = {recipe: number for number, recipe in enumerate(self.series)}
        return [numbers[recipe] for recipe in series]


@dataclass(frozen=True)
class Projection(ABC):
    engine: Engine
    absorbed: Absorbed

    @property
    def n_periods(self) -> int:
        """Those after any initial ones."""
        return self.engine.panel.n_periods - self.absorbed.first_period

    @property
    def copies(self) -> int:
        """How many independent cross-sections are left."""
        return self.n_periods - self.absorbed.units

    @property
    def size(self) -> int:
        """How many observations are left."""
        return self.copies * self.rank

    @property
    def strata(self) -> tuple[Stratum, ...]:
        return (Stratum(self.copies, self.size),)

    @property
    @abstractmethod
    def rank(self) -> int:
        """tr J"""

    @property
    @abstractmethod
    def n_informative(self) -> int:
        """The units of which J leaves anything."""

    @property
    @abstractmethod
    def n_groups(self) -> int:
        """How many means J removes. Where rows of the weights sum to one, each takes a unit eigenvalue with it."""

    @abstractmethod
    def pending(self, series: Sequence[Series]) -> Pending[Projected]:
        """One pass over the data."""

    @abstractmethod
    def remainder(self, projected: Projected, outcome: Series, regressors: list[Series], slopes: Array) -> Series:
        """J (outcome - regressors × slopes). Its unit means remain, until `by_unit` reads it."""

    @abstractmethod
    def symmetric_product(self, first: Matrix, second: Matrix) -> float:
        """tr(JAJB) + tr(JA'JB)."""

    @abstractmethod
    def group_vector(self) -> Lazy:
        """For every unit, one over the square root of its group's size."""

    def project(self, series: Sequence[Series]) -> Projected:
        pending = self.pending(series)
        return pending.finish(*self.engine.compute(pending.lazy, label="Cross products"))

    def by_unit(self, series: Sequence[Series], kernel: Kernel, merge: Kernel | None = None) -> list[Lazy]:
        """A kernel's result on each block of units, with the unit effects taken off the series."""
        return self.engine.by_unit(*self.reading(series, kernel), self.absorbed.first_period, merge)

    def reading(self, series: Sequence[Series], kernel: Kernel) -> tuple[Sequence[Series], Kernel]:
        """What to give a pass, so that a kernel gets the series with their unit effects taken off.

        The combinations that come first are formed in one trip through their parts, if a tile has all the periods.
        """
        first = cast(list[Combination], list(takewhile(lambda one: isinstance(one, Combination), series)))
        if not first or not self.engine.has_all_periods(series, self.absorbed.first_period):
            return series, partial(_within_units, None, self.absorbed.units, kernel)
        parts, coefficients = on_common_parts(first)
        wanted = [Several(tuple(parts)), *series[len(first) :]]
        return wanted, partial(_within_units, coefficients, self.absorbed.units, kernel)


@dataclass(frozen=True)
class PanelProjection(Projection):
    """Pooled, or Lee and Yu's orthonormal transformation for unit effects, period effects or both."""

    @property
    def rank(self) -> int:
        return self.n_informative - self.n_groups

    @property
    def n_informative(self) -> int:
        return self.engine.panel.n_units

    @property
    def n_groups(self) -> int:
        return int(self.absorbed.periods)

    @property
    def strata(self) -> tuple[Stratum, ...]:
        if self.absorbed.in_words or self.copies == 1:
            return super().strata
        return Stratum(1, self.rank, loading=self.copies), Stratum(self.copies - 1, self.size - self.rank)

    def pending(self, series: Sequence[Series]) -> Pending[Projected]:
        request = self.request(series)
        return Pending(lazily(self.engine, request, self.absorbed.first_period), request.finish)

    def request(self, series: Sequence[Series]) -> Request[Projected]:
        return moments(self.engine, series, self.absorbed.first_period).then(self.of_moments)

    def implied(self, projected: Projected, series: Sequence[Series]) -> Projected | None:
        """Without a pass, if the series follow from those of an earlier one."""
        assert projected.moments is not None
        found = projected.moments.implying(
            series, lambda matrix: not pair_sums(self.engine, matrix, matrix).uneven_rows
        )
        return None if found is None else self.of_moments(found)

    def of_moments(self, moments: Moments) -> Projected:
        strata = [moments.interaction]
        if not self.absorbed.periods:
            strata = [stacked([moments.interaction, moments.between_periods])]
        if not self.absorbed.in_words:
            # The level comes first and is never mixed with other rows, so an intercept removes it without rounding.
            strata = [np.concatenate([moments.level, moments.between_units], axis=-2), *strata][: len(self.strata)]
        elif not self.absorbed.units:
            strata = [stacked([moments.between_units, *strata])]
        return Projected(moments.series, tuple(strata), moments.norms, moments)

    def remainder(self, projected: Projected, outcome: Series, regressors: list[Series], slopes: Array) -> Series:
        if not self.absorbed.periods:
            return minus(outcome, regressors, slopes)
        means = ByPeriod(self.period_means(projected, outcome, regressors, slopes))
        return minus(outcome, [*regressors, means], np.concatenate([slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1))

    def period_means(self, projected: Projected, outcome: Series, regressors: list[Series], slopes: Array) -> Array:
        """Those of outcome - regressors × slopes."""
        assert projected.moments is not None
        own, explained = (projected.moments.of(series).period_means for series in ([outcome], regressors))
        return np.asarray((own - explained @ slopes[..., None])[..., 0])

    def trace(self, matrix: Matrix) -> float:
        """tr(JA)"""
        return pair_sums(self.engine, matrix, matrix).trace(demeaned=self.absorbed.periods)

    def symmetric_product(self, first: Matrix, second: Matrix) -> float:
        return pair_sums(self.engine, first, second).symmetric_product(demeaned=self.absorbed.periods)

    def group_vector(self) -> Lazy:
        return self.engine.graph.task(np.full, self.n_informative, self.n_informative**-0.5)


def within_basis(n_periods: int) -> tuple[Array, Array]:
    """Orthonormal rows that span what unit effects leave, and the triangle that takes them to first differences."""
    differences = np.diff(np.eye(n_periods), axis=0)
    triangle = np.linalg.cholesky(differences @ differences.T)
    return np.linalg.solve(triangle, differences), triangle


def _within_units(coefficients: Array | None, within: bool, kernel: Kernel, series: list[Any]) -> Any:
    def demeaned(values: Any) -> Any:
        if isinstance(values, Neighbourhood):
            return replace(values, values=demeaned(values.values))
        return values - np.ones((1, values.shape[-2])) @ values / values.shape[-2]

    first = [] if coefficients is None else list(np.moveaxis(combined(series[0], coefficients, within), -3, 0))
    rest = series[coefficients is not None :]
    return kernel([*first, *(map(demeaned, rest) if within else rest)])
