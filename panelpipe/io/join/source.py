"""Data whose units, periods and variables are known, before it is joined to weights and put in order."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from panelpipe.io.store.writer import Levels, Receipt, Target, is_missing
from panelpipe.io.tables.table import find_column
from panelpipe.panel.arrays import Array
from panelpipe.panel.periods import Periods

MEMORY_CELLS = 24_000_000
"""Data with more cells than this, in the columns that are read, goes through a store."""


def fits_memory(n_rows: int, n_columns: int) -> bool:
    return n_rows * max(n_columns, 1) <= MEMORY_CELLS


class Cells:
    """The values of a source. `units` and `periods` are positions in the source, in the order that is wanted."""

    in_memory = True

    def arrays(self, units: Array, periods: Array) -> dict[str, Array]:
        """Each variable by (time, unit). Only for cells in memory."""
        raise NotImplementedError

    def write(self, target: Target, units: Array, periods: Array) -> list[Receipt]:
        arrays = self.arrays(units, periods)
        return [target.write(*tile, {name: values[tile] for name, values in arrays.items()}) for tile in target.tiles()]

    def count_missing(self) -> dict[str, int]:
        raise NotImplementedError

    def rows_of(self, units: Array, n_shown: int) -> tuple[Array, Array]:
        """Of a table: how many rows these units have in each period, and the same for each of the first few."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ArrayCells(Cells):
    values: dict[str, Array]

    def arrays(self, units: Array, periods: Array) -> dict[str, Array]:
        arrays = dict(self.values)
        for axis, chosen in enumerate((periods, units)):
            if arrays and not is_whole(chosen, next(iter(arrays.values())).shape[axis]):
                arrays = {name: values.take(chosen, axis) for name, values in arrays.items()}
        return arrays

    def count_missing(self) -> dict[str, int]:
        return {name: int(np.count_nonzero(is_missing(values))) for name, values in self.values.items()}


@dataclass(frozen=True)
class Names:
    """What the source calls the columns that were asked for."""

    unit: str | None
    time: str | None
    group: str | None
    asked: dict[str, str]
    """From the caller's spelling to the source's."""

    @classmethod
    def find(
        cls, keys: Iterable[str | None], asked: Collection[str] | None, columns: Collection[str], where: str
    ) -> "Names":
        """`keys` are the unit, time and group as the user spelt them. `asked` of None asks for every column."""
        unit, time, group = (None if key is None else find_column(key, columns, where) for key in keys)
        if asked is None:
            return cls(unit, time, group, {name: name for name in columns})
        return cls(unit, time, group, {name: find_column(name, columns, where) for name in asked})

    @property
    def variables(self) -> list[str]:
        return [name for name in dict.fromkeys(self.asked.values()) if name not in (self.unit, self.time, self.group)]


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    names: Names
    ids: Array
    """Distinct, in order of first appearance: integers or text."""
    periods: Periods
    levels: Levels
    cells: Cells
    groups: Array | None = None
    unit_rows: Array | None = None
    """How many rows each unit has in a table."""
    ordered: bool = False
    """Whether a matrix without ids may follow `ids` unasked."""
    first_seen: bool = True
    """False when `ids` no longer tell the positions that the units had in the user's file."""
    places: Callable[[list[str]], Any] | None = None
    """Gives what weights are built from, when that is the data itself. It takes the coordinates' columns."""
    notes: list[str] = field(default_factory=list)
    refused: Mapping[str, str] = field(default_factory=dict)
    """Columns that cannot be read, each with the reason."""


def is_whole(chosen: Array, length: int) -> bool:
    return len(chosen) == length and bool((chosen[1:] > chosen[:-1]).all())


def inverse(chosen: Array, length: int) -> Array:
    """For each of `length` positions, its place in `chosen`, or -1."""
    places = np.full(length, -1, np.intp)
    places[chosen] = np.arange(len(chosen))
    return places
