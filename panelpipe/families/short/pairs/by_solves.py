"""Sums over pairs of units for any weights, one replication at a time: probes, and triangles in blocks of columns."""

from dataclasses import dataclass

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import MOST_TASKS, Probed
from panelpipe.families.short import probed
from panelpipe.families.short.pairs.martingale import Images, PairShares
from panelpipe.families.short.probed import Setting
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.unit_scores import UnitScores, joined
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Lazy

BLOCK_VALUES = 2**18
"""Entries in one block of columns of an n x n matrix."""
TASK_BLOCKS = 8


@dataclass(frozen=True)
class BySolves:
    sample: Sample
    inverses: Inverses
    effects: Array

    def between_units(self, units: UnitScores) -> tuple[Lazy, list[Lazy]]:
        graph = self.sample.engine.graph
        spreads = graph.task(joined, units.spreads)
        sums = [
            probed.between_units(self.sample, self.inverses, effects, graph.part(spreads, (number, 0)))
            for number, effects in enumerate(self.effects)
        ]
        own = graph.task(np.stack, [own for _, own in sums])
        return graph.task(_stacked, [pairs for pairs, _ in sums]), list(self.inverses.field(own).blocks)

    def pair_shares(self, units: UnitScores, ranks: Lazy, standardised: bool) -> list[Lazy]:
        sample, graph = self.sample, self.sample.engine.graph
        operators = [self.inverses.operator(matrix) for matrix in probed.distinct(sample)]
        residuals, bases = graph.task(joined, units.residual), graph.task(joined, units.basis) if standardised else None
        columns = blocks(sample.n_units, max(BLOCK_VALUES // sample.n_units // 4, 1) * 4)
        shares = [columns[some] for some in blocks(len(columns), max(-(-len(columns) // MOST_TASKS), TASK_BLOCKS))]
        by_replication = []
        for number, effects in enumerate(self.effects):
            setting, residual = Setting.of(sample, effects), graph.part(residuals, number)
            sums = graph.total([graph.task(_triangles, operators, setting, ranks, residual, some) for some in shares])
            basis = graph.part(bases, number) if standardised else None
            by_replication.append(graph.task(_pair_shares, operators, setting, residual, basis, sums))
        whole = graph.task(PairShares.stacked, by_replication)
        return [graph.task(PairShares.cut, whole, some) for some in sample.engine.unit_blocks]


def _stacked(parts: list[Probed]) -> Probed:
    errors = [part.errors for part in parts if part.errors is not None]
    return Probed(np.stack([part.value for part in parts]), np.stack(errors, axis=1) if errors else None)


def _triangles(
    operators: list[Operator], setting: Setting, ranks: Array, residual: Array, columns: list[slice]
) -> tuple[Array, Array, Array]:
    """What some columns of each term add to its diagonal and to its triangles' products with the residual."""
    responses, n_units = setting.responses(operators), len(ranks)
    diagonal = np.zeros((len(setting.terms), n_units))
    from_later, from_earlier = np.zeros((2, len(setting.terms), *residual.shape))
    for some in columns:
        identity, above = np.eye(n_units, some.stop - some.start, k=-some.start), ranks[:, None] < ranks[some]
        for term, image in responses.forward(identity):
            upper = image * above
            diagonal[term, some] = np.diagonal(image[some])
            from_later[term] += residual[:, some] @ upper.T
            from_earlier[term, :, some] = residual @ upper
    return diagonal, from_later, from_earlier


def _pair_shares(
    operators: list[Operator], setting: Setting, residual: Array, basis: Array | None, sums: tuple[Array, Array, Array]
) -> PairShares:
    def images(term: int, of_basis: Array | None) -> Images:
        diagonal, from_later, from_earlier = (part[term] for part in sums)
        return Images(setting.terms.loadings[term], diagonal, from_later, from_earlier, of_basis)

    if basis is None:
        return PairShares.of(
            setting.periods, residual[None], None, (images(t, None) for t in range(len(setting.terms)))
        )
    backward = setting.responses(operators).backward(np.ascontiguousarray(basis.reshape(-1, basis.shape[-1]).T))
    terms = (images(term, image.T.reshape(1, *basis.shape)) for term, image in backward)
    return PairShares.of(setting.periods, residual[None], basis[None], terms)
