"""Answers a formula's questions about whole columns, with one pass each."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column


@dataclass(frozen=True)
class ColumnPasses:
    engine: Engine

    def distinct(self, column: Column, most: int) -> Array:
        some = partial(_some_distinct, most=most + 1)
        tiles = [tile for strip in self.engine.tiles([column], some) for tile in strip]
        values: Array = self.engine.compute(self.engine.graph.merged(tiles, some), label="Finding levels")[0]
        return values

    def mean_and_deviation(self, column: Column) -> tuple[float, float]:
        summary = moments(self.engine, [column])
        squares = sum((part**2).sum() for part in (summary.interaction, summary.between_units, summary.between_periods))
        return summary.mean.item(), float(np.sqrt(squares / max(summary.n_units * summary.n_periods - 1, 1)))


def _some_distinct(parts: list[Array], most: int) -> Array:
    return np.unique(np.concatenate([np.ravel(part) for part in parts]))[:most]
