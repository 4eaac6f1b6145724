"""Passes over a panel: the Dask graph of tiles and their halos."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from panelpipe.engine.passes import halos
from panelpipe.engine.passes.program import (
    NotFinite,
    Parcels,
    Program,
    Tile,
    export_halos,
    parcel_for,
    run_tile,
    variables_of,
)
from panelpipe.engine.passes.series import ByUnit, Field, Lag, Reach, Series
from panelpipe.errors import InputError
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix, Panel
from panelpipe.panel.tiling import FEWEST_UNITS, blocks
from panelpipe.runtime import execution
from panelpipe.runtime.graph import Graph, Lazy, Result

EAGER_UNITS = 1_000
"""A one-tile panel in memory with at most this many units is not worth scheduling."""
TASK_VALUES = 2**25
"""Values that a task may hold, over all its series: 256 MB."""
EXCHANGED_VALUES = 2**25
"""Values of thick halos that are in transit at once, over all tasks: 256 MB."""
FEW_READERS = 2

Kernel = Callable[[list[Any]], Any]


class Engine:
    """Runs kernels on series of one panel. A kernel receives one (..., period, unit) array for each series."""

    def __init__(self, panel: Panel, n_series: int = 1) -> None:
        """`n_series` is about the most series that one pass will ask for; very many make the tiles narrower."""
        self.panel = panel
        periods, units = panel.tile
        pieces = -(-periods * units * n_series // TASK_VALUES)
        self.block_size = max(-(-units // pieces), min(units, FEWEST_UNITS))
        self.unit_blocks = blocks(panel.n_units, self.block_size)
        small = periods >= panel.n_periods and panel.n_units <= min(units, EAGER_UNITS)
        in_memory = all(isinstance(variable.values, MemoryGrid) for variable in panel.variables.values())
        self.graph = Graph(eager=small and in_memory and execution.active_client() is None)

    def whole_units(self, n_series: int) -> "Engine":
        """An engine for the same panel whose tiles hold all the periods."""
        engine = Engine(replace(self.panel, tile=(self.panel.n_periods, self.panel.tile[1])), n_series)
        engine.graph = self.graph
        return engine

    def tiles(self, series: Sequence[Series], kernel: Kernel, first_period: int = 0) -> list[list[Lazy]]:
        """The kernel's result on every tile from `first_period` on, by unit block and then by time block."""
        program, by_time, previous = Program(series, self.panel.weights.get("lag")), [], None
        for periods in self.time_blocks(series, first_period):
            by_time.append(self._across_units(program, periods, kernel, previous))
            if self._periods_per_tile(program) < self.panel.tile[0]:
                previous = self.graph.task(_nothing, [self.graph.task(_nothing, tile) for tile in by_time[-1]])
        return [list(strip) for strip in zip(*by_time, strict=True)]

    def by_unit(self, series: Sequence[Series], kernel: Kernel, first_period: int = 0) -> list[Lazy]:
        """The kernel's result on each unit block, with all its periods from `first_period` on."""
        if len(self.time_blocks(series, first_period)) == 1:
            return [strip[0] for strip in self.tiles(series, kernel, first_period)]
        return [self.graph.task(_join_periods, strip, kernel) for strip in self.tiles(series, list, first_period)]

    def time_blocks(self, series: Sequence[Series], first_period: int) -> list[slice]:
        every = blocks(self.panel.n_periods, self._periods_per_tile(Program(series, self.panel.weights.get("lag"))))
        return [slice(max(some.start, first_period), some.stop) for some in every if some.stop > first_period]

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

    def _periods_per_tile(self, program: Program) -> int:
        """On a graph with no locality, halos outweigh the panel. They are then exchanged a few periods at a time."""
        lags = [program.matrices[step.detail] for step in program.steps if step.kind in (Lag, Reach)]
        if len(self.unit_blocks) == 1 or not lags or any(step.kind is ByUnit for step in program.steps):
            return self.panel.tile[0]
        per_period = sum(sum(owners.values()) for matrix in lags for owners in self._owners(matrix))
        thick = per_period > len(lags) * self.panel.n_units / 2
        return min(self.panel.tile[0], max(EXCHANGED_VALUES // per_period, 1)) if thick else self.panel.tile[0]

    def _across_units(self, program: Program, periods: slice, kernel: Kernel, after: Lazy) -> list[Lazy]:
        """`after` is an empty parcel that the tiles wait for, or None."""
        received: list[list[Lazy]] = [[] if after is None else [after] for _ in self.unit_blocks]
        if len(self.unit_blocks) > 1:
            for depth in range(1, max(step.depth for step in program.steps) + 1):
                received = self._exchange(program, periods, depth, received)
        tiles = self._cut(program, program.outputs, periods)
        try:
            return [
                self.graph.task(run_tile, *tile, halo, program.outputs, kernel)
                for tile, halo in zip(tiles, received, strict=True)
            ]
        except NotFinite as error:
            raise self._in_words(*error.args) from None

    def _exchange(self, program: Program, periods: slice, depth: int, received: list[list[Lazy]]) -> list[list[Lazy]]:
        """Add to each block's parcels the halos for the lags at one depth, in ascending order of their owners."""
        lags = [n for n, step in enumerate(program.steps) if step.kind in (Lag, Reach) and step.depth == depth]
        matrices = {program.steps[n].detail: program.matrices[program.steps[n].detail] for n in lags}
        tiles = self._cut(program, [program.steps[n].inputs[0] for n in lags], periods)
        exported = []
        for units, tile, halo in zip(self.unit_blocks, tiles, received, strict=True):
            columns = {key: matrix.transposed_rows.cut(units) for key, matrix in matrices.items()}
            exported.append(self.graph.task(export_halos, *tile, halo, lags, columns, self.block_size))
        by_matrix = [self._owners(matrix) for matrix in matrices.values()]
        owners = [sorted(set().union(*lists)) for lists in zip(*by_matrix, strict=True)]
        n_readers = Counter(owner for lists in owners for owner in lists)

        def addressed(owner: int, reader: int) -> Lazy:
            """Between neighbouring blocks, picking out one parcel would cost more than sending them all."""
            few = n_readers[owner] <= FEW_READERS
            return exported[owner] if few else self.graph.task(parcel_for, exported[owner], reader)

        return [halo + [addressed(owner, block) for owner in owners[block]] for block, halo in enumerate(received)]

    def _owners(self, matrix: Matrix) -> Sequence[dict[int, int]]:
        size, rows = self.block_size, (matrix.within or matrix).rows

        def derive() -> Sequence[dict[int, int]]:
            parts = [self.graph.task(halos.owners, rows.cut(units), units, size) for units in self.unit_blocks]
            return self.compute(*parts, label="Finding halos")

        return (matrix.within or matrix).derived(("halo owners", size), derive)

    def _cut(self, program: Program, outputs: Sequence[int], periods: slice) -> list[tuple[Tile, list[Lazy]]]:
        """For each unit block, the parts of the variables, weights and fields that some outputs need."""
        steps = program.behind(outputs)
        history: dict[str, int] = {}
        for step in steps:
            for name in variables_of(step.detail) if step.kind is Column else ():
                history[name] = max(history.get(name, 0), step.history)
        matrices = {step.detail for step in steps if step.kind in (Lag, Reach)}
        fields = {step.detail for step in steps if step.kind is Field}
        with_gaps = {name for name in history if self.panel.variables[name].has_gaps}
        cuts, later_periods = [], self.panel.n_periods - periods.stop
        for block, units in enumerate(self.unit_blocks):
            variables = {
                name: self.panel.variables[name].values.cut(slice(periods.start - back, periods.stop), units)
                for name, back in history.items()
            }
            rows = {key: program.matrices[key].rows.cut(units) for key in matrices}
            tile = Tile(program.steps, block, periods, units, later_periods, variables, with_gaps, rows)
            cuts.append((tile, [f.blocks[block] if key in fields else None for key, f in enumerate(program.fields)]))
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
            return halos.Neighbourhood(parts[0].links, join([part.values for part in parts]))
        return np.concatenate(parts, axis=-2)

    return kernel([join(parts) for parts in zip(*tiles, strict=True)])
