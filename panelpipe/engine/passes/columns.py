"""Facts about whole columns, which may have gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from panelpipe.engine.passes.factors import require_finite
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column
from panelpipe.panel.lags import with_lags


class Spread(NamedTuple):
    """Each array has an entry for each column."""

    means: Array
    deviations: Array
    shares_between_units: Array


@dataclass(frozen=True)
class ColumnPasses:
    engine: Engine

    def distinct(self, column: Column, most: int) -> Array:
        engine, some = self._for(column), partial(_some_distinct, most=most + 1)
        tiles = [tile for strip in engine.tiles([column], some) for tile in strip]
        values: Array = engine.compute(engine.graph.merged(tiles, some), label="Finding levels")[0]
        return values

    def mean_and_deviation(self, column: Column) -> tuple[float, float]:
        spread = ColumnPasses(self._for(column)).spread([column])
        return spread.means.item(), spread.deviations.item()

    def spread(self, columns: Sequence[Column]) -> Spread:
        """Two passes, so that a large mean costs no digits."""
        means = np.zeros(len(columns))
        for _ in range(2):
            blocks = self.engine.by_unit(columns, partial(_sums_about, means))
            counts, sums, squares, between = self.engine.total(blocks, label="Means").T
            means = means + sums / np.maximum(counts, 1)
        require_finite(squares)
        return Spread(means, np.sqrt(squares / np.maximum(counts - 1, 1)), between / np.where(squares, squares, np.nan))

    def _for(self, column: Column) -> Engine:
        return Engine(with_lags(self.engine.panel, [column.expression]))


def _some_distinct(parts: list[Array], most: int) -> Array:
    values = np.unique(np.concatenate([np.ravel(part) for part in parts]))
    return values[~np.isnan(values)][:most]


def _sums_about(means: Array, series: list[Array]) -> Array:
    rows = []
    for mean, values in zip(means, series, strict=True):
        counts, sums = (~np.isnan(values)).sum(axis=-2), np.nansum(values - mean, axis=-2)
        rows.append(
            [counts.sum(), sums.sum(), np.nansum((values - mean) ** 2), (sums**2 / np.maximum(counts, 1)).sum()]
        )
    return np.array(rows)
