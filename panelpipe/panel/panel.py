"""A balanced panel joined to its weights: all that the engine sees of a user's input."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from panelpipe.panel.arrays import Array, Grid, MemoryGrid, MemoryRows, SparseRows
from panelpipe.panel.periods import Periods
from panelpipe.panel.places import Places
from panelpipe.panel.tiling import tile_shape

Role: TypeAlias = Literal["lag", "error", "spacetime", "other"]
Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Variable:
    """One column: float64 values, or int32 codes into `levels` when the column holds text."""

    values: Grid
    levels: tuple[str, ...] | None = None
    has_gaps: bool = False
    """Whether some cells are absent. Those hold NaN, or the code -1."""


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups that the user named. A group's units are contiguous, and no link leaves it."""

    column: str
    codes: Array
    """A number for each unit."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """Standardised weights with a zero diagonal, in the panel's unit order, readable by rows and by columns."""

    n_units: int
    rows: SparseRows
    transposed_rows: SparseRows
    within: "Matrix | None" = None
    """A matrix that has all of this one's links, and whose halos therefore cover this one's."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def transposed(self) -> "Matrix":
        return Matrix(self.n_units, self.transposed_rows, self.rows)

    def derived(self, key: Hashable, derive: Callable[[], Derived]) -> Derived:
        """A small result that depends on the weights alone, kept for every later test and replication."""
        if key not in self._derived:
            self._derived.setdefault(key, derive())
        return cast(Derived, self._derived[key])

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """Wrap a SciPy or NumPy matrix as it is."""
        rows = sparse.csr_array(matrix, dtype=np.float64)
        if not (rows.has_canonical_format and rows.data.all()):
            rows = rows.copy()
            rows.sum_duplicates()
            rows.eliminate_zeros()
        return cls(rows.shape[0], MemoryRows.resident(rows), MemoryRows.resident(rows.T.tocsr()))


@dataclass(frozen=True, eq=False)
class Panel:
    n_periods: int
    n_units: int
    variables: Mapping[str, Variable]
    weights: Mapping[Role, Matrix]
    """Has "lag" whenever there are weights. Another role is present only when the user gave it a matrix of its own."""
    tile: tuple[int, int]
    """The periods and units that one task reads. In a store, whole chunks."""
    read_unit_ids: Callable[[], Array]
    """Ids as text, in the panel's order. A function, because few tests need them and a store may hold very many."""
    calendar: Periods
    groups: Grouping | None = None
    places: Places | None = None
    """Known when the weights were built from a map or from coordinates."""
    notes: tuple[str, ...] = ()
    """What was done to the input on the way, in sentences for the user."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """Where the input came from, for the record of a run."""
    scratch: Any = field(default=None, repr=False)
    """The owner of a scratch store that the panel reads, which lasts as long as some panel holds it."""

    @property
    def periods(self) -> tuple[str, ...]:
        """Labels in order of time."""
        return self.calendar.labels

    @property
    def in_memory(self) -> bool:
        """Its rows of the weights are, exactly when its values are."""
        return all(isinstance(matrix.rows, MemoryRows) for matrix in self.weights.values())

    @property
    def has_gaps(self) -> bool:
        return any(variable.has_gaps for variable in self.variables.values())

    @cached_property
    def time_gap(self) -> str | None:
        """Says where the periods skip or are unevenly spaced, if they do. That stops a dynamic test."""
        return self.calendar.gap()

    def window(self, periods: slice) -> Self:
        """The periods within a slice of positions. Nothing is read or copied."""
        kept = range(self.n_periods)[periods]
        if not kept or kept.step != 1:
            raise ValueError(f"{periods} is not a run of the panel's {self.n_periods} periods")
        cut = slice(kept.start, kept.stop), slice(0, self.n_units)
        return replace(
            self,
            n_periods=len(kept),
            variables={name: replace(old, values=old.values.cut(*cut)) for name, old in self.variables.items()},
            tile=(min(self.tile[0], len(kept)), self.tile[1]),
            calendar=self.calendar.take(np.array(kept)),
        )

    def matrix(self, role: Role) -> Matrix:
        return self.weights.get(role, self.weights["lag"])

    @classmethod
    def from_arrays(
        cls, variables: Mapping[str, Array], weights: Mapping[Role, Matrix], tile: tuple[int, int] | None = None
    ) -> Self:
        """Numeric (..., time, unit) arrays that already follow the weights' order."""
        n_periods, n_units = next(iter(variables.values())).shape[-2:]
        return cls(
            n_periods=n_periods,
            n_units=n_units,
            variables={name: Variable(MemoryGrid(values)) for name, values in variables.items()},
            weights=weights,
            tile=tile or tile_shape(n_periods, n_units),
            read_unit_ids=lambda: np.arange(n_units).astype(str),
            calendar=Periods.counting(n_periods),
        )
