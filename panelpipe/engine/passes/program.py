"""Series recipes flattened into steps that a worker can run on one tile."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.engine.passes import halos
from panelpipe.engine.passes.series import ByPeriod, ByUnit, Combination, Earlier, Field, Lag, Reach, Series
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, Grid, SparseRows, as_numbers
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix
from panelpipe.panel.tiling import cache_blocks

Parcels: TypeAlias = dict[int, dict[int, Array]]
"""Halo values that one tile exports, by the block that reads them and then by the number of the lag step."""


ASIDE = "\0input "
"""Begins the name that stands in an expression for one of its step's inputs."""


class NotFinite(Exception):
    """Raised in a task with a column, a period and a unit's position, for the client to put into words."""


@dataclass
class Step:
    kind: type
    inputs: tuple[int, ...]
    detail: Any
    """The column, the coefficients, the period values, the function, or the number of the matrix or field."""
    depth: int
    """How many spatial lags deep it is, and so how many exchanges of halos it waits for."""
    history: int = 0
    """Periods before the tile that later steps need."""


class Program:
    """The client's side: steps in dependency order, and the large things that they refer to by number."""

    def __init__(self, series: Sequence[Series], weights: Matrix | None) -> None:
        """`weights` are those of a formula's W()."""
        self._weights = weights
        self.steps: list[Step] = []
        self.matrices: list[Matrix] = []
        self.fields: list[Field] = []
        self._numbers: dict[Series, int] = {}
        self.outputs = [self._add(recipe) for recipe in series]
        for step in reversed(self.steps):
            for source in (self.steps[number] for number in step.inputs):
                source.history = max(source.history, step.history + (step.kind is Earlier))

    def behind(self, outputs: Iterable[int]) -> list[Step]:
        """The steps that some outputs depend on, themselves included."""
        return [self.steps[number] for number in sorted(_uses(self.steps, outputs))]

    def _add(self, recipe: Series) -> int:
        if recipe not in self._numbers:
            inner: Sequence[Series] = ()
            detail: Any = recipe
            match recipe:
                case Column(name, expressions.Call(expressions.SPATIAL, (argument,))) if self._weights:
                    return self._add(Lag(self._weights, Column(name, argument)))
                case Column(name, expression) if expressions.is_spatial(expression):
                    lags: list[Series] = []
                    inner, detail = lags, Column(name, _set_aside(name, expression, lags))
                case Lag(matrix, source) | Reach(matrix, source):
                    if matrix not in self.matrices:
                        self.matrices.append(matrix)
                    inner, detail = [source], self.matrices.index(matrix)
                case Earlier(source):
                    inner, detail = [source], None
                case Combination(parts, coefficients):
                    inner, detail = parts, coefficients
                case ByUnit(function, parts):
                    inner, detail = parts, function
                case ByPeriod(values):
                    detail = values
                case Field():
                    detail = len(self.fields)
                    self.fields.append(recipe)
            inputs = tuple(self._add(source) for source in inner)
            depth = max((self.steps[number].depth for number in inputs), default=0) + isinstance(recipe, Lag | Reach)
            self._numbers[recipe] = len(self.steps)
            self.steps.append(Step(type(recipe), inputs, detail, depth))
        return self._numbers[recipe]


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


def run_tile(
    tile: Tile, fields: list[Array], halo: list[Parcels], outputs: list[int], then: Callable[[list[Any]], Any]
) -> Any:
    """Evaluate some steps on a tile's own periods and pass them to a kernel."""
    evaluation = _Evaluation(tile, fields, halo, _uses(tile.steps, outputs))
    return then([evaluation.value(number, history=0) for number in outputs])


def export_halos(
    tile: Tile,
    fields: list[Array],
    halo: list[Parcels],
    lags: list[int],
    transposed_rows: Mapping[int, SparseRows],
    block_size: int,
) -> Parcels:
    """For each block that needs them, this tile's share of the values under some lag steps."""
    evaluation = _Evaluation(tile, fields, halo, _uses(tile.steps, [tile.steps[number].inputs[0] for number in lags]))
    wanted = {key: halos.exports(rows.read(), tile.units, block_size) for key, rows in transposed_rows.items()}
    parcels: Parcels = {}
    for number in lags:
        step = tile.steps[number]
        values = evaluation.value(step.inputs[0], step.history) if wanted[step.detail] else np.empty(0)
        for reader, positions in wanted[step.detail].items():
            parcels.setdefault(reader, {})[number] = values[..., positions]
    return parcels


def parcel_for(parcels: Parcels, reader: int) -> Parcels:
    return {reader: parcels.get(reader, {})}


@dataclass
class _Evaluation:
    """Arrays here all end at the tile's last period, and reach back as far as their step's history."""

    tile: Tile
    fields: list[Array]
    halo: list[Parcels]
    uses: Counter[int]
    """How often each step has yet to be read. Its value is dropped after the last time."""
    _values: dict[int, Any] = field(default_factory=dict)
    _variables: dict[str, Array] = field(default_factory=dict)
    _links: dict[int, sparse.csr_array] = field(default_factory=dict)

    def value(self, number: int, history: int) -> Any:
        step = self.tile.steps[number]
        if number not in self._values:
            self._values[number] = self._evaluate(number, step)
        self.uses[number] -= 1
        value = self._values[number] if self.uses[number] else self._values.pop(number)
        return value if step.kind in (Reach, ByUnit) else value[..., -self._length(history) :, :]

    def _length(self, history: int) -> int:
        return int(self.tile.periods.stop - self.tile.periods.start + history)

    def _evaluate(self, number: int, step: Step) -> Any:
        if step.kind is Earlier:
            return self.value(step.inputs[0], step.history + 1)[..., :-1, :]
        inputs = [self.value(source, step.history) for source in step.inputs]
        if step.kind is ByUnit:
            return step.detail(*inputs)
        if step.kind is Combination:
            return _combination(inputs, step.detail)
        if step.kind in (Lag, Reach):
            if step.detail not in self._links:
                self._links[step.detail] = halos.localised(self.tile.rows[step.detail].read(), self.tile.units)
            parcels = (exported.get(self.tile.block, {}) for exported in self.halo)
            links, pieces = self._links[step.detail], [parcel[number] for parcel in parcels if number in parcel]
            if step.kind is Lag:
                return halos.lag(links, inputs[0], pieces)
            return halos.Neighbourhood(links, np.concatenate([inputs[0], *pieces], axis=-1))
        length = self._length(step.history)
        if step.kind is Column:
            values = self._column(step.detail, length, inputs)
        else:
            values = step.detail[..., None] if step.kind is ByPeriod else self.fields[step.detail]
            if values.shape[-2] > 1:
                stop = values.shape[-2] - self.tile.later_periods
                values = values[..., stop - length : stop, :]
        return np.broadcast_to(values, (*values.shape[:-2], length, self.tile.units.stop - self.tile.units.start))

    def _column(self, column: Column, length: int, lags: list[Array]) -> Array:
        def read(name: str) -> Array:
            if name.startswith(ASIDE):
                return lags[int(name.removeprefix(ASIDE))]
            if name not in self._variables:
                self._variables[name] = as_numbers(self.tile.variables[name].read(), name in self.tile.with_gaps)
            return self._variables[name][..., -length:, :]

        values = expressions.evaluate(column.expression, read)
        if isinstance(column.expression, expressions.Call) and not np.isfinite(values).all():
            faulty = ~np.isfinite(values)
            for leaf in expressions.leaves(column.expression):
                if leaf.key in self.tile.with_gaps or leaf.key.startswith(ASIDE):
                    faulty &= ~np.isnan(read(leaf.key))
            for *_, period, unit in np.argwhere(faulty)[:1]:
                raise NotFinite(
                    column, int(self.tile.periods.stop - length + period), int(self.tile.units.start + unit)
                )
        return values


def variables_of(column: Column) -> list[str]:
    """Those that a step reads from the panel."""
    return [leaf.key for leaf in expressions.leaves(column.expression) if not leaf.key.startswith(ASIDE)]


def _set_aside(name: str, expression: expressions.Expression, lags: list[Series]) -> expressions.Expression:
    """With each spatial lag moved to a list, and a name in its place."""
    if not isinstance(expression, expressions.Call):
        return expression
    if expression.function != expressions.SPATIAL:
        return expressions.Call(
            expression.function, tuple(_set_aside(name, part, lags) for part in expression.arguments)
        )
    lags.append(Column(name, expression))
    return expressions.Name(f"{ASIDE}{len(lags) - 1}")


def _uses(steps: Sequence[Step], outputs: Iterable[int]) -> Counter[int]:
    """How often each step is read on the way to some outputs."""
    uses = Counter(outputs)
    for number in reversed(range(len(steps))):
        if number in uses:
            uses.update(steps[number].inputs)
    return uses


def _combination(parts: list[Array], coefficients: Array) -> Array:
    shape = np.broadcast_shapes((*coefficients.shape[:-1], 1, 1), *(part.shape for part in parts))
    total, weights = np.empty(shape), np.broadcast_to(coefficients[..., None, :], (*shape[:-2], 1, len(parts)))
    parts = [np.broadcast_to(part, shape) for part in parts]
    for some in cache_blocks(shape, 0, len(parts)):
        rows = total[some]
        stack = np.empty((*rows.shape[:-2], len(parts), *rows.shape[-2:]))
        for index, part in enumerate(parts):
            stack[..., index, :, :] = part[some]
        flat = rows.reshape(*rows.shape[:-2], 1, -1)
        np.matmul(weights[some] if len(shape) > 2 else weights, stack.reshape(*stack.shape[:-2], -1), out=flat)
    return total
