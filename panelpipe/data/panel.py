"""A balanced panel joined to its weights: all that the engine sees of a user's input."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.data.arrays import Array, Grid, MemoryGrid, MemoryRows, SparseRows
from panelpipe.data.chunks import tile_shape

Role: TypeAlias = Literal["lag", "error", "spacetime"]


@dataclass(frozen=True, eq=False)
class Variable:
    """One column: float64 values, or int32 codes into `levels` when the column holds text."""

    values: Grid
    levels: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Matrix:
    """Standardised weights with a zero diagonal, in the panel's unit order, readable by rows and by columns."""

    n_units: int
    rows: SparseRows
    transposed_rows: SparseRows
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    """Small results that depend on this matrix alone, kept for every later test and replication."""
    within: "Matrix | None" = None
    """A matrix that has all of this one's links, and whose halos therefore cover this one's."""

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """Wrap a SciPy or NumPy matrix as it is."""
        rows = sparse.csr_array(matrix, dtype=np.float64)
        if not (rows.has_canonical_format and rows.data.all()):
            rows = rows.copy()
            rows.sum_duplicates()
            rows.eliminate_zeros()
        return cls(rows.shape[0], MemoryRows.of(rows), MemoryRows.of(rows.T.tocsr()))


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
    periods: tuple[str, ...]
    """Labels in order of time."""
    time_gap: str | None = None
    """Says where the periods skip or are unevenly spaced, if they do. That stops a dynamic test."""
    notes: tuple[str, ...] = ()
    """What was done to the input on the way, in sentences for the user."""
    provenance: Mapping[str, Any] = field(default_factory=dict)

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
            periods=tuple(str(period) for period in range(n_periods)),
        )
