"""One pass over the panel: the within-unit cross products from which every estimate follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from panelpipe.engine.passes.factors import stacked
from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import ByPeriod, Earlier, Lag, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.model import Model, screen
from panelpipe.families.own_lags import refuse_own_lags
from panelpipe.families.short.effects import EFFECTS, ERROR, LAG, SPACETIME, Periods, Terms
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix

SERIES_PER_SLOPE = 12
"""About how many arrays of a tile's size the dearest pass holds for each slope."""


@dataclass(frozen=True)
class Sample:
    engine: Engine
    matrices: dict[int, Matrix]
    """By effect."""
    names: tuple[str, ...]
    """Of the slopes: any period dummies, then the regressors."""
    n_dummies: int
    notes: list[str]
    shape: tuple[int, ...]
    """The caller's replication axes."""
    series: list[Series]
    factor: Array
    """(replication, row, series), with the cross products of the series after unit means are removed."""
    plain: Array
    """The places among the series of the columns: the slopes' regressors, y(t-1), W1 y(t), W2 y(t-1) and y(t)."""
    lagged: Array
    """The places of W3 times each column."""

    @classmethod
    def read(cls, model: Model, matrices: dict[int, Matrix], period_effects: bool) -> Self:
        panel, outcome, candidates = model.panel, model.design.response, model.design.regressors
        dummies = [ByPeriod(values) for values in np.eye(panel.n_periods)[2:] if period_effects]
        engine = Engine(panel, n_series=SERIES_PER_SLOPE * (len(dummies) + len(candidates) + 3))
        lags: list[Series] = [Earlier(outcome), Lag(matrices[LAG], outcome), Earlier(Lag(matrices[SPACETIME], outcome))]
        keeps_constants = not pair_sums(engine, matrices[ERROR], matrices[ERROR]).uneven_rows

        def error_lag(column: Series) -> Series:
            """Written so that equal series have equal recipes, and are read once."""
            if isinstance(column, Earlier):
                return Earlier(error_lag(column.inner))
            return column if isinstance(column, ByPeriod) and keeps_constants else Lag(matrices[ERROR], column)

        def with_lags(columns: list[Series]) -> list[Series]:
            return [*columns, *map(error_lag, columns)]

        found = moments(engine, with_lags([*dummies, *candidates, *lags, outcome]), first_period=1)

        def rows(series: list[Series]) -> Array:
            some = found.of(series)
            return np.concatenate([some.interaction, *[some.between_periods] * (not period_effects)], axis=-2)

        regression: list[Series] = [*candidates, outcome]
        effects = "the unit and period effects" if period_effects else "the unit effects"
        n_free = (panel.n_units - period_effects) * (panel.n_periods - 2)
        regressors, notes = screen(candidates, rows(regression), found.of(regression).norms, n_free, effects)
        refuse_own_lags(model, [(c.name, c) for c in regressors], dict(zip(EFFECTS, lags, strict=False)), rows)

        columns = with_lags([*dummies, *regressors, *lags, outcome])
        series = list(dict.fromkeys(columns))
        kept = found.of(series)
        factor = stacked([kept.interaction, kept.between_periods])
        plain, lagged = np.split(np.array([series.index(column) for column in columns]), 2)
        names = [f"period {label}" for label in panel.periods[2:] if period_effects] + [c.name for c in regressors]
        shape, factor = factor.shape[:-2], factor.reshape(-1, *factor.shape[-2:])
        return cls(engine, matrices, tuple(names), len(dummies), notes, shape, series, factor, plain, lagged)

    @property
    def n_units(self) -> int:
        return self.engine.panel.n_units

    @property
    def n_slopes(self) -> int:
        return len(self.names)

    @property
    def n_free(self) -> int:
        """N = n(T - 1), with a unit fewer when there are period effects."""
        return (self.n_units - self.period_effects) * (self.periods.count - 1)

    @property
    def period_effects(self) -> bool:
        return self.n_dummies > 0

    @property
    def periods(self) -> Periods:
        return Periods.of(self.engine.panel.n_periods - 1)

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.periods, shared_weights=self.matrices[LAG] is self.matrices[SPACETIME])

    def shaped(self, values: Array) -> Array:
        """An array with the caller's replication axes in place of its first."""
        return values.reshape(self.shape + values.shape[1:])
