"""Cross products of series, split as in a two-way analysis of variance.

Each tile centres on its own means. Merging adds the spread between the tiles' means, so large levels cost no digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from panelpipe.engine.passes.factors import cross_products, factor_from, factor_of, require_finite, stacked
from panelpipe.engine.passes.products import Operands, flat, less_means, replications
from panelpipe.engine.passes.requests import Request
from panelpipe.engine.passes.series import ByPeriod, Combination, Lag, Series, Several, combine
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Moments:
    """Four orthogonal parts, each as (..., row, series) rows whose cross products are that part's."""

    n_units: int
    interaction: Array
    """What is left after unit and period means are removed."""
    between_units: Array
    """Unit means around the overall mean, counted once for each period."""
    period_means: Array
    series: tuple[Series, ...] = ()

    @property
    def n_periods(self) -> int:
        return int(self.period_means.shape[-2])

    @property
    def mean(self) -> Array:
        mean: Array = self.period_means.mean(axis=-2)
        return mean

    @property
    def between_periods(self) -> Array:
        rows: Array = np.sqrt(self.n_units) * (self.period_means - self.mean[..., None, :])
        return rows

    @property
    def level(self) -> Array:
        row: Array = np.sqrt(self.n_units * self.n_periods) * self.mean[..., None, :]
        return row

    @cached_property
    def norms(self) -> Array:
        """The length of each series before any centring."""
        parts = (self.level, self.between_units, self.between_periods, self.interaction)
        norms: Array = np.sqrt(sum(np.einsum("...rk,...rk->...k", part, part) for part in parts))
        return norms

    def of(self, series: Sequence[Series]) -> Self:
        """The moments of some of the series, in the order given."""
        numbers = {recipe: number for number, recipe in enumerate(self.series)}
        chosen = [numbers[recipe] for recipe in series]
        interaction, between, means = (
            p[..., chosen] for p in (self.interaction, self.between_units, self.period_means)
        )
        return type(self)(self.n_units, interaction, between, means, tuple(series))

    def implying(self, series: Sequence[Series], keeps_constants: Callable[[Matrix], bool]) -> Self | None:
        """The moments of other series, if each is a combination of these plus a value for each period."""
        known, n_known = {recipe: number for number, recipe in enumerate(self.series)}, len(self.series)

        def terms(recipe: Series) -> Array:
            """The coefficients, and then the periods' values."""
            match recipe:
                case _ if recipe in known:
                    return np.eye(1, n_known + self.n_periods, known[recipe])[0]
                case ByPeriod(values):
                    return np.insert(values[..., -self.n_periods :], [0] * n_known, 0.0, axis=-1)
                case Combination(parts, coefficients):
                    return np.asarray(sum(coefficients[..., k, None] * terms(part) for k, part in enumerate(parts)))
                case Lag(matrix, Combination(parts, coefficients)):
                    return terms(combine([Lag(matrix, part) for part in parts], coefficients))
                case Lag(matrix, inner) if isinstance(inner, ByPeriod) or inner == INTERCEPT:
                    if keeps_constants(matrix):
                        return terms(inner)
            raise LookupError

        try:
            weights, by_period = np.split(np.stack(np.broadcast_arrays(*map(terms, series)), -1), [n_known], axis=-2)
        except LookupError:
            return None
        interaction, between, means = (p @ weights for p in (self.interaction, self.between_units, self.period_means))
        return type(self)(self.n_units, interaction, between, means + by_period, tuple(series))


def moments(engine: Engine, series: Sequence[Series], first_period: int = 0) -> Request[Moments]:
    distinct, graph = Several(tuple(dict.fromkeys(series))), engine.graph

    def by_tiles() -> list[Lazy]:
        tiles = engine.tiles([distinct], _tile_moments, first_period, _side_by_side)
        return [graph.task(_forget_units, graph.merged(column, _merge_periods)) for column in tiles]

    def finish(merged: Moments) -> Moments:
        require_finite(merged.norms)
        return replace(merged, series=distinct.parts)

    return Request([distinct], unit_moments, finish, merge_units, by_tiles)


@dataclass(frozen=True)
class _TileMoments:
    interaction: Array
    unit_means: Array
    """(..., series, unit)"""
    period_means: Array
    """(..., period, series)"""


def _tile_moments(given: Sequence[Operands]) -> _TileMoments:
    (operands,) = given
    series = operands.broadcast()
    *lead, n_periods, n_units = shape = series[0].shape
    if operands.compiled:
        unit_means, period_means, products = _by_pieces(series)
    else:
        unit_means, period_means = (np.empty((*lead, len(series), length)) for length in (n_units, n_periods))
        runs = (([one[r] for one in series], unit_means[r], period_means[r]) for r in replications(shape, len(series)))
        products = np.concatenate([cross_products(flat(_two_way(*run))) for run in runs])
    factor = factor_from(products, lambda: flat(_two_way(series, unit_means, period_means)))
    return _TileMoments(factor, unit_means, period_means.mT)


def _by_pieces(series: list[Array]) -> tuple[Array, Array, Array]:
    """Both kinds of mean and the cross products of the interaction, in one trip through the series."""
    from panelpipe.engine.passes.compiled import PIECE_UNITS, two_way_products

    unit_means, piece_means, products = two_way_products(series)
    n_units = unit_means.shape[-1]
    counts = np.minimum(n_units - np.arange(0, n_units, PIECE_UNITS), PIECE_UNITS)
    period_means = counts @ piece_means / n_units
    if len(counts) > 1:
        spread = flat(np.sqrt(counts)[:, None] * _centred(piece_means - period_means[..., None, :]))
        products += spread @ spread.mT
    return unit_means, period_means, products


def _two_way(series: list[Array], unit_means: Array, period_means: Array) -> Array:
    """The stack of some series less their unit means and period effects. It fills in both kinds of mean."""
    *lead, n_periods, n_units = series[0].shape
    centred = np.empty((*lead, len(series), n_periods, n_units))
    np.stack(series, axis=-3, out=centred)
    np.divide(np.ones(n_periods) @ centred, n_periods, out=unit_means)
    period_means[...] = (centred.reshape(-1, n_units) @ np.ones(n_units)).reshape(period_means.shape) / n_units
    if n_periods == 1:
        return centred[..., :0]
    less_means(centred, unit_means, period_means)
    return centred


def _side_by_side(strips: list[_TileMoments]) -> _TileMoments:
    """The strips' unit means are kept, so no factor of them is needed yet."""
    parts = [Moments(s.unit_means.shape[-1], s.interaction, s.interaction[..., :0, :], s.period_means) for s in strips]
    merged, unit_means = merge_units(parts), np.concatenate([strip.unit_means for strip in strips], axis=-1)
    return _TileMoments(merged.interaction, unit_means, merged.period_means)


def _merge_periods(tiles: list[_TileMoments]) -> _TileMoments:
    counts = [tile.period_means.shape[-2] for tile in tiles]
    unit_means = sum(tile.unit_means * (count / sum(counts)) for tile, count in zip(tiles, counts, strict=True))
    assert not isinstance(unit_means, int)
    spread = [
        np.sqrt(count) * _centred(tile.unit_means - unit_means) for tile, count in zip(tiles, counts, strict=True)
    ]
    interaction = stacked([*(tile.interaction for tile in tiles), *map(factor_of, spread)])
    return _TileMoments(interaction, unit_means, np.concatenate([tile.period_means for tile in tiles], axis=-2))


def _forget_units(strip: _TileMoments) -> Moments:
    n_periods, n_units = strip.period_means.shape[-2], strip.unit_means.shape[-1]
    between = factor_of(_centred(strip.unit_means))
    return Moments(n_units, strip.interaction, np.sqrt(n_periods) * between, strip.period_means)


def unit_moments(given: Sequence[Operands]) -> Moments:
    """A kernel for one `Several`."""
    return _forget_units(_tile_moments(given))


def merge_units(strips: list[Moments]) -> Moments:
    n_units = sum(strip.n_units for strip in strips)
    period_means = sum(strip.period_means * (strip.n_units / n_units) for strip in strips)
    assert not isinstance(period_means, int)
    gaps = [replace(strip, period_means=strip.period_means - period_means) for strip in strips]
    interaction = stacked([part for gap in gaps for part in (gap.interaction, gap.between_periods)])
    between_units = stacked([part for gap in gaps for part in (gap.between_units, gap.level)])
    return Moments(n_units, interaction, between_units, period_means)


def _centred(values: Array) -> Array:
    centred: Array = values - values.mean(axis=-1, keepdims=True)
    return centred
