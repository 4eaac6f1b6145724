"""One pass over the panel: the within-unit cross products from which every estimate follows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import ByPeriod, Earlier, Lag, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.families.short.effects import EFFECTS, ERROR, LAG, SPACETIME, Terms, TimeMatrices
from panelpipe.models.projection import PanelProjection
from panelpipe.models.regression import LeastSquares
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix

SERIES_PER_SLOPE = 12
"""About how many arrays of a tile's size the dearest pass holds for each slope."""


@dataclass(frozen=True)
class Sample:
    regression: LeastSquares
    matrices: dict[int, Matrix]
    """By effect."""
    names: tuple[str, ...]
    """Of the slopes: any period dummies, then the regressors."""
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
    def read(cls, model: Specification) -> Self:
        panel, outcome, candidates = model.panel, model.outcome, list(model.regressors.values())
        labels = panel.periods[2:] if model.absorbed.periods else ()
        dummies = [ByPeriod(values) for values in np.eye(panel.n_periods)[2 : 2 + len(labels)]]
        engine = Engine(panel, n_series=SERIES_PER_SLOPE * (len(dummies) + len(candidates) + 3))
        matrices = {effect: model.matrix(EFFECTS[effect]) for effect in (LAG, SPACETIME, ERROR)}
        lags, keeps_constants = (
            [model.lag(effect) for effect in EFFECTS[:ERROR]],
            not model.sums(EFFECTS[ERROR]).uneven_rows,
        )

        def error_lag(column: Series) -> Series:
            """Written so that equal series have equal recipes, and are read once."""
            if isinstance(column, Earlier):
                return Earlier(error_lag(column.inner))
            return column if isinstance(column, ByPeriod) and keeps_constants else Lag(matrices[ERROR], column)

        def with_lags(columns: list[Series]) -> list[Series]:
            return [*columns, *map(error_lag, columns)]

        projection, given = PanelProjection(engine, model.absorbed), with_lags([*dummies, *candidates, *lags, outcome])
        regression = LeastSquares.read(replace(model, engine=engine), projection, given, EFFECTS[:ERROR])
        columns = with_lags([*dummies, *regression.columns, *lags, outcome])
        series = list(dict.fromkeys(columns))
        plain, lagged = np.split(np.array([series.index(column) for column in columns]), 2)

        # B3 moves the constant, so the period effects stay among the regressors.
        assert regression.projected.moments is not None
        within_units = replace(projection, absorbed=replace(model.absorbed, periods=False))
        factor = within_units.of_moments(regression.projected.moments.of(series)).rows(series)
        names = (*(f"period {label}" for label in labels), *regression.regressors)
        shape, factor = factor.shape[:-2], factor.reshape(-1, *factor.shape[-2:])
        return cls(regression, matrices, names, shape, series, factor, plain, lagged)

    @property
    def engine(self) -> Engine:
        return self.regression.model.engine

    @property
    def n_dummies(self) -> int:
        return self.n_slopes - len(self.regression.regressors)

    @property
    def n_units(self) -> int:
        return self.engine.panel.n_units

    @property
    def n_slopes(self) -> int:
        return len(self.names)

    @property
    def n_free(self) -> int:
        """N = n(T - 1), with a unit fewer when there are period effects."""
        return self.regression.projection.size

    @property
    def period_effects(self) -> bool:
        return self.regression.model.absorbed.periods

    @property
    def periods(self) -> TimeMatrices:
        return TimeMatrices.of(self.engine.panel.n_periods - 1)

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.periods, shared_weights=self.matrices[LAG] is self.matrices[SPACETIME])

    def shaped(self, values: Array) -> Array:
        """An array with the caller's replication axes in place of its first."""
        return values.reshape(self.shape + values.shape[1:])
