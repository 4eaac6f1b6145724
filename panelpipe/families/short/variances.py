"""The variance of the scores at a root, by each method.

The rows are the slopes, the variance and the effects. The effects' scores are taken off the others, which changes no
statistic. `saqs` has the effects only.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from panelpipe.data.arrays import Array
from panelpipe.data.chunks import blocks
from panelpipe.engine.graph import Lazy
from panelpipe.engine.inverses import Inverses
from panelpipe.engine.probes import Estimate
from panelpipe.families.short.by_modes import ByModes
from panelpipe.families.short.by_solves import BySolves
from panelpipe.families.short.by_tiles import ByTiles
from panelpipe.families.short.credits import Credits, id_ranks, low_rank_moves
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.units import Units

RUNNING_VALUES = 2**20
"""Units times slopes whose running sums one task takes, unless a single slope has more."""


@dataclass(frozen=True)
class Sums:
    score: Array
    """Σ_i g_i"""
    variance: Array
    errors: Array | None = None
    """Draws of the error in the variance."""


def variances(sample: Sample, inverses: Inverses, root: Root, methods: Collection[str]) -> dict[str, Sums]:
    engine, graph = sample.engine, sample.engine.graph
    route = ByTiles if not root.null.is_spatial else ByModes if ByModes.serves(sample, inverses) else BySolves
    pairs, units = route(sample, inverses, root.effects), Units.read(sample, root, "saqs" in methods)
    lazy: dict[str, Lazy] = {}
    if "sandwich" in methods:
        between, own = pairs.between_units(units)
        total = graph.total([graph.task(_centred, *block) for block in zip(units.scores, own, strict=True)])
        lazy["sandwich"] = graph.task(_with_pairs, total, between)
    if {"aqs", "saqs"} & set(methods):
        ranks = graph.task(id_ranks, engine.panel.read_unit_ids)
        credits = pairs.credits(units, ranks, standardised="saqs" in methods and sample.n_slopes > 0)
        if "aqs" in methods:
            lazy["aqs"] = graph.total([graph.task(_adjusted, *b) for b in zip(units.scores, credits, strict=True)])
        if "saqs" in methods:
            moves = _low_rank_moves(sample, inverses, units, credits, ranks)
            by_block = zip(units.scores, credits, units.offsets, moves, strict=True)
            lazy["saqs"] = graph.total([graph.task(_standardised, *block) for block in by_block])
    found = dict(zip(lazy, engine.compute(*lazy.values(), label="Variances"), strict=True))
    return {method: Sums(*parts) for method, parts in found.items()}


def _low_rank_moves(sample: Sample, inverses: Inverses, units: Units, credits: list[Lazy], ranks: Lazy) -> list[Lazy]:
    """Running sums follow the ids across all blocks, so a task takes all units for a few slopes."""
    graph, by_block = sample.engine.graph, list(zip(units.scores, units.partners, credits, strict=True))
    moves = [
        graph.task(low_rank_moves, ranks, [graph.task(_factors, *block, slopes) for block in by_block])
        for slopes in blocks(sample.n_slopes, max(RUNNING_VALUES // (sample.n_units * len(sample.factor)), 1))
    ]
    return list(inverses.field(graph.total(moves)).blocks) if moves else [0.0] * len(by_block)


def _factors(scores: Array, partners: Array, credits: Credits, slopes: slice) -> tuple[Array, Array]:
    return scores[:, slopes].copy(), partners[:, :, slopes] + credits.partners[:, :, slopes]


def _sums(contributions: Array) -> tuple[Array, Array]:
    return contributions.sum(axis=-1), contributions @ contributions.mT


def _centred(scores: Array, own: Array) -> tuple[Array, Array]:
    return _sums(np.concatenate([scores[:, :-4], scores[:, -4:] - own], axis=1))


def _with_pairs(sums: tuple[Array, Array], between: Estimate) -> tuple[Array, Array, Array | None]:
    def padded(matrix: Array) -> Array:
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(sums[1].shape[-1] - 4, 0)] * 2)

    return sums[0], sums[1] + padded(between.value), None if between.errors is None else padded(between.errors)


def _adjusted(scores: Array, credits: Credits) -> tuple[Array, Array]:
    """(3.10)"""
    return _centred(scores, -credits.moved)


def _standardised(scores: Array, credits: Credits, offsets: Array, moves: Array) -> tuple[Array, Array]:
    """(4.4), divided by the variance."""
    return _sums(scores[:, -4:] + credits.moved + credits.offsets + offsets - moves)
