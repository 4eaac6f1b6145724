"""Runs a program's steps on one tile.

A kernel whose results can be merged gets the tile in strips of a few units, so that all the steps between the data and
its sums happen in the processor's cache. Only the series under a spatial lag are held for the whole tile.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from panelpipe.engine.passes import halos
from panelpipe.engine.passes.halos import BlockLinks, Units
from panelpipe.engine.passes.products import mixed, replications, stacked_series
from panelpipe.engine.passes.program import ASIDE, SPATIAL, Step, count_uses
from panelpipe.engine.passes.series import ByPeriod, ByUnit, Combination, Earlier, Lag, Reach
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, Grid, SparseRows, as_numbers
from panelpipe.panel.design import Column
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

    @property
    def whole(self) -> slice:
        return slice(0, self.units.stop - self.units.start)

    def length(self, history: int) -> int:
        return int(self.periods.stop - self.periods.start + history)


def run_tile(
    tile: Tile, fields: list[Array], halo: list[Parcels], outputs: list[int], kernel: Kernel, merge: Kernel | None
) -> Any:
    """Evaluate some steps on a tile's own periods and pass them to a kernel. `merge` joins its results on strips."""
    evaluation = _Evaluation(tile, fields, halo)
    runs = evaluation.cut(tile.whole) if merge else [tile.whole]
    if len(runs) > 1:
        evaluation.hold_under_lags(outputs, tile.whole)
    results = [kernel([strip.value(number, 0) for number in outputs]) for strip in evaluation.strips(outputs, runs)]
    return merge(results) if merge and len(runs) > 1 else results[0]


def export_halos(
    tile: Tile,
    fields: list[Array],
    halo: list[Parcels],
    lags: list[int],
    readers: Mapping[int, dict[int, Array] | SparseRows],
    block_size: int,
) -> Parcels:
    """For each block that needs them, this tile's share of the values under some lag steps.

    `readers` has for each matrix the block's exports, or the rows of the transpose to find them from. Only the units
    that are exported, and the neighbours that their own lags need, are evaluated.
    """
    wanted = {
        key: own if isinstance(own, dict) else halos.exports(own.read(), tile.units, block_size)
        for key, own in readers.items()
    }
    if not (border := [positions for own in wanted.values() for positions in own.values()]):
        return {}
    evaluation, parcels = _Evaluation(tile, fields, halo), dict[int, dict[int, Array]]()
    evaluation.hold([tile.steps[number].inputs[0] for number in lags], evaluation.among(border))
    for number in lags:
        for reader, positions in wanted[tile.steps[number].detail].items():
            parcels.setdefault(reader, {})[number] = evaluation.under(number)[..., positions]
    return parcels


def export_all(tile: Tile, fields: list[Array], halo: list[Parcels], lags: list[int]) -> dict[int, Array]:
    """This tile's values under some lag steps, for `joined_parcel`."""
    evaluation = _Evaluation(tile, fields, halo)
    evaluation.hold([tile.steps[number].inputs[0] for number in lags], tile.whole)
    return {number: evaluation.under(number) for number in lags}


def joined_parcel(exported: list[dict[int, Array]], alike: Mapping[int, int]) -> Parcels:
    """`alike` names, for each lag step, the exported one that has the same input."""
    joined = {number: np.concatenate([part[number] for part in exported], axis=-1) for number in exported[0]}
    return {EVERYONE: {number: joined[first] for number, first in alike.items()}}


def parcel_for(parcels: Parcels, reader: int) -> Parcels:
    return {reader: parcels.get(reader, {})}


@dataclass
class _Evaluation:
    """What a tile's strips share. Arrays all end at its last period, and reach back as far as their step's history."""

    tile: Tile
    fields: list[Array]
    halo: list[Parcels]
    held: dict[int, Array] = field(default_factory=dict)
    """Steps' values on the whole block. Units that no lag reads may be left unset."""
    _variables: dict[str, Array] = field(default_factory=dict)
    _links: dict[int, BlockLinks] = field(default_factory=dict)
    _halos: dict[int, Array] = field(default_factory=dict)

    def cut(self, units: Units) -> Sequence[Units]:
        count = self.tile.whole.stop if isinstance(units, slice) else len(units)
        runs = strips(self.tile.length(0), count, any(step.kind is ByUnit for step in self.tile.steps))
        return runs if isinstance(units, slice) else [units[some] for some in runs]

    def among(self, positions: list[Array]) -> Units:
        """The units at some positions, or all if that is little more."""
        units = np.flatnonzero(np.bincount(np.concatenate(positions)))
        return units if 2 * len(units) < self.tile.whole.stop else self.tile.whole

    def strips(self, outputs: Sequence[int], runs: Sequence[Units]) -> Iterator["_Strip"]:
        uses = count_uses(self.tile.steps, outputs, given={*self.held, *self._from_everyone()})
        return (_Strip(self, units, uses.copy()) for units in runs)

    def hold(self, numbers: Collection[int], units: Units) -> None:
        """Evaluate some steps on some units, and keep the values."""
        steps = self.tile.steps
        self.hold_under_lags(numbers, units)
        numbers = sorted(set(numbers) - set(self.held))
        leaves = [number for number in numbers if not steps[number].inputs]
        for some, where in ((leaves, [self.tile.whole]), ([n for n in numbers if n not in leaves], self.cut(units))):
            found: dict[int, Array] = {}
            for strip in self.strips(some, where):
                for number in some:
                    values = strip.value(number, steps[number].history)
                    if values.shape[-1] == self.tile.whole.stop:
                        found[number] = values
                        continue
                    if number not in found:
                        found[number] = np.empty((*values.shape[:-1], self.tile.whole.stop))
                    found[number][..., strip.units] = values
            self.held |= found

    def hold_under_lags(self, outputs: Collection[int], units: Units) -> None:
        """Hold what the spatial lags behind some outputs need, for those on some units."""
        steps, given = self.tile.steps, {*self.held, *self._from_everyone()}
        lags = [steps[n] for n in count_uses(steps, outputs, given) if steps[n].kind in SPATIAL and n not in given]
        if lags := [step for step in lags if step.inputs[0] not in self.held]:
            if not isinstance(units, slice):
                units = self.among([units, *(self.links(key).neighbours(units) for key in {s.detail for s in lags})])
            self.hold({step.inputs[0] for step in lags}, units)

    def under(self, number: int) -> Array:
        """The held input of a lag step."""
        step = self.tile.steps[number]
        return self.recent(step.inputs[0], self.held[step.inputs[0]], step.history)

    def recent(self, number: int, values: Any, history: int) -> Any:
        uncut = self.tile.steps[number].kind in (Reach, ByUnit)
        return values if uncut else values[..., -self.tile.length(history) :, :]

    def of_everyone(self, number: int) -> Array | None:
        """A lag step's input on all the units of the panel, if that was sent."""
        parcels = (exported[EVERYONE] for exported in self.halo if EVERYONE in exported)
        return next((parcel[number] for parcel in parcels if number in parcel), None)

    def halo_of(self, number: int, own: Array) -> Array:
        if number not in self._halos:
            parcels = (exported.get(self.tile.block, {}) for exported in self.halo)
            pieces = [parcel[number] for parcel in parcels if number in parcel]
            self._halos[number] = np.concatenate([np.empty((*own.shape[:-1], 0)), *pieces], axis=-1)
        return self._halos[number]

    def links(self, key: int) -> BlockLinks:
        if key not in self._links:
            tile, rows = self.tile, self.tile.rows[key].read()
            if self._from_everyone():
                self._links[key] = BlockLinks(rows, tile.units.start, rows.shape[1], tile.compiled)
            else:
                self._links[key] = BlockLinks.with_halo(rows, tile.units, tile.halos[key], tile.compiled)
        return self._links[key]

    def variable(self, name: str) -> Array:
        if name not in self._variables:
            self._variables[name] = as_numbers(self.tile.variables[name].read(), name in self.tile.with_gaps)
        return self._variables[name]

    def _from_everyone(self) -> list[int]:
        return [number for exported in self.halo for number in exported.get(EVERYONE, ())]


@dataclass
class _Strip:
    evaluation: _Evaluation
    units: Units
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
        if step.kind in SPATIAL:
            return self._spatial(number, step)
        inputs = [self.value(source, step.history) for source in step.inputs]
        if step.kind is ByUnit:
            return step.detail(*inputs)
        if step.kind is Combination:
            return _combination(inputs, step.detail, tile.compiled)
        length = tile.length(step.history)
        if step.kind is Column:
            values = self._column(step.detail, length, inputs)
        else:
            values = step.detail[..., None] if step.kind is ByPeriod else evaluation.fields[step.detail]
            if values.shape[-2] > 1:
                stop = values.shape[-2] - tile.later_periods
                values = values[..., stop - length : stop, :]
            values = values[..., self.units] if values.shape[-1] > 1 else values
        width = self.units.stop - self.units.start if isinstance(self.units, slice) else len(self.units)
        shape = (*values.shape[:-2], length, width)
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _spatial(self, number: int, step: Step) -> Any:
        evaluation, (source,) = self.evaluation, step.inputs
        own = evaluation.of_everyone(number)
        if own is None:
            own = evaluation.under(number) if source in evaluation.held else self.value(source, step.history)
        links = evaluation.links(step.detail)
        return (links.lag if step.kind is Lag else links.neighbourhood)(
            self.units, own, evaluation.halo_of(number, own)
        )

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
                unit = np.arange(tile.units.start, tile.units.stop)[self.units][place]
                raise NotFinite(column, int(tile.periods.stop - length + period), int(unit))
        return values


def _combination(parts: list[Array], coefficients: Array, compiled: bool) -> Array:
    shape = np.broadcast_shapes((*coefficients.shape[:-1], 1, 1), *{part.shape for part in parts})
    total, parts = np.empty(shape), [part if part.shape == shape else np.broadcast_to(part, shape) for part in parts]
    if compiled and len(shape) == 2:
        from panelpipe.engine.passes.compiled import add_three

        spare = -len(parts) % 3
        parts, coefficients = parts + parts[-1:] * spare, np.concatenate([coefficients, np.zeros(spare)])
        for start in range(0, len(parts), 3):
            add_three(coefficients[start : start + 3], *parts[start : start + 3], start > 0, total)
        return total
    weights = np.broadcast_to(coefficients[..., None, :], (*shape[:-2], 1, len(parts)))
    for some in replications(shape, len(parts)):
        mixed(weights[some], stacked_series(*(part[some] for part in parts)), out=total[some][..., None, :, :])
    return total
