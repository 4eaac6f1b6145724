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
from panelpipe.engine.traces.probes import Probed
from panelpipe.families.short.effects import TIME, TimeMatrices
from panelpipe.families.short.pairs.martingale import Images, PairShares
from panelpipe.families.short.probed import distinct
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.unit_scores import UnitScores
from panelpipe.models.sandwich import mutual_variances
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class ByTiles:
    sample: Sample
    inverses: Inverses
    effects: Array

    def between_units(self, units: UnitScores) -> tuple[Lazy, list[Lazy]]:
        sample, engine, spreads = self.sample, self.sample.engine, Field(units.spreads)
        matrices, timing = distinct(sample), self._timing()
        pairs = list(itertools.combinations_with_replacement(matrices, 2))
        weights = np.zeros((len(pairs), 4, 4))
        for (first, one), (second, other) in itertools.product(sample.matrices.items(), repeat=2):
            weights[pairs.index((one, other) if (one, other) in pairs else (other, one)), first, second] = 1
        weights = weights * (timing @ sample.periods.paired_traces @ timing.mT)[:, None]
        own = (timing @ sample.periods.traces * np.eye(4)[TIME])[..., None]
        return engine.graph.task(_pair_sums, weights, mutual_variances(engine, pairs, spreads)), [own] * len(
            engine.unit_blocks
        )

    def pair_shares(self, units: UnitScores, ranks: Lazy, standardised: bool) -> list[Lazy]:
        sample, timing, residual, basis = self.sample, self._timing(), Field(units.residual), Field(units.basis)
        order = self.inverses.field(sample.engine.graph.task(np.atleast_2d, ranks))
        series: list[Series] = [residual, *[basis] * standardised]
        loadings = [timing * np.eye(4)[TIME, :, None]]
        for matrix in distinct(sample):
            series += [Reach(side, inner) for side in (matrix, matrix.transposed) for inner in (order, residual)]
            series += [Lag(matrix.transposed, basis)] * standardised
            loadings.append(timing * np.array([[sample.matrices.get(effect) is matrix] for effect in range(4)]))
        return sample.engine.by_unit(
            series, partial(_pair_shares, sample.periods, loadings, standardised), first_period=2
        )

    def _timing(self) -> Array:
        """(replication, effect, delay): the multiple of L_r at each delay."""
        terms = self.sample.terms
        powers = self.effects[:, TIME, None] ** np.array([power for _, power in terms.keys])
        return np.tensordot(powers, terms.loadings, 1)


def _pair_sums(weights: Array, sums: Array) -> Probed:
    return Probed(np.einsum("pr,rpab->rab", sums, weights))


def _pair_shares(periods: TimeMatrices, loadings: list[Array], standardised: bool, series: list[Any]) -> PairShares:
    given = iter(series)
    residual, basis = next(given), next(given) if standardised else None
    terms = [Images(loadings[0], 1.0, None, None, basis)]
    for of_matrix in loadings[1:]:
        triangles = [_triangle(next(given), next(given), later) for later in (True, False)]
        terms.append(Images(of_matrix, 0.0, triangles[0], triangles[1], next(given) if standardised else None))
    return PairShares.of(periods, residual, basis, terms)


def _triangle(order: Neighbourhood, residual: Neighbourhood, later: bool) -> Array:
    """The lag over the neighbours that come after a unit, or before it."""
    links, ranks, values = order.links, order.values[0], residual.values
    kept = (ranks[links.indices] > np.repeat(ranks[: links.shape[0]], np.diff(links.indptr))) == later
    triangle = sparse.csr_array((links.data * kept, links.indices, links.indptr), shape=links.shape)
    return np.ascontiguousarray((triangle @ values.reshape(-1, values.shape[-1]).T).T).reshape(*values.shape[:-1], -1)
