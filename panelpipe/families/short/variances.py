"""The variance of the scores at a root, by each method.

The rows are the effects, the slopes and the variance. The effects' scores are taken off the others, which changes no
statistic. `saqs` has the effects only.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.probes import Probed
from panelpipe.families.short.effects import EFFECT_ROWS, EFFECTS, SLOPE_ROWS, VARIANCE_ROW, TimeMatrices
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.pairs.by_eigenvectors import ByEigenvectors
from panelpipe.families.short.pairs.by_solves import BySolves
from panelpipe.families.short.pairs.by_tiles import ByTiles
from panelpipe.families.short.pairs.martingale import PairShares, id_ranks, low_rank_moves
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.unit_scores import UnitScores
from panelpipe.inference.remarks import drift_sums, period_drift, period_loadings
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Lazy

RUNNING_VALUES = 2**20
"""Units times slopes whose running sums one task takes, unless a single slope has more."""


@dataclass(frozen=True)
class Sums:
    score: Array
    """Σ_i g_i"""
    variance: Array
    errors: Array | None = None
    """Draws of the error in the variance."""
    drift: Array | None = None
    """For a single sample: the mean that unequal variances between periods give the effects' scores."""


def variances(sample: Sample, inverses: Inverses, root: Root, methods: Collection[str]) -> dict[str, Sums]:
    engine, graph = sample.engine, sample.engine.graph
    route = (
        ByTiles if not root.null.is_spatial else ByEigenvectors if ByEigenvectors.serves(sample, inverses) else BySolves
    )
    pairs, units = route(sample, inverses, root.effects), UnitScores.read(sample, root, "saqs" in methods)
    lazy: dict[str, Lazy] = {}
    shift, periods = _period_shift(sample, root), sample.periods
    if "sandwich" in methods:
        between, own = pairs.between_units(units)
        total = graph.total([graph.task(_centred, shift, *block) for block in zip(units.scores, own, strict=True)])
        removed = root.period_share @ periods.paired_traces @ root.period_share.mT
        lazy["sandwich"] = graph.task(_with_pairs, total, between, removed)
    if {"aqs", "saqs"} & set(methods):
        ranks = graph.task(id_ranks, engine.panel.read_unit_ids)
        pair_shares = pairs.pair_shares(units, ranks, standardised="saqs" in methods and sample.n_slopes > 0)
        if "aqs" in methods:
            by_unit = zip(units.scores, pair_shares, strict=True)
            lazy["aqs"] = graph.total([graph.task(_adjusted, shift, *block) for block in by_unit])
        if "saqs" in methods:
            moves = _low_rank_moves(sample, inverses, units, pair_shares, ranks)
            by_block = zip(units.scores, pair_shares, units.offsets, moves, strict=True)
            lazy["saqs"] = graph.total([graph.task(_standardised, *block) for block in by_block])
    by_period = None
    if not sample.shape:
        loadings = period_loadings(root.rule.by_delay(root.effects, periods.count)[0], periods.count)
        by_period = graph.total([graph.task(_drift_sums, periods, loadings, block) for block in units.residual])
    by_period, *totals = engine.compute(by_period, *lazy.values(), label="Variances")
    drift = None if by_period is None else period_drift(by_period, sample.n_units)
    return {method: replace(Sums(*parts), drift=drift) for method, parts in zip(lazy, totals, strict=True)}


def _period_shift(sample: Sample, root: Root) -> Array:
    """(replication, score, 1): each unit's even part of what period effects take from the scores' means."""
    shift = np.zeros((len(root.effects), len(EFFECTS) + sample.n_slopes + 1, 1))
    if sample.period_effects:
        lost = sample.periods.count - 1
        shift[:, VARIANCE_ROW] = lost
        shift[:, EFFECT_ROWS, 0] = (
            root.period_share @ sample.periods.traces - lost * root.adjustment.gradient / sample.n_free
        )
    return shift / sample.n_units


def _drift_sums(periods: TimeMatrices, loadings: Array, residual: Array) -> Array:
    return drift_sums(loadings, (periods.basis.T @ residual[0]) ** 2)


def _low_rank_moves(
    sample: Sample, inverses: Inverses, units: UnitScores, pair_shares: list[Lazy], ranks: Lazy
) -> list[Lazy]:
    """Running sums follow the ids across all blocks, so a task takes all units for a few slopes."""
    graph, by_block = sample.engine.graph, list(zip(units.scores, units.partners, pair_shares, strict=True))
    moves = [
        graph.task(low_rank_moves, ranks, [graph.task(_factors, *block, slopes) for block in by_block])
        for slopes in blocks(sample.n_slopes, max(RUNNING_VALUES // (sample.n_units * len(sample.factor)), 1))
    ]
    return list(inverses.field(graph.total(moves)).blocks) if moves else [0.0] * len(by_block)


def _factors(scores: Array, partners: Array, pair_shares: PairShares, slopes: slice) -> tuple[Array, Array]:
    return scores[:, SLOPE_ROWS][:, slopes].copy(), partners[:, :, slopes] + pair_shares.partners[:, :, slopes]


def _sums(contributions: Array) -> tuple[Array, Array]:
    return contributions.sum(axis=-1), contributions @ contributions.mT


def _centred(shift: Array, scores: Array, own: Array) -> tuple[Array, Array]:
    centred = scores + shift
    centred[:, EFFECT_ROWS] -= own
    return _sums(centred)


def _with_pairs(sums: tuple[Array, Array], between: Probed, removed: Array) -> tuple[Array, Array, Array | None]:
    def padded(matrix: Array) -> Array:
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, sums[1].shape[-1] - len(EFFECTS))] * 2)

    return (
        sums[0],
        sums[1] + padded(between.value - removed),
        None if between.errors is None else padded(between.errors),
    )


def _adjusted(shift: Array, scores: Array, pair_shares: PairShares) -> tuple[Array, Array]:
    """(3.10)"""
    return _centred(shift, scores, -pair_shares.moved)


def _standardised(scores: Array, pair_shares: PairShares, offsets: Array, moves: Array) -> tuple[Array, Array]:
    """(4.4), divided by the variance."""
    return _sums(scores[:, EFFECT_ROWS] + pair_shares.moved + pair_shares.offsets + offsets - moves)
