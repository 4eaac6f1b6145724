"""Cross products of series, split as in a two-way analysis of variance.

Each tile centres on its own means. Merging adds the spread between the tiles' means, so large levels cost no digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from panelpipe.engine.passes.factors import factor_of, stacked
from panelpipe.engine.passes.series import Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks, cache_blocks
from panelpipe.runtime.graph import Pending

CACHE_UNITS = 2**13
"""Unit means that are centred and multiplied at a time, so that the work stays in the processor's cache."""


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

    @property
    def norms(self) -> Array:
        """The length of each series before any centring."""
        parts = (self.level, self.between_units, self.between_periods, self.interaction)
        norms: Array = np.sqrt(sum((part**2).sum(axis=-2) for part in parts))
        return norms

    def of(self, series: Sequence[Series]) -> Self:
        """The moments of some of the series, in the order given."""
        numbers = {recipe: number for number, recipe in enumerate(self.series)}
        chosen = [numbers[recipe] for recipe in series]
        interaction, between, means = (
            p[..., chosen] for p in (self.interaction, self.between_units, self.period_means)
        )
        return type(self)(self.n_units, interaction, between, means, tuple(series))


def moments(engine: Engine, series: Sequence[Series], first_period: int = 0) -> Moments:
    """One pass over the panel."""
    pending = pending_moments(engine, series, first_period)
    return pending.finish(*engine.compute(pending.lazy, label="Cross products"))


def pending_moments(engine: Engine, series: Sequence[Series], first_period: int = 0) -> Pending[Moments]:
    """The same pass, to compute together with other work."""
    distinct = tuple(dict.fromkeys(series))
    graph = engine.graph
    if len(engine.time_blocks(distinct, first_period)) == 1:
        strips = engine.by_unit(distinct, _strip_moments, first_period)
    else:
        tiles = engine.tiles(distinct, _tile_moments, first_period)
        strips = [graph.task(_forget_units, graph.merged(strip, _merge_periods)) for strip in tiles]

    def finish(merged: Moments) -> Moments:
        if not np.isfinite(merged.norms).all():
            raise InputError("A column holds infinite values, or values so large that their squares are. Rescale it.")
        return replace(merged, series=distinct)

    return Pending(graph.merged(strips, _merge_units), finish)


@dataclass(frozen=True)
class _TileMoments:
    interaction: Array
    unit_means: Array
    """(..., series, unit)"""
    period_means: Array
    """(..., period, series)"""


def _tile_moments(series: list[Array]) -> _TileMoments:
    *_, n_periods, n_units = series[0].shape
    lead = np.broadcast_shapes(*(values.shape[:-2] for values in series))
    unit_means, period_means = np.empty((*lead, len(series), n_units)), np.empty((*lead, n_periods, len(series)))
    for index, values in enumerate(series):
        unit_means[..., index, :] = np.ones(n_periods) @ values / n_periods
        period_means[..., index] = values @ np.ones(n_units) / n_units
    if n_periods == 1:
        return _TileMoments(np.zeros((*lead, len(series), len(series))), unit_means, period_means)
    # Unit mean plus period effect is a product of two columns and two rows, which BLAS forms faster than broadcasting.
    left = np.ones((*lead, len(series), n_periods, 2))
    left[..., 1] = _centred(period_means.mT)
    series = [np.broadcast_to(values, (*lead, n_periods, n_units)) for values in series]

    def centred(piece: tuple[Any, ...]) -> Array:
        means = unit_means[piece]
        right = np.ones((*means.shape[:-1], 2, means.shape[-1]))
        right[..., 0, :] = means
        rows = left[piece[:-1]] @ right
        for index, values in enumerate(series):
            np.subtract(values[piece], rows[..., index, :, :], out=rows[..., index, :, :])
        return np.asarray(rows.reshape(*rows.shape[:-2], -1))

    # A piece is some whole replications, or else some units of the one sample.
    runs = cache_blocks((*lead, n_periods, n_units), 0 if lead else -1, len(series))
    pieces = [(some, ..., slice(None)) if lead else (..., some) for some in runs]
    return _TileMoments(factor_of(lambda: map(centred, pieces), by_replication=bool(lead)), unit_means, period_means)


def _merge_periods(tiles: list[_TileMoments]) -> _TileMoments:
    counts = [tile.period_means.shape[-2] for tile in tiles]
    unit_means = sum(tile.unit_means * (count / sum(counts)) for tile, count in zip(tiles, counts, strict=True))
    assert not isinstance(unit_means, int)
    spread = [
        np.sqrt(count) * _centred(tile.unit_means - unit_means) for tile, count in zip(tiles, counts, strict=True)
    ]
    interaction = stacked([*(tile.interaction for tile in tiles), factor_of(lambda: spread)])
    return _TileMoments(interaction, unit_means, np.concatenate([tile.period_means for tile in tiles], axis=-2))


def _forget_units(strip: _TileMoments) -> Moments:
    n_periods, n_units = strip.period_means.shape[-2], strip.unit_means.shape[-1]
    means = strip.unit_means.mean(axis=-1, keepdims=True)
    between = factor_of(lambda: (strip.unit_means[..., units] - means for units in blocks(n_units, CACHE_UNITS)))
    return Moments(n_units, strip.interaction, np.sqrt(n_periods) * between, strip.period_means)


def _strip_moments(series: list[Array]) -> Moments:
    return _forget_units(_tile_moments(series))


def _merge_units(strips: list[Moments]) -> Moments:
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
