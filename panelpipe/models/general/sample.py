"""The first two passes for one model: its projected columns, and the sums by period that its instruments need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes, together
from panelpipe.engine.passes.products import mixed, stacked_series
from panelpipe.engine.passes.series import Lag, Series, by_unit
from panelpipe.errors import InputError
from panelpipe.models.cell_projection import CellProjection, Columns, complete_stack, period_products, pseudo_inverse
from panelpipe.models.cells import Cells, Factors
from panelpipe.models.general.equation import Equation
from panelpipe.models.own_lags import refuse_own_lags
from panelpipe.models.regression import screen
from panelpipe.models.specification import ROLES
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix


class TooFewCells(InputError):
    """The gaps leave too little for one model, though perhaps enough for a smaller one."""


@dataclass(frozen=True)
class Margins:
    """What J, which projects one period off the loadings, does to some weights A."""

    diagonal: Series
    """diag(J A J)"""
    share: Array
    """(..., period, loading, loading): (L'L)⁻¹ L'AL, the part of A that J takes out."""

    @classmethod
    def read(cls, columns: Columns, matrix: Matrix) -> Passes[Self]:
        present = by_unit(_present_loadings, columns.cells)
        sums = yield [by_unit(period_products, present, other) for other in (present, Lag(matrix, present))]
        inverse = pseudo_inverse(sums[0])[0]
        lags = (Lag(side, present) for side in (matrix, matrix.transposed))
        return cls(by_unit(partial(_diagonal, inverse, sums[1]), present, *lags), inverse @ sums[1])


@dataclass(frozen=True)
class PlainInstruments:
    """Series that the model leaves out. A cell that lacks one takes its period's and its unit's mean."""

    values: Series
    """A stack: the series, and then M times them if the model has a spatial error."""
    mean_squares: Array

    @classmethod
    def read(cls, equation: Equation, columns: Columns, series: Sequence[Series]) -> Passes[Self]:
        raw = by_unit(stacked_series, *equation.with_error_lags(series))
        absorbed = equation.model.absorbed
        ((sums, counts, squares),) = yield [by_unit(partial(_available_sums, absorbed.units), columns.cells, raw)]
        means = sums / np.maximum(counts, 1)
        means = np.cumsum(means, axis=-2) if absorbed.units else means
        values = by_unit(partial(_filled, means, absorbed.units, absorbed.periods), columns.cells, raw)
        return cls(values, (squares / np.maximum(counts.sum(axis=(-2, -1)), 1))[..., : len(series)])


@dataclass(frozen=True)
class Changes:
    """The outcome and its lags, less their initial values and then off the loadings in each period."""

    columns: Columns
    places: Sequence[int]
    initial: Sequence[Series]
    """Of one period each."""
    started: Series
    """(..., 1, 1, unit): the units that have those initial values."""
    means: Array
    """(..., series, period, loading): what is taken off."""

    @classmethod
    def read(cls, equation: Equation, columns: Columns) -> Passes[Self]:
        initial, places = [by_unit(_first_period, series) for series in equation.initial], outcome_places(equation)
        started = by_unit(_started, columns.cells, *initial * equation.model.panel.has_gaps)
        uncentred = cls(columns, places, initial, started, np.zeros((len(places), 1, columns.n_loadings)))
        if not columns.n_loadings:
            return uncentred
        present, changes = by_unit(_started_loadings, columns.cells, started), uncentred.combined(np.eye(len(places)))
        system, sums = yield [by_unit(period_products, one, present) for one in (present, changes)]
        return replace(uncentred, means=np.swapaxes(sums @ pseudo_inverse(system)[0], -3, -2))

    def combined(self, combinations: Array) -> Series:
        columns, means = self.columns, mixed(combinations, self.means)
        if columns.balanced:
            ends = [*(columns.series[place] for place in self.places), *self.initial]
            return complete_stack(ends, np.concatenate([combinations, -combinations], axis=-1), means, within=False)
        function = partial(_changes, combinations @ np.eye(len(columns.series))[self.places], combinations, means)
        return by_unit(function, columns.cells, columns.values, self.started, by_unit(stacked_series, *self.initial))


@dataclass(frozen=True)
class CellSample:
    equation: Equation
    projection: CellProjection
    regressors: dict[str, int]
    """Those that can be estimated, with their places among the columns."""
    notes: list[str]
    changes: Changes | None
    margins: Mapping[Matrix, Margins]
    plain: Mapping[str, PlainInstruments]

    @classmethod
    def read(cls, equation: Equation, effects: Sequence[str], factors: Factors | None = None) -> Passes[Self]:
        """`effects` are those whose moments will be wanted."""
        model = equation.model
        columns = Columns.of(model, equation.with_error_lags(equation.plain), factors)
        plain = {effect: series for effect in effects if (series := equation.plain_instruments(effect))}
        spatial = [model.matrix(effect) for effect in effects if effect in ROLES and (equation.demeans or factors)]
        matrices = list(dict.fromkeys(spatial))
        projection, changes, margins, instruments = yield from together(
            [
                CellProjection.read(columns),
                together([Changes.read(equation, columns)] if equation.from_initial and effects else []),
                together([Margins.read(columns, matrix) for matrix in matrices]),
                together([PlainInstruments.read(equation, columns, series) for series in plain.values()]),
            ]
        )
        regressors, notes = _screened(equation, projection)
        margins, instruments = dict(zip(matrices, margins, strict=True)), dict(zip(plain, instruments, strict=True))
        return cls(equation, projection, regressors, notes, next(iter(changes), None), margins, instruments)


def outcome_places(equation: Equation) -> list[int]:
    """The places among the columns of the outcome and its lags, and then of M times them."""
    starts = (0, len(equation.plain))[: 1 + equation.filtered]
    return [start + place for start in starts for place in range(1 + len(equation.lags))]


def _screened(equation: Equation, projection: CellProjection) -> tuple[dict[str, int], list[str]]:
    model, size = equation.model, int(projection.size.min())
    places = {name: place for place, name in enumerate(equation.regressors, start=1 + len(equation.lags))}
    if model.panel.has_gaps and size <= len(equation.plain) + equation.filtered:
        raise TooFewCells(
            f"The gaps leave too little: {int(projection.n_cells.min()):,} cells have every value that this model "
            "needs, and its fixed effects and slopes fit those exactly. Estimate fewer spatial effects, since each "
            "also needs the neighbours' values, or leave out the column that has the most gaps."
        )
    chosen = [*places.values(), 0]
    rows, norms = projection.rows[..., chosen], projection.norms[..., chosen]
    names, notes = screen(list(places), rows, norms, size, model.absorbed)

    def rows_of(series: list[Series]) -> Array:
        return projection.rows[..., [equation.plain.index(one) for one in series]]

    refuse_own_lags(model, {name: equation.regressors[name] for name in names}, equation.lags, rows_of)
    return {name: places[name] for name in names}, notes


def _present_loadings(cells: Cells) -> Array:
    """A cross-section's intercept is a regressor, but acts on the weights as a period effect does."""
    loadings = cells.loadings if cells.loadings.shape[-2] else np.ones((1, cells.loadings.shape[-1]))
    return np.asarray(cells.used * loadings[..., None, :])


def _diagonal(inverse: Array, lagged: Array, present: Array, forward: Array, backward: Array) -> Array:
    solved = inverse @ np.swapaxes(present, -3, -2)
    return np.asarray((solved * (lagged @ solved - np.swapaxes(forward + backward, -3, -2))).sum(axis=-2))[
        ..., None, :, :
    ]


def _available(cells: Cells, values: Array) -> Array:
    return np.asarray(np.isfinite(values).all(axis=-3, keepdims=True) & cells.used)


def _available_sums(changes: bool, cells: Cells, values: Array) -> tuple[Array, Array, Array]:
    """With unit effects the means are those of changes, which no unit's level can move."""
    values = np.where(_available(cells, values), values, np.nan)
    steps = np.diff(values, axis=-2, prepend=np.nan) if changes else values
    counts = np.isfinite(steps).sum(axis=-1, keepdims=True)
    return np.nansum(steps, axis=-1, keepdims=True), counts, np.nansum(values**2, axis=(-2, -1))


def _filled(means: Array, unit_effects: bool, period_effects: bool, cells: Cells, values: Array) -> Array:
    if cells.complete and np.isfinite(values.sum()):
        values = values - means
        values -= values.mean(axis=-2, keepdims=True) if unit_effects else 0.0
        return values if period_effects else values + means
    available = _available(cells, values)
    values = np.where(available, values - means, 0.0)
    if unit_effects:
        values -= available * (
            values.sum(axis=-2, keepdims=True) / np.maximum(available.sum(axis=-2, keepdims=True), 1)
        )
    return values if period_effects else values + means


def _first_period(values: Array) -> Array:
    return values[..., :1, :]


def _started(cells: Cells, *initial: Array) -> Array:
    used = cells.used[..., :1, :]
    return np.asarray(np.isfinite(stacked_series(*initial)).all(axis=-3, keepdims=True) & used) if initial else used


def _started_loadings(cells: Cells, started: Array) -> Array:
    return np.asarray(_present_loadings(cells) * started)


def _changes(
    of_values: Array, of_initial: Array, means: Array, cells: Cells, values: Array, started: Array, initial: Array
) -> Array:
    changes = mixed(of_values, values) - mixed(of_initial, initial) - cells.spread(means)
    return np.asarray(changes if cells.complete else np.where(started & cells.used, changes, 0.0))
