"""Passes over a panel: the Dask graph of tiles and their halos."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from panelpipe.engine.passes import halos
from panelpipe.engine.passes.evaluation import (
    Kernel,
    NotFinite,
    Parcels,
    Tile,
    export_all,
    export_halos,
    joined_parcel,
    parcel_for,
    run_tile,
)
from panelpipe.engine.passes.program import SPATIAL, Program, variables_of
from panelpipe.engine.passes.series import ByUnit, Field, Series
from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array, MemoryGrid
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix, Panel
from panelpipe.panel.tiling import FEWEST_UNITS, STRIP_UNITS, TILE_PERIODS, blocks, strips
from panelpipe.runtime import execution
from panelpipe.runtime.graph import Graph, Lazy, Result, add_up

EAGER_UNITS = 1_000
"""A one-tile panel in memory with at most this many units is not worth scheduling."""
TASK_VALUES = 2**25
"""Values that a task may hold, over all its series: 256 MB."""
EXCHANGED_VALUES = 2**25
"""Values of thick halos that are in transit at once, over all tasks: 256 MB."""
SHARED_VALUES = 2**24
"""Values of whole periods that each worker may hold in place of thick halos: 128 MB."""
FEW_READERS = 2
BUNDLED_VALUES = 2**18
"""Values of halos that one task may export for several blocks."""
SHORT_PERIODS = 64
COMPILED_CELLS = 2**22
"""From this size a panel's passes repay the second that loading the compiled loops takes."""

_Cut: TypeAlias = tuple[Tile, list[Lazy], list[Lazy]]
"""A tile, its blocks of the fields, and the parcels that it has received."""


class _Route(NamedTuple):
    """How a pass gets its halos."""

    periods: int
    """In a tile."""
    shared: bool


class Engine:
    """Runs kernels on series of one panel. A kernel receives one (..., period, unit) array for each series."""

    def __init__(self, panel: Panel, n_series: int = 1) -> None:
        """`n_series` is about the most series that one pass will ask for; very many make the tiles narrower."""
        self.panel = panel
        periods, units = panel.tile
        pieces = -(-periods * units * n_series // TASK_VALUES)
        self.block_size = max(-(-units // pieces), min(units, FEWEST_UNITS))
        self.unit_blocks = blocks(panel.n_units, self.block_size)
        wide = self.block_size >= min(STRIP_UNITS, units)  # tiles are narrowed to save memory, and numba takes some
        self.compiled = wide and panel.n_periods > 2 and panel.n_periods * panel.n_units >= COMPILED_CELLS
        small = periods >= panel.n_periods and panel.n_units <= min(units, EAGER_UNITS)
        in_memory = all(isinstance(variable.values, MemoryGrid) for variable in panel.variables.values())
        self.graph = Graph(eager=small and in_memory and execution.active_client() is None)

    def whole_units(self, n_series: int, n_held: int = 0) -> "Engine":
        """An engine for the same panel whose tiles hold all the periods.

        `n_held` is how many series its passes keep for a whole tile, if they are done in strips.
        """
        width = strips(self.panel.n_periods, self.panel.tile[1], in_stacks=True)[0].stop
        if n_held and self.panel.n_periods * width * n_series <= TASK_VALUES // 4:
            n_series = min(n_held, n_series)
        engine = Engine(replace(self.panel, tile=(self.panel.n_periods, self.panel.tile[1])), n_series)
        engine.graph = self.graph
        return engine

    def tiles(
        self, series: Sequence[Series], kernel: Kernel, first_period: int = 0, merge: Kernel | None = None
    ) -> list[list[Lazy]]:
        """The kernel's result on every tile from `first_period` on, by unit block and then by time block.

        `merge` joins the kernel's results on consecutive runs of units. It lets a tile be done in strips, in cache.
        """
        program, by_time, previous = Program(series, self.panel.weights.get("lag")), [], None
        route = self._route(program)
        for periods in self._time_blocks(route, first_period):
            by_time.append(self._across_units(program, periods, (kernel, merge), previous, route.shared))
            if route.periods < self.panel.tile[0]:
                previous = self.graph.task(_nothing, self.graph.each(_nothing, [(tile,) for tile in by_time[-1]]))
        return [list(column) for column in zip(*by_time, strict=True)]

    def by_unit(
        self, series: Sequence[Series], kernel: Kernel, first_period: int = 0, merge: Kernel | None = None
    ) -> list[Lazy]:
        """The kernel's result on each unit block, with all its periods from `first_period` on."""
        if self.has_all_periods(series, first_period):
            return [column[0] for column in self.tiles(series, kernel, first_period, merge)]
        return [self.graph.task(_join_periods, column, kernel) for column in self.tiles(series, list, first_period)]

    def sums(self, series: Sequence[Series], kernel: Kernel, first_period: int = 0) -> Lazy:
        """The total of a kernel's results, which must be sums over units."""
        # A result may be a matrix over the periods, and with gaps a larger one. A task could not hold many of those.
        small = self.panel.n_periods <= (SHORT_PERIODS if self.panel.has_gaps else TILE_PERIODS)
        return self.graph.total(self.by_unit(series, kernel, first_period, add_up), absorb=small)

    def has_all_periods(self, series: Sequence[Series], first_period: int) -> bool:
        """Whether each tile of a pass does."""
        return len(self._time_blocks(self._route(Program(series, self.panel.weights.get("lag"))), first_period)) == 1

    def compute(self, *values: Lazy, label: str = "Computing") -> tuple[Any, ...]:
        try:
            return self.graph.compute(*values, label=label)
        except NotFinite as error:
            raise self._in_words(*error.args) from None

    def run(self, function: Callable[..., Result], *arguments: Any, label: str) -> Result:
        """One task, computed now."""
        return cast(Result, self.compute(self.graph.task(function, *arguments), label=label)[0])

    def total(self, parts: Sequence[Lazy], label: str) -> Any:
        """The sum of lazy values, computed now."""
        return self.compute(self.graph.total(parts), label=label)[0]

    def _route(self, program: Program) -> _Route:
        """On a graph with no locality, halos outweigh the panel. They are then exchanged a few periods at a time."""
        lags, most = [step for step in program.steps if step.kind in SPATIAL], self.panel.tile[0]
        if len(self.unit_blocks) == 1 or not lags:
            return _Route(most, shared=False)
        per_period = sum(sum(halo.owners.values()) for s in lags for halo in self._halos(program.matrices[s.detail]))
        if per_period <= len(lags) * self.panel.n_units / 2 or any(step.kind is ByUnit for step in program.steps):
            return _Route(most, shared=False)
        if shared := SHARED_VALUES // (len({step.inputs for step in lags}) * self.panel.n_units):
            return _Route(min(most, shared), shared=True)
        return _Route(min(most, max(EXCHANGED_VALUES // per_period, 1)), shared=False)

    def _time_blocks(self, route: _Route, first_period: int) -> list[slice]:
        every = blocks(self.panel.n_periods, route.periods)
        return [slice(max(some.start, first_period), some.stop) for some in every if some.stop > first_period]

    def _across_units(
        self, program: Program, periods: slice, kernels: tuple[Kernel, Kernel | None], after: Lazy, shared: bool
    ) -> list[Lazy]:
        """`after` is an empty parcel that the tiles wait for, or None."""
        received: list[list[Lazy]] = [[] if after is None else [after] for _ in self.unit_blocks]
        for depth in range(1, max(step.depth for step in program.steps) + 1) if len(self.unit_blocks) > 1 else ():
            lags = [n for n, step in enumerate(program.steps) if step.kind in SPATIAL and step.depth == depth]
            tiles = self._cut(program, [program.steps[n].inputs[0] for n in lags], periods, received)
            parcels = self._share(program, lags, tiles) if shared else self._exchange(program, lags, tiles)
            received = [earlier + new for earlier, new in zip(received, parcels, strict=True)]
        tiles = self._cut(program, program.outputs, periods, received)
        try:
            return self.graph.each(run_tile, [(*tile, program.outputs, *kernels) for tile in tiles])
        except NotFinite as error:
            raise self._in_words(*error.args) from None

    def _exchange(self, program: Program, lags: list[int], tiles: list[_Cut]) -> list[list[Lazy]]:
        """For each block, the parcels with its halos for some lags, in ascending order of their owners."""
        matrices = {program.steps[n].detail: program.matrices[program.steps[n].detail] for n in lags}
        readers = {
            key: self._exports(matrix) or [matrix.transposed_rows.cut(units) for units in self.unit_blocks]
            for key, matrix in matrices.items()
        }
        exported = [
            self.graph.task(export_halos, *tile, lags, {key: readers[key][block] for key in readers}, self.block_size)
            for block, tile in enumerate(tiles)
        ]
        by_block = zip(*map(self._halos, matrices.values()), strict=True)
        owners = [sum((Counter(halo.owners) for halo in own), Counter[int]()) for own in by_block]
        n_readers, n_exported = Counter(owner for counts in owners for owner in counts), Counter[int]()
        for counts in owners:
            n_exported.update(counts)
        n_values = n_exported.total() * tiles[0][0].length(0)
        exported = self.graph.bundled(exported, most=BUNDLED_VALUES * len(tiles) // max(n_values, 1))

        def addressed(owner: int, reader: int) -> Lazy:
            """On a map, a task that picks out one parcel would cost more than sending them all."""
            few = n_readers[owner] <= FEW_READERS or 2 * n_exported[owner] < self.block_size
            return exported[owner] if few else self.graph.task(parcel_for, exported[owner], reader)

        return [[addressed(owner, block) for owner in sorted(counts)] for block, counts in enumerate(owners)]

    def _share(self, program: Program, lags: list[int], tiles: list[_Cut]) -> list[list[Lazy]]:
        """One parcel for all blocks. A worker fetches it once, where thick halos would bring each value many times."""
        keys = {number: (program.steps[number].inputs, program.steps[number].history) for number in lags}
        first = {key: number for number, key in reversed(keys.items())}
        exported = self.graph.each(export_all, [(*tile, list(first.values())) for tile in tiles])
        return [[self.graph.task(joined_parcel, exported, {n: first[key] for n, key in keys.items()})]] * len(tiles)

    def _halos(self, matrix: Matrix) -> Sequence[halos.Halo]:
        size, whole = self.block_size, matrix.within or matrix

        def derive() -> Sequence[halos.Halo]:
            parts = self.graph.each(halos.survey, [(whole.rows.cut(units), units, size) for units in self.unit_blocks])
            return self.compute(*self.graph.bundled(parts), label="Finding halos")

        return whole.derived(("halos", size), derive)

    def _exports(self, matrix: Matrix) -> list[dict[int, Array]] | None:
        if len(self.unit_blocks) == 1:
            return None
        found = partial(halos.listed_exports, self._halos(matrix), self.block_size)
        return (matrix.within or matrix).derived(("exports", self.block_size), found)

    def _cut(self, program: Program, outputs: Sequence[int], periods: slice, received: list[list[Lazy]]) -> list[_Cut]:
        """For each unit block, the parts of the variables, weights and fields that some outputs need."""
        steps = program.behind(outputs)
        history: dict[str, int] = {}
        for step in steps:
            for name in variables_of(step.detail) if step.kind is Column else ():
                history[name] = max(history.get(name, 0), step.history)
        matrices = {step.detail for step in steps if step.kind in SPATIAL}
        fields = {step.detail for step in steps if step.kind is Field}
        listed = {key: self._halos(program.matrices[key]) for key in matrices if self._exports(program.matrices[key])}
        with_gaps = {name for name in history if self.panel.variables[name].has_gaps}
        cuts, later_periods = [], self.panel.n_periods - periods.stop
        for block, units in enumerate(self.unit_blocks):
            variables = {
                name: self.panel.variables[name].values.cut(slice(periods.start - back, periods.stop), units)
                for name, back in history.items()
            }
            rows = {key: program.matrices[key].rows.cut(units) for key in matrices}
            own_halos = {key: listed[key][block].units if key in listed else None for key in matrices}
            place = block, periods, units, later_periods
            tile = Tile(program.steps, *place, variables, with_gaps, rows, own_halos, self.compiled)
            own = [f.blocks[block] if key in fields else None for key, f in enumerate(program.fields)]
            cuts.append((tile, own, received[block]))
        return cuts

    def _in_words(self, column: Column, period: int, unit: int) -> InputError:
        cell = slice(period, period + 1), slice(unit, unit + 1)
        inputs = {name: self.panel.variables[name].values.cut(*cell) for name in variables_of(column)}
        values = ", ".join(f"{name} = {grid.read().flat[0]:g}" for name, grid in inputs.items()).replace("\0", "")
        values = values and f", where {values}"
        when = f" in period {self.panel.periods[period]}" if self.panel.n_periods > 1 else ""
        return InputError(
            f"{column.name} is not a finite number for unit {self.panel.read_unit_ids()[unit]}{when}{values}. "
            "The log of zero or of a negative number and division by zero do this. Correct the data, or change the "
            "term, for example to log1p or arcsinh."
        )


def _nothing(finished: Any) -> Parcels:
    return {}


def _join_periods(tiles: list[list[Any]], kernel: Kernel) -> Any:
    def join(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], halos.Neighbourhood):
            return replace(parts[0], values=join([part.values for part in parts]))
        return np.concatenate(parts, axis=-2)

    return kernel([join(parts) for parts in zip(*tiles, strict=True)])
