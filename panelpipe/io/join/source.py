"""Data whose units, periods and variables are known, before it is joined to weights and put in order."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from panelpipe.errors import InputError, Unreachable
from panelpipe.io.join.cells import Cells
from panelpipe.io.store.reader import Store
from panelpipe.io.store.writer import Levels
from panelpipe.io.tables.table import find_column
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids
from panelpipe.panel.periods import Periods

MEMORY_CELLS = 24_000_000
"""Data with more cells than this, in the columns that are read, goes through a store."""


def fits_memory(n_rows: int, n_columns: int) -> bool:
    return n_rows * max(n_columns, 1) <= MEMORY_CELLS


@dataclass(frozen=True)
class ColumnNames:
    """What the source calls the columns that were asked for."""

    unit: str | None
    time: str | None
    group: str | None
    asked: dict[str, str]
    """From the caller's spelling to the source's."""

    @classmethod
    def find(
        cls, keys: Iterable[str | None], asked: Collection[str] | None, columns: Collection[str], where: str
    ) -> Self:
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
    names: ColumnNames
    ids: Array
    """Distinct, in order of first appearance: integers or text."""
    periods: Periods
    levels: Levels
    cells: Cells
    locations: Callable[[list[str]], Any]
    """Gives what weights are built from, when that is the data itself. It takes the coordinates' columns."""
    groups: Array | None = None
    unit_rows: Array | None = None
    """How many rows each unit has in a table."""
    ordered: bool = False
    """Whether a matrix without ids may follow `ids` unasked."""
    order_doubt: str | None = None
    """Why the order of `ids` may not be the one that weights by position mean, and the remedy."""
    id_labels: Array | None = None
    """The value labels of `ids`, by which weights may know the units."""
    notes: list[str] = field(default_factory=list)
    refused: Mapping[str, str] = field(default_factory=dict)
    """Columns that cannot be read, each with the reason."""
    provenance: dict[str, Any] = field(default_factory=dict)
    store: Store | None = None
    """The store that the data is in, whose weights and settings hold unless others are given."""

    def repeated_row(self, period: int, unit: int) -> InputError:
        repeated = f"Unit {str(self.ids[unit])!r} has more than one row"
        if self.names.time is None:
            return InputError(
                f"{repeated}. If the data is a panel, name its period column with --time; "
                "otherwise remove the repeated rows."
            )
        return InputError(
            f"{repeated} for period {self.periods.labels[period]}: a repeated ({self.names.unit}, {self.names.time}). "
            "Keep one row for each, or check --unit and --time."
        )


def readable(names: Iterable[str], read: Callable[[str], Any], refused: dict[str, str] | None) -> dict[str, Any]:
    """What `read` gives for each column. One that it cannot read goes into `refused`, or else stops the work."""
    columns = {}
    for name in names:
        try:
            columns[name] = read(name)
        except InputError as error:
            if refused is None or isinstance(error, Unreachable):
                raise
            refused[name] = str(error)
    return columns


def unit_groups(values: Array, ids: Array, column: str) -> Array:
    """Each unit's group as text, from a (time, unit) array in which it must not change."""
    groups = as_ids(np.broadcast_to(values[0], len(ids)))
    if len(blank := np.flatnonzero(groups == "")):
        raise InputError(f"Unit {str(ids[blank[0]])!r} has no group in {column!r}. Give every unit one.")
    if len(moved := np.flatnonzero((values != values[0]).any(axis=0))):
        raise InputError(f"The group of unit {str(ids[moved[0]])!r} in {column!r} changes over time. It must not.")
    return groups
