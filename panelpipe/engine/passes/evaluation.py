"""Runs a program's steps on one tile.

A kernel whose results can be merged gets the tile in strips of units, so that the steps between the data and its sums
make no large arrays. Only the series under a spatial lag are held for the whole tile.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from panelpipe.engine.passes.halos import BlockLinks
from panelpipe.engine.passes.products import Operands, combined
from panelpipe.engine.passes.program import ASIDE, OVER_LINKS, Step, count_uses
from panelpipe.engine.passes.series import ByPeriod, ByUnit, Combination, Earlier, Reach, Several
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, Grid, SparseRows, as_numbers, read_once
from panelpipe.panel.design import INTERCEPT, Column
from panelpipe.panel.tiling import strips

Kernel: TypeAlias = Callable[[list[Any]], Any]
Parcels: TypeAlias = dict[int, dict[int, Array]]
"""Halo values that one tile exports, by the block that reads them and then by the number of the lag step."""
EVERYONE = -1
"""The reader of a parcel that has the values of all the units."""


class NotFinite(Exception):
    """Raised in a task with a column, a period and a unit's position, for the client to put into words."""


@dataclass(frozen=True)
class Tile:
    """What one task is sent: the steps, and its own cuts of the variables and the weights."""

    steps: Sequence[Step]
    block: int
    periods: slice
    units: slice
    later_periods: int
    variables: Mapping[str, Grid]
    with_gaps: Collection[str]
    rows: Mapping[int, SparseRows]
    halos: Mapping[int, Array | None]
    """For each matrix the units of the block's halo, if they are listed."""
    compiled: bool
    strip_cells: int
    kept: Array | None = None
    """If it has only some of the block's units, their positions in it. Its `rows` then number these and the halo."""

    @property
    def positions(self) -> Array:
        return np.arange(self.width) if self.kept is None else self.kept

    @property
    def width(self) -> int:
        return int(self.units.stop - self.units.start) if self.kept is None else len(self.kept)

    def length(self, history: int) -> int:
        return int(self.periods.stop - self.periods.start + history)

    def places(self, positions: Array) -> Array:
        """Where it has the units at some positions of the block."""
        if self.kept is None:
            return positions
        places = np.empty(self.units.stop - self.units.start, np.intp)
        places[self.kept] = np.arange(len(self.kept))
        return np.asarray(places[positions])


@dataclass
class Evaluation:
    """What a tile's strips share. Arrays all end at its last period, and reach back as far as their step's history."""

    tile: Tile
    fields: list[Array]
    halo: list[Parcels]
    blind: bool = False
    """Whether zeros stand in for the halo, which leaves wrong values near the border."""
    held: dict[int, Array] = field(default_factory=dict)
    """Steps' values on the whole tile."""
    _variables: dict[str, Array] = field(default_factory=dict)
    _halos: dict[int, Array] = field(default_factory=dict)

    def results(self, outputs: Sequence[int], kernel: Kernel, units: slice, in_strips: bool = True) -> list[Any]:
        """A kernel's results on some steps, for the tile's own periods and a run of its units."""
        runs = self._cut(units) if in_strips else [units]
        if runs != [slice(0, self.tile.width)]:
            self._hold_under_lags(outputs)
        return [kernel([strip.value(number, 0) for number in outputs]) for strip in self._strips(outputs, runs)]

    def hold(self, numbers: Collection[int]) -> None:
        """Evaluate some steps on the whole tile, and keep the values."""
        steps, whole = self.tile.steps, slice(0, self.tile.width)
        self._hold_under_lags(numbers)
        numbers = sorted(set(numbers) - set(self.held))
        # Only a function by unit makes so many arrays that strips repay copying them together.
        plain = [n for n in numbers if all(steps[k].kind is not ByUnit for k in count_uses(steps, [n], self.held))]
        for some, runs in ((plain, [whole]), ([n for n in numbers if n not in plain], self._cut(whole))):
            found: dict[int, Array] = {}
            for strip in self._strips(some, runs):
                for number in some:
                    values = strip.value(number, steps[number].history)
                    if values.shape[-1] == whole.stop:
                        found[number] = values
                        continue
                    if number not in found:
                        found[number] = np.empty((*values.shape[:-1], whole.stop))
                    found[number][..., strip.units] = values
            self.held |= found

    def under(self, number: int) -> Array:
        """The held input of a lag step."""
        step = self.tile.steps[number]
        return self.recent(step.inputs[0], self.held[step.inputs[0]], step.history)

    def recent(self, number: int, values: Any, history: int) -> Any:
        uncut = self.tile.steps[number].kind in (Reach, ByUnit, Several)
        return values if uncut else values[..., -self.tile.length(history) :, :]

    def of_everyone(self, number: int) -> Array | None:
        """A lag step's input on all the units of the panel, if that was sent."""
        parcels = (exported[EVERYONE] for exported in self.halo if EVERYONE in exported)
        return next((parcel[number] for parcel in parcels if number in parcel), None)

    def halo_of(self, number: int, own: Array) -> Array:
        if number not in self._halos:
            parcels = (exported.get(self.tile.block, {}) for exported in self.halo)
            pieces = [parcel[number] for parcel in parcels if number in parcel]
            n_zeros = self.links[self.tile.steps[number].detail].rows.shape[1] - own.shape[-1] if self.blind else 0
            self._halos[number] = np.concatenate([np.zeros((*own.shape[:-1], n_zeros)), *pieces], axis=-1)
        return self._halos[number]

    @cached_property
    def links(self) -> dict[int, BlockLinks]:
        """By the number of the matrix."""
        tile, seen = self.tile, dict[SparseRows, Any]()

        def block_links(key: int) -> BlockLinks:
            rows = read_once(tile.rows[key], seen)
            if tile.kept is not None:
                return BlockLinks(rows, 0, tile.width, tile.compiled)
            if self._from_everyone():
                return BlockLinks(rows, tile.units.start, rows.shape[1], tile.compiled)
            return BlockLinks.with_halo(rows, tile.units, tile.halos[key], tile.compiled)

        return {key: block_links(key) for key in tile.rows}

    def variable(self, name: str) -> Array:
        if name not in self._variables:
            self._variables[name] = as_numbers(self.tile.variables[name].read(), name in self.tile.with_gaps)
        return self._variables[name]

    def _cut(self, units: slice) -> list[slice]:
        runs = strips(self.tile.length(0), units.stop - units.start, self.tile.strip_cells)
        return [slice(units.start + run.start, units.start + run.stop) for run in runs]

    def _strips(self, outputs: Sequence[int], runs: Sequence[slice]) -> Iterator["_Strip"]:
        uses = count_uses(self.tile.steps, outputs, given={*self.held, *self._from_everyone()})
        return (_Strip(self, units, uses.copy()) for units in runs)

    def _hold_under_lags(self, outputs: Collection[int]) -> None:
        steps, given = self.tile.steps, {*self.held, *self._from_everyone()}
        lags = [steps[n] for n in count_uses(steps, outputs, given) if steps[n].kind in OVER_LINKS and n not in given]
        if sources := {step.inputs[0] for step in lags} - set(self.held):
            self.hold(sources)

    def _from_everyone(self) -> list[int]:
        return [number for exported in self.halo for number in exported.get(EVERYONE, ())]


@dataclass
class _Strip:
    evaluation: Evaluation
    units: slice
    uses: Counter[int]
    """How often each step has yet to be read. Its value is dropped after the last time."""
    _values: dict[int, Any] = field(default_factory=dict)

    def value(self, number: int, history: int) -> Any:
        if number not in self._values:
            self._values[number] = self._evaluate(number, self.evaluation.tile.steps[number])
        self.uses[number] -= 1
        value = self._values[number] if self.uses[number] > 0 else self._values.pop(number)
        return self.evaluation.recent(number, value, history)

    def _evaluate(self, number: int, step: Step) -> Any:
        evaluation, tile = self.evaluation, self.evaluation.tile
        if number in evaluation.held:
            return evaluation.held[number][..., self.units]
        if step.kind is Earlier:
            return self.value(step.inputs[0], step.history + 1)[..., :-1, :]
        if step.kind in OVER_LINKS:
            return self._spatial(number, step)
        inputs = [self.value(source, step.history) for source in step.inputs]
        if step.kind is ByUnit:
            return step.detail(*inputs)
        if step.kind is Several:
            return Operands(inputs, tile.compiled)
        if step.kind is Combination:
            return combined(Operands(inputs, tile.compiled), step.detail[..., None, :])[..., 0, :, :]
        length = tile.length(step.history)
        if step.kind is Column:
            values = self._column(step.detail, length, inputs)
        else:
            values = step.detail[..., None] if step.kind is ByPeriod else evaluation.fields[step.detail]
            if values.shape[-2] > 1:
                stop = values.shape[-2] - tile.later_periods
                values = values[..., stop - length : stop, :]
            values = values[..., self.units] if values.shape[-1] > 1 else values
        shape = (*values.shape[:-2], length, self.units.stop - self.units.start)
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _spatial(self, number: int, step: Step) -> Any:
        evaluation, (source,) = self.evaluation, step.inputs
        own = evaluation.of_everyone(number)
        if own is None:
            own = evaluation.under(number) if source in evaluation.held else self.value(source, step.history)
        links, halo = evaluation.links[step.detail], evaluation.halo_of(number, own)
        if step.kind is Reach:
            return links.neighbourhood(self.units, own, halo)
        if evaluation.tile.steps[source].kind is Column and evaluation.tile.steps[source].detail == INTERCEPT:
            return np.broadcast_to(first := links.lag(self.units, own[:1], halo[:1]), (len(own), first.shape[-1]))
        return links.lag(self.units, own, halo, step.fused)

    def _column(self, column: Column, length: int, lags: list[Array]) -> Array:
        tile = self.evaluation.tile

        def read(name: str) -> Array:
            if name.startswith(ASIDE):
                return lags[int(name.removeprefix(ASIDE))]
            return self.evaluation.variable(name)[..., -length:, self.units]

        values = expressions.evaluate(column.expression, read)
        if isinstance(column.expression, expressions.Call) and not np.isfinite(values).all():
            faulty = ~np.isfinite(values)
            for leaf in expressions.leaves(column.expression):
                if leaf.key in tile.with_gaps or leaf.key.startswith(ASIDE):
                    faulty &= ~np.isnan(read(leaf.key))
            for *_, period, place in np.argwhere(faulty)[:1]:
                unit = tile.units.start + tile.positions[self.units][place]
                raise NotFinite(column, int(tile.periods.stop - length + period), int(unit))
        return values
