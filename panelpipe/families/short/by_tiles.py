"""Sums over pairs of units when no spatial effect is estimated. Then M_rj is ρ^j L_r, and tiles with halos suffice."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.series import Field, Lag, Reach, Series
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.probes import Estimate
from panelpipe.engine.traces.sums import reciprocal
from panelpipe.families.short.credits import Credits, Images
from panelpipe.families.short.effects import TIME, Periods
from panelpipe.families.short.probed import distinct
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.units import Units
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class ByTiles:
    sample: Sample
    inverses: Inverses
    effects: Array

    def between_units(self, units: Units) -> tuple[Lazy, list[Lazy]]:
        sample, engine, spreads = self.sample, self.sample.engine, Field(units.spreads)
        matrices, timing = distinct(sample), self._timing()
        pairs = list(itertools.combinations_with_replacement(matrices, 2))
        weights = np.zeros((len(pairs), 4, 4))
        for (first, one), (second, other) in itertools.product(sample.matrices.items(), repeat=2):
            weights[pairs.index((one, other) if (one, other) in pairs else (other, one)), first, second] = 1
        weights = weights * (timing @ sample.periods.paired_traces @ timing.mT)[:, None]
        lags = [Lag(reciprocal(*pair), spreads) for pair in pairs]
        sums = engine.by_unit([spreads, *lags], partial(_pair_sums, weights), engine.panel.n_periods - 1)
        own = (timing @ sample.periods.traces * np.eye(4)[TIME])[..., None]
        return engine.graph.task(Estimate, engine.graph.total(sums)), [own] * len(engine.unit_blocks)

    def credits(self, units: Units, ranks: Lazy, standardised: bool) -> list[Lazy]:
        sample, timing, residual, basis = self.sample, self._timing(), Field(units.residual), Field(units.basis)
        order = self.inverses.field(sample.engine.graph.task(np.atleast_2d, ranks))
        series: list[Series] = [residual, *[basis] * standardised]
        loadings = [timing * np.eye(4)[TIME, :, None]]
        for matrix in distinct(sample):
            series += [Reach(side, inner) for side in (matrix, matrix.transposed) for inner in (order, residual)]
            series += [Lag(matrix.transposed, basis)] * standardised
            loadings.append(timing * np.array([[sample.matrices.get(effect) is matrix] for effect in range(4)]))
        return sample.engine.by_unit(series, partial(_credits, sample.periods, loadings, standardised), first_period=2)

    def _timing(self) -> Array:
        """(replication, effect, delay): the multiple of L_r at each delay."""
        terms = self.sample.terms
        powers = self.effects[:, TIME, None] ** np.array([power for _, power in terms.keys])
        return np.tensordot(powers, terms.loadings, 1)


def _pair_sums(weights: Array, series: list[Array]) -> Array:
    spreads, *lags = series
    return np.asarray(np.einsum("pr,rpab->rab", [(spreads * lag).sum(axis=(1, 2)) for lag in lags], weights))


def _credits(periods: Periods, loadings: list[Array], standardised: bool, series: list[Any]) -> Credits:
    given = iter(series)
    residual, basis = next(given), next(given) if standardised else None
    terms = [Images(loadings[0], 1.0, None, None, basis)]
    for of_matrix in loadings[1:]:
        triangles = [_triangle(next(given), next(given), later) for later in (True, False)]
        terms.append(Images(of_matrix, 0.0, triangles[0], triangles[1], next(given) if standardised else None))
    return Credits.of(periods, residual, basis, terms)


def _triangle(order: Neighbourhood, residual: Neighbourhood, later: bool) -> Array:
    """The lag over the neighbours that come after a unit, or before it."""
    links, ranks, values = order.links, order.values[0], residual.values
    kept = (ranks[links.indices] > np.repeat(ranks[: links.shape[0]], np.diff(links.indptr))) == later
    triangle = sparse.csr_array((links.data * kept, links.indices, links.indptr), shape=links.shape)
    return np.ascontiguousarray((triangle @ values.reshape(-1, values.shape[-1]).T).T).reshape(*values.shape[:-1], -1)
