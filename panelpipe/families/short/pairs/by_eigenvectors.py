"""Sums over pairs of units for one small symmetrisable matrix, many replications at a time.

Every M_rj is then a function of W, so W = V diag(w) V⁻¹ gives them all with no solve, and a triangle of one costs
about n² a replication rather than n³.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.traces.eigenvectors import MOST_UNITS, Eigenbasis, eigenbasis
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.probes import Probed
from panelpipe.engine.traces.structure import structure
from panelpipe.families.short.effects import ERROR, LAG, TIME, Terms, TimeMatrices
from panelpipe.families.short.pairs.martingale import Images, PairShares
from panelpipe.families.short.probed import distinct
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.unit_scores import UnitScores, joined
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Lazy

BATCH_VALUES = 2**17
"""Values in the largest array of the replications that are handled together."""


@dataclass(frozen=True)
class ByEigenvectors:
    sample: Sample
    inverses: Inverses
    effects: Array

    @staticmethod
    def serves(sample: Sample, inverses: Inverses) -> bool:
        small = len(distinct(sample)) == 1 and sample.n_units <= MOST_UNITS and inverses.mode != "approximate"
        return small and structure(sample.engine, sample.matrices[LAG]).symmetrisable

    def between_units(self, units: UnitScores) -> tuple[Lazy, list[Lazy]]:
        graph = self.sample.engine.graph
        sums = graph.task(_between_units, _Functions.of(self), graph.task(joined, units.spreads))
        return graph.part(sums, 0), list(self.inverses.field(graph.part(sums, 1)).blocks)

    def pair_shares(self, units: UnitScores, ranks: Lazy, standardised: bool) -> list[Lazy]:
        graph = self.sample.engine.graph
        basis = graph.task(joined, units.basis) if standardised else None
        whole = graph.task(_pair_shares, _Functions.of(self), ranks, graph.task(joined, units.residual), basis)
        return [graph.task(PairShares.cut, whole, some) for some in self.sample.engine.unit_blocks]


@dataclass(frozen=True)
class _Functions:
    eigenbasis: Eigenbasis
    periods: TimeMatrices
    terms: Terms
    effects: Array

    @classmethod
    def of(cls, source: ByEigenvectors) -> Self:
        sample = source.sample
        return cls(eigenbasis(sample.engine, sample.matrices[LAG]), sample.periods, sample.terms, source.effects)

    def values(self, chosen: slice) -> Array:
        """(replication, term, mode): the eigenvalues of each term."""
        time, lag, spacetime, error = self.effects[chosen].T[..., None]
        nodes = self.eigenbasis.eigenvalues
        powers = [1 / (1 - lag * nodes)]
        for _ in range(self.periods.count - 1):
            powers.append(powers[-1] * (time + spacetime * nodes) * powers[0])
        values = [
            nodes / (1 - error * nodes) if owner == ERROR else powers[power] * (1 if owner == TIME else nodes)
            for owner, power in self.terms.keys
        ]
        return np.stack(values, axis=1)

    def batches(self, width: int) -> list[slice]:
        return blocks(len(self.effects), max(BATCH_VALUES // (width * len(self.eigenbasis.eigenvalues)), 1))


def _between_units(functions: _Functions, spreads: Array) -> tuple[Probed, Array]:
    periods, terms, pairs, own = functions.periods, functions.terms, [], []
    between, centring = terms.between(periods.paired_traces), terms.loadings @ periods.traces
    for some in functions.batches(len(terms)):
        values = functions.values(some)
        diagonals = functions.eigenbasis.diagonals(values)
        weighted = diagonals * spreads[some]
        products = functions.eigenbasis.weighted_products(values, spreads[some, 0]) - weighted @ weighted.mT
        pairs.append(np.tensordot(products, between, ((1, 2), (2, 3))))
        own.append(centring.T @ diagonals)
    return Probed(np.concatenate(pairs)), np.concatenate(own)


def _pair_shares(functions: _Functions, ranks: Array, residual: Array, basis: Array | None) -> PairShares:
    eigenvectors, terms, parts = functions.eigenbasis, functions.terms, []
    triangles = eigenvectors.triangles(ranks)
    for some in functions.batches(len(terms) * residual.shape[1]):
        values, own_basis = functions.values(some), None if basis is None else basis[some]
        diagonals, (from_later, from_earlier) = eigenvectors.diagonals(values), triangles(values, residual[some])
        transposed = None if own_basis is None else eigenvectors.transposed_product(own_basis)
        images = (
            Images(
                loadings,
                diagonals[:, term],
                from_later[:, term],
                from_earlier[:, term],
                transposed and transposed(values[:, term, None, None]),
            )
            for term, loadings in enumerate(terms.loadings)
        )
        parts.append(PairShares.of(functions.periods, residual[some], own_basis, images))
    return PairShares.stacked(parts)
