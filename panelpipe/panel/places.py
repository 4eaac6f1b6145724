"""Where the units are, for maps. No statistic depends on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.panel.arrays import Array, Grid, MemoryGrid


@dataclass(frozen=True, eq=False)
class Places:
    """A point for each unit. Each coordinate is a grid of one row, in memory or in a store."""

    x: Grid
    y: Grid
    in_degrees: bool
    """Whether they are longitude and latitude."""

    @classmethod
    def of(cls, points: Array, in_degrees: bool) -> Self:
        return cls(MemoryGrid(points[None, :, 0]), MemoryGrid(points[None, :, 1]), in_degrees)

    def cut(self, units: slice) -> Self:
        x, y = (axis.cut(slice(0, 1), units) for axis in (self.x, self.y))
        return type(self)(x, y, self.in_degrees)

    def read(self) -> Array:
        """(unit, 2)"""
        return np.column_stack([self.x.read()[0], self.y.read()[0]])

    def take(self, units: Array) -> Self:
        return self.of(self.read()[units], self.in_degrees)

    def moved(self, positions: Array, n_units: int) -> Self:
        """Among `n_units`, unit i gets positions[i], or is dropped if that is -1. Units left over are at NaN."""
        points = np.full((n_units + 1, 2), np.nan)
        points[positions] = self.read()
        return self.of(points[:-1], self.in_degrees)
