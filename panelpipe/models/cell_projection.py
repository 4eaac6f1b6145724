"""The projection off unit effects, period effects and factors, exactly, on a panel that may have gaps.

Each unit's own effects go first, by P_i. What is left of the period effects α solves one system for all units:

    (Σ_i l_i l_i' ⊗ P_i) α = Σ_i l_i ⊗ P_i a_i          the projected series is P_i (a_i - α l_i)

l_i is a one, followed by the unit's loadings on any factors. Projecting off the loadings is what allows for the error
in estimated factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.factors import factor_of, require_finite, stacked
from panelpipe.engine.passes.lockstep import Merging, Passes
from panelpipe.engine.passes.moments import merge_units, unit_moments
from panelpipe.engine.passes.products import Operands, combined, flat, mixed, stacked_series
from panelpipe.engine.passes.series import Series, Several, by_unit
from panelpipe.errors import InputError
from panelpipe.models.cells import Cells, Factors
from panelpipe.models.projection import PanelProjection
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT

LARGEST_SYSTEM = 5_000
"""With gaps, the periods times one more than the factors. A task holds a matrix of that order."""


@dataclass(frozen=True)
class Columns:
    """Some series as recipes for a pass: the cells that have them all, and their stack, which is zero elsewhere."""

    cells: Series
    values: Series
    n_loadings: int
    series: Sequence[Series]
    balanced: PanelProjection | None
    """The same projection in closed form, if there are neither gaps nor factors."""

    @classmethod
    def of(cls, model: Specification, series: Sequence[Series], factors: Factors | None = None) -> Self:
        absorbed, raw = model.absorbed, by_unit(stacked_series, *series)
        n_loadings = absorbed.periods + (0 if factors is None else factors.values.shape[-1])
        if model.panel.has_gaps and n_loadings * model.panel.n_periods > LARGEST_SYSTEM:
            raise InputError(
                f"With gaps, the periods times the number of period effects and factors can be at most "
                f"{LARGEST_SYSTEM:,}. Use fewer factors or periods, or --fixed-effects unit."
            )
        # Otherwise the cells need only a shape, and what uses them does not wait for the spatial lags.
        balanced = None if model.panel.has_gaps or factors else PanelProjection(model.engine, absorbed)
        source = INTERCEPT if balanced else raw
        cells = by_unit(partial(Cells.of, model.panel.has_gaps, absorbed.units, absorbed.periods, factors), source)
        return cls(cells, by_unit(Cells.kept, cells, raw), n_loadings, series, balanced)


@dataclass(frozen=True)
class CellProjection:
    columns: Columns
    inverse: Array
    """Of the system. For a complete panel, of Σ_i l_i l_i' alone."""
    period_effects: Array
    """(..., series, period, loading)"""
    rows: Array
    """(..., row, series): a factor of the projected series."""
    norms: Array
    """Their lengths before the projection."""
    n_cells: Array
    n_units: Array
    """Those with a cell in use."""
    size: Array
    """The observations that are left."""

    @classmethod
    def read(cls, columns: Columns) -> Passes[Self]:
        """Two passes, or one in closed form."""
        if columns.balanced:
            return (yield from cls._in_closed_form(columns, columns.balanced))
        ((system, sums, squares, counts),) = yield [by_unit(_first_sums, columns.cells, columns.values)]
        require_finite(squares)
        inverse, rank = pseudo_inverse(system)
        effects = _solved(inverse, sums)
        (factor,) = yield [by_unit(partial(_factor, effects), columns.cells, columns.values)]
        n_cells, n_units, n_own, copies = np.moveaxis(counts, -1, 0)
        lost = n_own + rank * (1 if system.shape[-1] > columns.n_loadings else copies / np.maximum(n_units, 1))
        return cls(columns, inverse, effects, factor.value, np.sqrt(squares), n_cells, n_units, n_cells - lost)

    @classmethod
    def _in_closed_form(cls, columns: Columns, projection: PanelProjection) -> Passes[Self]:
        (merged,) = yield [by_unit(_moments, Several(tuple(columns.series)))]
        moments, n_units = merged.value, merged.value.n_units
        require_finite(moments.norms)
        rows = stacked(projection.of_moments(moments).strata)
        means = moments.period_means - projection.absorbed.units * moments.mean[..., None, :]
        effects = means.mT[..., None][..., : columns.n_loadings]
        counts = map(np.array, (n_units * projection.n_periods, n_units, projection.size))
        return cls(columns, np.eye(columns.n_loadings) / n_units, effects, rows, moments.norms, *counts)

    def projected(self, combinations: Array, places: Sequence[int]) -> Series:
        """A stack of (..., series, column) combinations, in which only the columns at some places occur."""
        columns, effects = self.columns, mixed(combinations, self.period_effects)
        if columns.balanced:
            series = [columns.series[place] for place in places]
            return complete_stack(series, combinations[..., places], effects, columns.balanced.absorbed.units)
        return by_unit(partial(_projected, combinations, effects), columns.cells, columns.values)

    def solve(self, sums: Array) -> Array:
        """The period effects of other series, from their `Cells.period_sums`."""
        return _solved(self.inverse, sums)


def complete_stack(series: Sequence[Series], combinations: Array, period_effects: Array, within: bool) -> Series:
    """Combinations off their period effects, and with `within` off their unit means, with neither gaps nor factors."""
    function = partial(combined, combinations=combinations, within=within, by_period=period_effects.sum(axis=-1))
    return by_unit(function, Several(tuple(series)))


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """Of a positive semi-definite matrix, whatever the scales of its rows; and its rank."""
    roots = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = 1 / np.where(roots > 1e-150, roots, np.inf)
    sizes, axes = np.linalg.eigh(matrix * scale[..., :, None] * scale[..., None, :])
    axes *= scale[..., None] / np.sqrt(np.where(sizes > 1e-10, sizes, np.inf))[..., None, :]
    return axes @ axes.mT, (sizes > 1e-10).sum(axis=-1)


def period_products(first: Array, second: Array) -> Array:
    """(..., period, series, series): two stacks' products over the units."""
    return np.asarray(np.swapaxes(first, -3, -2) @ np.moveaxis(second, -3, -1))


def _solved(inverse: Array, sums: Array) -> Array:
    if inverse.shape[-1] == sums.shape[-1]:
        return np.asarray(sums @ inverse[..., None, :, :])
    return np.asarray(flat(sums) @ inverse).reshape(
        *np.broadcast_shapes(sums.shape[:-3], inverse.shape[:-2]), *sums.shape[-3:]
    )


def _first_sums(cells: Cells, values: Array) -> tuple[Array, ...]:
    n_periods, n_units = values.shape[-2:]
    by_unit = np.broadcast_to(cells.used, (*cells.used.shape[:-2], n_periods, n_units)).sum(axis=(-3, -2))
    present = np.count_nonzero(by_unit, axis=-1)
    own = present * cells.basis.shape[-3]
    counts = np.stack([by_unit.sum(axis=-1), present, own, present * n_periods - own], axis=-1)
    return _system(cells), cells.period_sums(values), np.vecdot(flat(values), flat(values)), counts


def _system(cells: Cells) -> Array:
    """Its rows and columns run over the periods, and within each over the loadings."""
    if cells.complete or not cells.loadings.shape[-2]:
        return np.asarray(cells.loadings @ cells.loadings.mT)
    present = cells.used * cells.loadings[..., None, :]
    blocks = period_products(present, present)
    *lead, n_periods, n_loadings, _ = blocks.shape
    system = np.zeros((*lead, n_periods, n_loadings, n_periods, n_loadings))
    np.einsum("...tatb->...tab", system)[...] = blocks
    system = system.reshape(*lead, n_periods * n_loadings, -1)
    for vector in cells.vectors:
        rows = np.swapaxes(vector * present, -3, -2).reshape(*lead, n_periods * n_loadings, -1)
        system -= rows @ rows.mT
    return system


def _factor(effects: Array, cells: Cells, values: Array) -> Merging:
    return Merging(factor_of(flat(cells.project(values, effects))), stacked)


def _moments(operands: Operands) -> Merging:
    return Merging(unit_moments([operands]), merge_units)


def _projected(combinations: Array, period_effects: Array, cells: Cells, values: Array) -> Array:
    return cells.project(mixed(combinations, values), period_effects)
