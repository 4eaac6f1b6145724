"""Passes over a panel: the Dask graph of its tiles."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from panelpipe.engine.passes import halos, rims, tasks
from panelpipe.engine.passes.evaluation import Kernel, NotFinite, Parcels, Tile
from panelpipe.engine.passes.exchange import Cut, Exchange, Route
from panelpipe.engine.passes.program import OVER_LINKS, Program, variables_of
from panelpipe.engine.passes.series import ByUnit, Field, Series
from panelpipe.errors import InputError
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Panel
from panelpipe.panel.tiling import FEWEST_UNITS, STRIP_UNITS, blocks, strip_cells, strips
from panelpipe.runtime import execution
from panelpipe.runtime.graph import FAN_IN, Graph, Lazy, Result, add_up

EAGER_UNITS = 1_000
"""A one-tile panel in memory with at most this many units is not worth scheduling."""
TASK_VALUES = 2**25
"""Values that a task may hold, over all its series: 256 MB."""
BUNDLED_RIM_VALUES = 2**23
"""Values of the rims that one task may keep for several blocks: 64 MB."""
SMALL_ORDER = 512
"""A result may be a matrix over the series or the periods. Up to this order, a task can hold a few of them."""
ORDER_WITH_GAPS = 8
"""For each period: with gaps such a matrix runs over the factors as well."""
COMPILED_CELLS = 2**22
"""From this size a panel's passes repay the second that loading the compiled loops takes."""


class Engine:
    """Runs kernels on series of one panel. A kernel receives one (..., period, unit) array for each series."""

    def __init__(self, panel: Panel, n_series: int = 1, n_models: int = 1) -> None:
        """`n_series` is about the most series that one pass will ask for; very many make the tiles narrower.

        `n_models` is about how many will be fitted, so that a smaller panel may repay the compiled loops.
        """
        self.panel, self._n_series, self._n_models = panel, n_series, n_models
        periods, units = panel.tile
        pieces = -(-periods * units * n_series // TASK_VALUES)
        self.block_size = max(-(-units // pieces), min(units, FEWEST_UNITS))
        self.unit_blocks = blocks(panel.n_units, self.block_size)
        wide = self.block_size >= min(STRIP_UNITS, units)  # tiles are narrowed to save memory, and numba takes some
        self.compiled = wide and panel.n_periods > 2 and n_models * panel.n_periods * panel.n_units >= COMPILED_CELLS
        small = periods >= panel.n_periods and panel.n_units <= min(units, EAGER_UNITS)
        in_memory = all(isinstance(variable.values, MemoryGrid) for variable in panel.variables.values())
        self.graph = Graph(eager=small and in_memory and execution.active_client() is None)

    @property
    def exchange(self) -> Exchange:
        return Exchange(self.panel, self.graph, self.unit_blocks, self.block_size)

    def whole_units(self, n_series: int, n_held: int = 0) -> "Engine":
        """An engine for the same panel whose tiles hold all the periods.

        `n_held` is how many series its passes keep for a whole tile, if they are done in strips.
        """
        width = strips(self.panel.n_periods, self.panel.tile[1], strip_cells(in_stacks=True))[0].stop
        fits = n_held and self.panel.n_periods * width * n_series <= TASK_VALUES // 4
        panel = replace(self.panel, tile=(self.panel.n_periods, self.panel.tile[1]))
        engine = Engine(panel, min(n_held, n_series) if fits else n_series, self._n_models)
        engine.graph, engine._n_series = self.graph, n_series
        return engine

    def tiles(
        self, series: Sequence[Series], kernel: Kernel, first_period: int = 0, merge: Kernel | None = None
    ) -> list[list[Lazy]]:
        """The kernel's result on every tile from `first_period` on, by unit block and then by time block.

        `merge` joins the kernel's results on consecutive runs of units. It lets a tile be done in strips, in cache.
        """
        return self._tiles(self.exchange.route(series, first_period), kernel, merge)

    def by_unit(
        self, series: Sequence[Series], kernel: Kernel, first_period: int = 0, merge: Kernel | None = None
    ) -> list[Lazy]:
        """The kernel's result on each unit block, with all its periods from `first_period` on."""
        return self._by_unit(self.exchange.route(series, first_period), kernel, merge)

    def sums(
        self,
        series: Sequence[Series],
        kernel: Kernel,
        first_period: int = 0,
        merge: Kernel = add_up,
        by_tiles: Callable[[], list[Lazy]] | None = None,
    ) -> Lazy:
        """A kernel's results on all the units, joined by a merge that takes any sets of units in any order.

        `by_tiles` gives the result on each unit block without joining the block's periods.
        """
        route, panel = self.exchange.route(series, first_period), self.panel
        n_series = max(len(series), self._n_series, *(len(step.inputs) for step in route.program.steps))
        order = max(n_series, panel.n_periods * (ORDER_WITH_GAPS if panel.has_gaps else 1))
        small = order <= SMALL_ORDER
        if len(route.time_blocks) > 1 and by_tiles:
            by_block = by_tiles()
        elif rim_values := self._rim_values(route):
            by_block = self._interior_first(route, kernel, merge, BUNDLED_RIM_VALUES // rim_values if small else 1)
        else:
            by_block = self._by_unit(route, kernel, merge)
        # Large results go in pairs, so that a worker holds few of them while it waits for the rest.
        return self.graph.merged(by_block, merge, absorb=small, fan_in=FAN_IN if small else 2)

    def has_all_periods(self, series: Sequence[Series], first_period: int) -> bool:
        """Whether each tile of a pass does."""
        return len(self.exchange.route(series, first_period).time_blocks) == 1

    def compute(self, *values: Lazy, label: str = "Computing") -> tuple[Any, ...]:
        with self._in_words():
            return self.graph.compute(*values, label=label)

    def run(self, function: Callable[..., Result], *arguments: Any, label: str) -> Result:
        """One task, computed now."""
        return cast(Result, self.compute(self.graph.task(function, *arguments), label=label)[0])

    def total(self, parts: Sequence[Lazy], label: str) -> Any:
        """The sum of lazy values, computed now."""
        return self.compute(self.graph.total(parts), label=label)[0]

    def _tiles(self, route: Route, kernel: Kernel, merge: Kernel | None) -> list[list[Lazy]]:
        program, graph, by_time, after = route.program, self.graph, [], list[Lazy]()
        work = program.outputs, kernel, merge
        for periods in route.time_blocks:
            with self._in_words():
                received = self.exchange.parcels(route, partial(self._cut, program, periods), after)
                tiles = zip(self._cut(program, periods, program.outputs), received, strict=True)
                by_time.append([graph.task(tasks.run_tile, *tile, halo, *work) for tile, halo in tiles])
            if route.in_turn:
                after = [graph.task(_nothing, [graph.task(_nothing, tile) for tile in by_time[-1]])]
        return [list(column) for column in zip(*by_time, strict=True)]

    def _by_unit(self, route: Route, kernel: Kernel, merge: Kernel | None) -> list[Lazy]:
        if len(route.time_blocks) == 1:
            return [column[0] for column in self._tiles(route, kernel, merge)]
        return [self.graph.task(_join_periods, column, kernel) for column in self._tiles(route, list, None)]

    def _rim_values(self, route: Route) -> int:
        """About how many values a tile's rim has, or zero if the pass has no halos or cannot put them off."""
        program, in_one_go = route.program, len(route.time_blocks) == 1 and not route.shared
        if len(self.unit_blocks) == 1 or not (in_one_go and rims.can_be_cut(program.steps)):
            return 0
        thickest = max((halo.size for matrix in program.matrices for halo in self.exchange.halos(matrix)), default=0)
        n_units, n_leaves = 2 * program.depth * thickest, sum(not step.inputs for step in program.steps)
        return n_units * self.panel.n_periods * n_leaves if n_units <= rims.RIM_SHARE * self.block_size else 0

    def _interior_first(self, route: Route, kernel: Kernel, merge: Kernel, most_bundled: int) -> list[Lazy]:
        """Each tile is read once. The tasks that export its values and finish its border get only its rim."""
        program, graph, (periods,) = route.program, self.graph, route.time_blocks
        work, readers = (program.outputs, kernel, merge), self.exchange.readers(dict(enumerate(program.matrices)))
        tiles = zip(self._cut(program, periods, program.outputs), readers, strict=True)
        with self._in_words():
            left = [graph.task(tasks.run_interior, *tile, own, self.block_size, *work) for tile, own in tiles]
        left = graph.bundled(left, most_bundled)
        received = self.exchange.parcels(
            route, lambda _: [(graph.picked(rim, 0), graph.picked(rim, 1)) for rim in left], []
        )
        return [graph.task(tasks.run_rim, rim, halo, *work) for rim, halo in zip(left, received, strict=True)]

    def _cut(self, program: Program, periods: slice, outputs: Sequence[int]) -> list[Cut]:
        """For each unit block, the parts of the variables, weights and fields that some outputs need."""
        steps = program.behind(outputs)
        history: dict[str, int] = {}
        for step in steps:
            for name in variables_of(step.detail) if step.kind is Column else ():
                history[name] = max(history.get(name, 0), step.history)
        matrices = {step.detail for step in steps if step.kind in OVER_LINKS}
        fields = {step.detail for step in steps if step.kind is Field}
        listed = {
            key: self.exchange.halos(program.matrices[key])
            for key in matrices
            if self.exchange.exports(program.matrices[key])
        }
        with_gaps = {name for name in history if self.panel.variables[name].has_gaps}
        room = TASK_VALUES // 2 // self._n_series if self.compiled else 0
        cells = strip_cells(any(step.kind is ByUnit for step in steps), room)
        cuts, later_periods = [], self.panel.n_periods - periods.stop
        for block, units in enumerate(self.unit_blocks):
            variables = {
                name: self.panel.variables[name].values.cut(slice(periods.start - back, periods.stop), units)
                for name, back in history.items()
            }
            rows = {key: program.matrices[key].rows.cut(units) for key in matrices}
            own_halos = {key: listed[key][block].units if key in listed else None for key in matrices}
            place = block, periods, units, later_periods
            tile = Tile(program.steps, *place, variables, with_gaps, rows, own_halos, self.compiled, cells)
            own = [f.blocks[block] if key in fields else None for key, f in enumerate(program.fields)]
            cuts.append((tile, own))
        return cuts

    @contextmanager
    def _in_words(self) -> Iterator[None]:
        try:
            yield
        except NotFinite as error:
            raise self._not_finite(*error.args) from None

    def _not_finite(self, column: Column, period: int, unit: int) -> InputError:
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
