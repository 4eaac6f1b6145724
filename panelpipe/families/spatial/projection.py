"""What is left of the observations after fixed effects are removed, split into parts of equal error variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelpipe.engine.passes.factors import stacked
from panelpipe.engine.passes.moments import Moments, pending_moments
from panelpipe.engine.passes.series import Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy, Pending

FIXED_EFFECTS = ("none", "unit", "time", "both")


@dataclass(frozen=True)
class Stratum:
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

    def rows(self, series: Sequence[Series]) -> Array:
        """All strata, one under another."""
        return np.concatenate(self.strata, axis=-2)[..., self._places(series)]

    def uncentred_norms(self, series: Sequence[Series]) -> Array:
        return self.norms[..., self._places(series)]

    @property
    def stratum_of_row(self) -> Array:
        return np.repeat(np.arange(len(self.strata)), [rows.shape[-2] for rows in self.strata])

    def _places(self, series: Sequence[Series]) -> list[int]:
        numbers = {recipe: number for number, recipe in enumerate(self.series)}
        return [numbers[recipe] for recipe in series]


class Projection(Protocol):
    """J, which removes the means of `n_groups` groups from each cross-section, and whatever is removed over time.

    With groups, every row of the weights sums to one and no link leaves its group, so that JW = JWJ.
    """

    @property
    def strata(self) -> tuple[Stratum, ...]: ...

    @property
    def n_groups(self) -> int: ...

    def pending(self, series: Sequence[Series]) -> Pending[Projected]:
        """One pass over the data."""

    def symmetric_product(self, first: Matrix, second: Matrix) -> float:
        """tr(JAJB) + tr(JA'JB)."""

    def group_vector(self) -> Lazy:
        """For every unit, one over the square root of its group's size."""


@dataclass(frozen=True)
class PanelProjection:
    """Pooled, or Lee and Yu's orthonormal transformation for unit effects, period effects or both."""

    engine: Engine
    unit_effects: bool = False
    period_effects: bool = False

    @property
    def n_groups(self) -> int:
        return int(self.period_effects)

    @property
    def copies(self) -> int:
        return self.engine.panel.n_periods - self.unit_effects

    @property
    def size(self) -> int:
        return self.copies * (self.engine.panel.n_units - self.period_effects)

    @property
    def pooled(self) -> bool:
        return not (self.unit_effects or self.period_effects)

    @property
    def in_words(self) -> str | None:
        kinds = ["unit"] * self.unit_effects + ["period"] * self.period_effects
        return f"the {' and '.join(kinds)} effects" if kinds else None

    @property
    def strata(self) -> tuple[Stratum, ...]:
        n_periods, n_units = self.engine.panel.n_periods, self.engine.panel.n_units
        if self.pooled and n_periods > 1:
            return Stratum(1, n_units, loading=n_periods), Stratum(n_periods - 1, n_units * (n_periods - 1))
        return (Stratum(self.copies, self.size),)

    def pending(self, series: Sequence[Series]) -> Pending[Projected]:
        found = pending_moments(self.engine, series)
        return Pending(found.lazy, lambda value: self.project(found.finish(value)))

    def project(self, found: Moments) -> Projected:
        # The level comes first and is never mixed with other rows, so an intercept removes it without rounding.
        between = [found.level] * self.pooled + [found.between_units] * (not self.unit_effects)
        within = found.interaction if self.period_effects else stacked([found.interaction, found.between_periods])
        if not self.pooled:
            return Projected(found.series, (stacked([*between, within]),), found.norms)
        return Projected(found.series, (np.concatenate(between, axis=-2), within)[: len(self.strata)], found.norms)

    def symmetric_product(self, first: Matrix, second: Matrix) -> float:
        return pair_sums(self.engine, first, second).symmetric_product(demeaned=self.period_effects)

    def group_vector(self) -> Lazy:
        return self.engine.graph.task(np.full, self.engine.panel.n_units, self.engine.panel.n_units**-0.5)
