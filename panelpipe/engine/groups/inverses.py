"""(I - λW)⁻¹ group by group, when all groups are small.

Groups of one size are inverted together, for all replications at once. A sparse factorisation would take them one
replication at a time.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from panelpipe.engine.groups.sums import Groups
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Linear, Operator
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy

LARGEST_GROUP = 64
MOST_VALUES = 2**22
"""The sum of the groups' squared sizes: what one inverse holds."""


@dataclass(frozen=True)
class GroupInverses(Inverses):
    operators: dict[Matrix, Lazy] = field(default_factory=dict)

    def operator(self, matrix: Matrix) -> Lazy:
        return self.operators[matrix]


def by_groups(inverses: Inverses, groups: Groups, matrices: tuple[Matrix, ...]) -> Inverses:
    """The same inverses, taken group by group if that pays. No link may leave its group."""
    if groups.sizes.max() > LARGEST_GROUP or (groups.sizes**2).sum() > MOST_VALUES:
        return inverses
    task = inverses.engine.graph.task
    operators = {matrix: task(_GroupOperator.of, inverses.operator(matrix), groups.codes) for matrix in matrices}
    return GroupInverses(inverses.engine, inverses.mode, inverses.step, operators)


@dataclass(frozen=True, eq=False)
class _BlockDiagonal:
    members: tuple[Array, ...]
    """For each size of group, the (group, member) positions of the units."""
    blocks: tuple[Array, ...]
    """For each size, (..., group, member, member)."""

    @property
    def mT(self) -> Self:
        return replace(self, blocks=tuple(block.mT for block in self.blocks))

    def __matmul__(self, vectors: Array, /) -> Array:
        images = np.empty(np.broadcast_shapes((*self.blocks[0].shape[:-3], 1, 1), vectors.shape))
        for units, block in zip(self.members, self.blocks, strict=True):
            images[..., units, :] = block @ np.take(vectors, units, axis=-2)
        return images


@dataclass(frozen=True, eq=False)
class _GroupOperator(Operator):
    dense: _BlockDiagonal = field(kw_only=True)
    inverses: dict[tuple[tuple[int, ...], bytes], _BlockDiagonal] = field(default_factory=dict)
    """The last two that were asked for. One fit uses each several times."""

    @classmethod
    def of(cls, operator: Operator, codes: Array) -> Self:
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        members = tuple(order[sizes[codes[order]] == size].reshape(-1, size) for size in np.unique(sizes))
        blocks = []
        for units in members:
            links, size = operator.matrix[units.ravel()][:, units.ravel()].tocoo(), units.shape[1]
            blocks.append(np.zeros((*units.shape, size)))
            blocks[-1][links.row // size, links.row % size, links.col % size] = links.data
        dense = _BlockDiagonal(members, tuple(blocks))
        return cls(operator.matrix, operator.transposed, operator.structure, dense=dense)

    @property
    def mT(self) -> Self:
        return replace(super().mT, dense=self.dense.mT, inverses={})

    def __matmul__(self, vectors: Array, /) -> Array:
        return self.dense @ vectors if vectors.ndim > 2 else super().__matmul__(vectors)

    def inverse(self, coefficient: Array | float) -> Linear:
        coefficient = np.asarray(coefficient, dtype=np.float64)
        if not coefficient.any():
            return super().inverse(coefficient)
        key = coefficient.shape, coefficient.tobytes()
        if (inverse := self.inverses.get(key)) is None:
            scale = coefficient[..., None, None, None]
            blocks = tuple(np.linalg.inv(np.eye(block.shape[-1]) - scale * block) for block in self.dense.blocks)
            inverse = self.inverses[key] = replace(self.dense, blocks=blocks)
            for stale in list(self.inverses)[:-2]:
                self.inverses.pop(stale, None)
        return inverse
