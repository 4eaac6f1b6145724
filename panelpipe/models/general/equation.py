"""The series that one model needs: its columns, their initial values, and the instruments that are plain series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import ByPeriod, Earlier, Lag, Series, minus
from panelpipe.inference.hypotheses import (
    SPACETIME_LAG,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    TIME_LAG,
)
from panelpipe.models.specification import Regressors, Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT

LAGS = (SPATIAL_LAG, TIME_LAG, SPACETIME_LAG)
SEARCHED = (*LAGS, SPATIAL_ERROR)
"""The effects that have one coefficient and are no slopes, in the order of every vector here."""


@dataclass(frozen=True)
class Equation:
    model: Specification
    estimated: tuple[str, ...]
    added: Mapping[str, Regressors]
    """The regressors that `contextual` and `lagged_regressors` stand for."""
    n_factors: int = 0
    trends: Mapping[Series, Series] = field(default_factory=dict)
    """Taken off a series before M lags it."""

    @property
    def searched(self) -> list[str]:
        return [effect for effect in SEARCHED if effect in self.estimated]

    @property
    def lags(self) -> list[str]:
        return [effect for effect in LAGS if effect in self.estimated]

    @property
    def filtered(self) -> bool:
        return SPATIAL_ERROR in self.estimated

    @property
    def regressors(self) -> Regressors:
        added = (self.added[effect] for effect in self.added if effect in self.estimated)
        return {**self.model.regressors, **{name: terms[name] for terms in added for name in terms}}

    @property
    def plain(self) -> list[Series]:
        """The outcome, its lags and the regressors."""
        return [self.model.outcome, *map(self.model.lag, self.lags), *self.regressors.values()]

    @property
    def initial(self) -> list[Series]:
        """Series that begin with the outcome's and the lags' values in the initial period, as if it had no past."""
        own = self.plain[: 1 + len(self.lags)]
        return self.with_error_lags([series if isinstance(series, Earlier) else Earlier(series) for series in own])

    @property
    def from_initial(self) -> bool:
        """Whether a unit's instruments measure y from its initial value."""
        return bool(self.model.absorbed.first_period and self.model.absorbed.units)

    @property
    def demeans(self) -> bool:
        """Whether each period's residuals sum to zero."""
        model = self.model
        return model.absorbed.periods or (model.panel.n_periods == 1 and INTERCEPT in model.regressors.values())

    def plain_instruments(self, effect: str) -> list[Series]:
        """Empty where the instrument must be built. Without a unit's own effects, the past is independent of v."""
        if effect in (TIME_LAG, SPACETIME_LAG) and not (self.model.absorbed.units or self.n_factors):
            return [self.model.lag(effect)]
        return list(self.added.get(effect, {}).values())

    def with_error_lags(self, series: Sequence[Series]) -> list[Series]:
        return [*series, *(self._error_lag(one) for one in series if self.filtered)]

    def detrended(self) -> Self:
        """Where rows of M do not sum to one, M would turn period effects into something that nothing absorbs."""
        model = self.model
        if not (self.filtered and model.absorbed.periods and model.sums(SPATIAL_ERROR).uneven_rows):
            return self
        added = (series for terms in self.added.values() for series in terms.values())
        series = list(dict.fromkeys(map(_current, (model.outcome, *map(model.lag, LAGS), *self.plain, *added))))
        blocks = model.engine.whole_units(2 * len(series)).by_unit(series, partial(_trend_sums, model.absorbed.units))
        sums = model.engine.total(blocks, label="Period effects")
        means = (total / np.maximum(count, 1) for total, count in sums)
        trends = (ByPeriod(np.cumsum(mean, axis=-1) if model.absorbed.units else mean) for mean in means)
        return replace(self, trends=dict(zip(series, trends, strict=True)))

    def _error_lag(self, series: Series) -> Series:
        if isinstance(series, Earlier):
            return Earlier(self._error_lag(series.inner))
        inner = minus(series, [self.trends[series]], np.ones(1)) if self.trends else series
        return Lag(self.model.matrix(SPATIAL_ERROR), inner)


def _current(series: Series) -> Series:
    return series.inner if isinstance(series, Earlier) else series


def _trend_sums(changes: bool, series: list[Array]) -> tuple[tuple[Array, Array], ...]:
    """Means of changes do not depend on which units have gaps, however their levels differ."""
    parts = (np.diff(values, axis=-2, prepend=np.nan) if changes else values for values in series)
    return tuple((np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1)) for values in parts)
