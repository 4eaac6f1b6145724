"""Diagonals and traces of JAJ, where A is a power of some weights whose links stay within groups.

With S = A + A', Y = SU and P = JY, all that J changes comes from a few vectors:

    diag JAJ = diag A - ½ Σ u (Y + P)          ½ tr(J S J S₂) = ½ tr(S S₂) - ½ (Y'Y₂ + P'P₂)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.groups.projector import Projector, as_series
from panelpipe.engine.groups.sums import Blocks, each
from panelpipe.engine.passes.series import Lag, Series
from panelpipe.engine.traces.sums import reciprocal
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Forms:
    """One form for each matrix and each power up to the highest, in that order."""

    diagonals: Blocks
    """(form, unit): of JAJ."""
    removed: Lazy
    """(form, form): what J takes from ½ tr(S S₂)."""

    @classmethod
    def of(cls, projector: Projector, matrices: Sequence[Matrix], highest_power: int) -> Self:
        """The highest power is one or two."""
        engine = projector.engine
        basis = as_series(engine, projector.basis)
        forward = [lag for matrix in matrices for lag in lags(matrix, basis, highest_power)]
        backward = [lag for matrix in matrices for lag in lags(matrix.transposed, basis, highest_power)]
        images = engine.by_unit([*forward, *backward], _symmetrised)
        projected = projector.apply(images)
        squared = [reciprocal(matrix, matrix).rows for matrix in matrices if highest_power == 2]
        returns = [[rows.cut(units) for rows in squared] for units in engine.unit_blocks]
        diagonals = each(engine, _diagonals, projector.basis, images, projected, returns)
        return cls(diagonals, engine.graph.total(each(engine, _removed, images, projected)))


def lags(matrix: Matrix, series: Series, highest_power: int) -> list[Series]:
    """W s, W² s and so on."""
    powers = [series]
    for _ in range(highest_power):
        powers.append(Lag(matrix, powers[-1]))
    return powers[1:]


def _symmetrised(series: list[Array]) -> Array:
    """(form, vector, unit)"""
    forward, backward = np.split(np.stack(series)[..., 0, :], 2)
    return np.asarray(forward + backward)


def _diagonals(basis: Array, images: Array, projected: Array, returns: list[SparseRows]) -> Array:
    """`returns` has the entries W_ij W_ji, whose row sums are the diagonal of W²."""
    diagonals: Array = -(basis * (images + projected)).sum(axis=-2) / 2
    for place, rows in enumerate(returns):
        diagonals[2 * place + 1] += rows.read().sum(axis=1)
    return diagonals


def _removed(images: Array, projected: Array) -> Array:
    rows = np.concatenate([images, projected], axis=-2).reshape(len(images), -1)
    return np.asarray(rows @ rows.T / 2)
