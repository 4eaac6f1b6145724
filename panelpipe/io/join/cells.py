"""The values of a source, in pieces that can each be told where their cells go."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array, Grid, MemoryGrid
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Graph, Lazy

READING = Graph(eager=False, most_threads=4)
"""A task that reads a piece holds a few hundred megabytes, so only a few run at once."""

Placed: TypeAlias = tuple[Array, Array, Mapping[str, Array]]
"""The place of each cell's period and unit, or -1 to leave it out, and the values, to whose shape both broadcast."""


class Placement(NamedTuple):
    """Where each period and each unit of the pieces goes, or -1."""

    down: Array
    across: Array
    keys: Array
    """Of a table that is read in parts: the key of each unit in `across`."""


class Piece(Protocol):
    """The share of a source that one task reads."""

    def place(self, names: Collection[str], places: Placement) -> Iterator[Placed]: ...


class RepeatedCell(InputError):
    """Two cells for one place. Its arguments are the places of the period and the unit."""


@dataclass(frozen=True, eq=False)
class Block:
    """A piece whose positions are known: a rectangle, given by two slices, or rows, given by two arrays."""

    periods: Any
    units: Any
    values: Mapping[str, Grid]

    def place(self, names: Collection[str], places: Placement) -> Iterator[Placed]:
        down, across = places.down[self.periods], places.across[self.units]
        down = down[:, None] if isinstance(self.periods, slice) else down
        yield down, across, {name: self.values[name].read() for name in names}

    def __sizeof__(self) -> int:
        """Tells Dask not to move it, and to finish with it before reading further blocks."""
        return sum(grid.values.nbytes for grid in self.values.values() if isinstance(grid, MemoryGrid))


@dataclass(frozen=True, eq=False)
class Cells:
    pieces: list[Lazy]
    """Each gives a `Piece`. In memory there is one, and it is a `Block`."""
    period_of: Array
    """The source's period at each position that the pieces use."""
    unit_of: Array
    in_memory: bool
    n_missing: Mapping[str, int] | None = None
    """By variable, when that is known without reading."""
    keys: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of_grids(
        cls, grids: Mapping[str, Grid], period_of: Array, unit_of: Array, tile: tuple[int, ...] | None
    ) -> Self:
        """Grids that are read tile by tile, or without a `tile` whole."""
        shape = (len(period_of), len(unit_of))
        down, across = map(blocks, shape, tile or shape)
        pieces = [Block(t, u, {name: grid.cut(t, u) for name, grid in grids.items()}) for t in down for u in across]
        return cls(pieces, period_of, unit_of, in_memory=tile is None)

    def places(self, periods: Array, units: Array) -> Placement:
        """Puts these periods and units of the source at 0, 1, 2 and so on."""
        down = inverse(periods, self.period_of.max() + 1)[self.period_of]
        across = inverse(units, self.unit_of.max() + 1)[self.unit_of]
        if len(self.keys):
            return Placement(down, across[across >= 0], self.keys[across >= 0])
        return Placement(down, across, self.keys)

    def scan(self, summarise: Any, names: Collection[str], places: Placement, label: str) -> list[Any]:
        """What `summarise(down, across, values)` says of each batch of cells."""
        graph = Graph(eager=True) if self.in_memory else READING
        shared = graph.task(Placement, *places)
        tasks = [graph.task(_summaries, summarise, piece, names, shared) for piece in self.pieces]
        return [summary for summaries in graph.compute(*tasks, label=label) for summary in summaries]

    def arrays(self, names: Collection[str], periods: Array, units: Array) -> dict[str, Array]:
        """Each variable by (time, unit), from cells in memory. What is in that order already is not copied."""
        down, across, values = next(self.pieces[0].place(names, self.places(periods, units)))
        if down.ndim == 2:
            for axis, places in enumerate((down[:, 0], across)):
                if not is_whole(chosen := np.argsort(places)[np.count_nonzero(places < 0) :], len(places)):
                    values = {name: cells.take(chosen, axis) for name, cells in values.items()}
            return dict(values)
        wanted = np.flatnonzero((down >= 0) & (across >= 0))
        cells = (down.astype(np.intp) * len(units) + across)[wanted]
        rows = np.full(len(periods) * len(units), -1)
        rows[cells] = wanted
        if len(repeats := wanted[rows[cells] != wanted]):
            raise RepeatedCell(down[repeats[0]], across[repeats[0]])
        if len(wanted) < len(rows):  # the row -1 is then one of missing cells
            values = {name: np.append(column, all_missing(1, column.dtype)) for name, column in values.items()}
        order = slice(None) if len(wanted) == len(rows) and is_whole(rows, len(across)) else rows
        return {name: column[order].reshape(len(periods), len(units)) for name, column in values.items()}


def _summaries(summarise: Any, piece: Piece, names: Collection[str], places: Placement) -> list[Any]:
    return [summarise(*placed) for placed in piece.place(names, places)]


def all_missing(shape: Any, dtype: Any) -> Array:
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -1, dtype)


def is_whole(chosen: Array, length: int) -> bool:
    return len(chosen) == length and bool((chosen[1:] > chosen[:-1]).all())


def inverse(chosen: Array, length: int) -> Array:
    """For each of `length` positions, its place in `chosen`, or -1."""
    places: Array = np.full(length, -1, np.int32 if length < 2**31 else np.int64)
    places[chosen] = np.arange(len(chosen))
    return places
