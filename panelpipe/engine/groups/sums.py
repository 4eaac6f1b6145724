"""Sums within groups of units, block by block.

A block holds many whole groups, and parts of the few that straddle its ends or are larger than a block. Only the sums
of those few pass between tasks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy

Blocks: TypeAlias = Sequence[Lazy]
"""One (..., unit) array for each of the engine's unit blocks."""


@dataclass(frozen=True)
class Members:
    """One block's groups, numbered from zero."""

    codes: Array
    """Each unit's group."""
    order: Array | None
    """Brings each group's units together; None when they are already."""
    starts: Array
    straddling: Array
    """The groups that have units in other blocks."""
    straddling_labels: Array
    """What all blocks call those, ascending."""

    @classmethod
    def of(cls, labels: Array, straddling_labels: Array) -> Self:
        distinct, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        order = None if (np.diff(codes) >= 0).all() else np.argsort(codes, kind="stable")
        return cls(
            codes, order, np.cumsum(sizes) - sizes, np.searchsorted(distinct, straddling_labels), straddling_labels
        )

    def sums(self, values: Array) -> Array:
        """(..., unit) to (..., group). NumPy adds in pairs here, so a giant group's mean keeps its digits."""
        return np.add.reduceat(values if self.order is None else values[..., self.order], self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """(..., group) to (..., unit)."""
        return np.take(values, self.codes, axis=-1)


@dataclass(frozen=True)
class Groups:
    engine: Engine
    codes: Array
    """Each unit's group, numbered in order of first appearance."""
    sizes: Array
    members: Sequence[Lazy]
    partners: Sequence[list[int]]
    """For each block, the blocks that share a group with it, itself included; or none."""

    @classmethod
    def of(cls, engine: Engine, labels: Array) -> Self:
        """`labels` has a number for each unit. Groups need not be contiguous, but then more of them straddle."""
        _, first, codes, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        by_appearance = np.argsort(first)
        codes = np.argsort(by_appearance).astype(np.min_scalar_type(-len(sizes)))[codes]
        present = [np.unique(codes[units]) for units in engine.unit_blocks]
        straddles = np.bincount(np.concatenate(present)) > 1
        shared = [own[straddles[own]] for own in present]
        ends = np.cumsum([0, *map(len, shared)])
        incidence = sparse.csr_array((np.ones(ends[-1]), np.concatenate(shared), ends), (len(shared), len(sizes)))
        members = [
            engine.graph.task(Members.of, codes[units], own)
            for units, own in zip(engine.unit_blocks, shared, strict=True)
        ]
        partners = [sorted(row) for row in (incidence @ incidence.T).tolil().rows]
        return cls(engine, codes, sizes[by_appearance], members, partners)

    def completed(self, partial_sums: Sequence[Lazy]) -> list[Lazy]:
        """Each block's (..., group) sums, with what other blocks hold of its straddling groups added."""
        graph = self.engine.graph
        parcels = [graph.task(_parcel, *pair) for pair in zip(self.members, partial_sums, strict=True)]
        return [
            graph.task(_complete, members, sums, [parcels[block] for block in partners]) if partners else sums
            for members, sums, partners in zip(self.members, partial_sums, self.partners, strict=True)
        ]

    def totals(self, values: Blocks) -> Blocks:
        """For every unit, the sum over its group."""
        sums = self.completed(each(self.engine, Members.sums, self.members, values))
        return each(self.engine, Members.spread, self.members, sums)


def each(engine: Engine, function: Callable[..., Any], *arguments: Sequence[Lazy]) -> list[Lazy]:
    """One task for each block, which gets that block's entry of every argument."""
    return [engine.graph.task(function, *entries) for entries in zip(*arguments, strict=True)]


def components(engine: Engine, matrices: Sequence[Matrix]) -> Array:
    """Labels of the weakly connected components of the matrices' links together."""
    rows, key = [matrix.rows for matrix in matrices], ("components", *matrices[1:])
    return matrices[0].derived(key, lambda: engine.run(_components, rows, label="Finding the groups"))


def _components(matrices: list[SparseRows]) -> Array:
    from scipy.sparse.csgraph import connected_components

    first, *others = (rows.read() for rows in matrices)
    links = sum(map(abs, others), start=abs(first)) if others else first
    return np.asarray(connected_components(links, connection="weak")[1])


def _parcel(members: Members, sums: Array) -> tuple[Array, Array]:
    return members.straddling_labels, sums[..., members.straddling]


def _complete(members: Members, sums: Array, parcels: list[tuple[Array, Array]]) -> Array:
    """Every block adds a group's parts in the same order, so all get the same total."""
    sums = sums.copy()
    sums[..., members.straddling] = 0.0
    for labels, values in parcels:
        _, own, theirs = np.intersect1d(members.straddling_labels, labels, assume_unique=True, return_indices=True)
        sums[..., members.straddling[own]] += values[..., theirs]
    return sums
