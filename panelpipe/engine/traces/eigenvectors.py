"""The eigenvectors of a small symmetrisable matrix, and through them parts of f(W) for many functions f at once.

A function is given by its values at the eigenvalues, along the last axis. Vectors are rows: (..., unit) arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.structure import strong_components, symmetric_form
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix
from panelpipe.panel.tiling import blocks

MOST_UNITS = 1_000
_BLOCK_UNITS = 24


@dataclass(frozen=True)
class Eigenbasis:
    """W = D⁻¹ V diag(eigenvalues) V' D, with V orthogonal and D = diag(scales)."""

    eigenvalues: Array
    vectors: Array
    scales: Array

    @classmethod
    def of(cls, weights: sparse.csr_array) -> Self:
        # log D_j - log D_i = log(W_ij / W_ji) / 2 on every link, which fixes D up to a factor in each component.
        labels, links = strong_components(weights), weights.toarray() != 0
        steps = np.log(weights.data / weights.T.tocsr().data) / 2
        totals = sparse.csr_array((steps, weights.indices, weights.indptr), shape=weights.shape).sum(axis=1)
        laplacian = np.diag(links.sum(axis=1)) - links + (labels[:, None] == labels) / len(labels)
        return cls(*np.linalg.eigh(symmetric_form(weights).toarray()), np.exp(-np.linalg.solve(laplacian, totals)))

    def diagonals(self, functions: Array) -> Array:
        return _times(functions, (self.vectors**2).T)

    def weighted_products(self, functions: Array, weights: Array) -> Array:
        """Σ_ij u_i u_j f(W)_ij g(W)_ji for all pairs of (replication, function, mode), and (replication, unit) u."""
        products = np.empty((*functions.shape[:-1], functions.shape[-2]))
        for number, (values, roots) in enumerate(zip(functions, np.sqrt(weights), strict=True)):
            scaled = self.vectors * roots[:, None]
            overlaps = scaled.T @ scaled
            products[number] = values @ np.square(overlaps, out=overlaps) @ values.T
        return products

    def transposed_product(self, vectors: Array) -> Callable[[Array], Array]:
        """The map from f to f(W)' applied to the vectors."""
        coordinates, back = _times(vectors, self.vectors / self.scales[:, None]), self.vectors.T * self.scales
        return lambda function: _times(coordinates * function, back)

    def triangles(self, ranks: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """With U the strict upper triangle of f(W) when units are in the order of their ranks: a map to Uv and U'v.

        It takes (replication, function, mode) and (replication, vector, unit), and gives (replication, function,
        vector, unit). Blocks on the diagonal are formed; all the rest comes from running sums in the eigenvectors.
        """
        order = np.argsort(ranks)
        left, right = (self.vectors / self.scales[:, None])[order], (self.vectors * self.scales[:, None])[order]
        parts = blocks(len(ranks), _BLOCK_UNITS)
        places = [np.triu_indices(part.stop - part.start, 1) for part in parts]
        entries = [
            (left[part][rows] * right[part][columns]).T for part, (rows, columns) in zip(parts, places, strict=True)
        ]

        def apply(functions: Array, vectors: Array) -> tuple[Array, Array]:
            vectors = vectors[..., order]
            upper, lower = np.empty((2, *functions.shape[:2], *vectors.shape[1:]))
            later, earlier = _times(vectors, right), np.zeros_like(vectors)
            for part, (rows, columns), of_block in zip(parts, places, entries, strict=True):
                own = np.ascontiguousarray(vectors[..., part])
                block = np.zeros((*functions.shape[:2], own.shape[-1], own.shape[-1]))
                block[..., rows, columns] = _times(functions, of_block)
                later -= _times(own, right[part])
                upper[..., part] = (
                    _times(functions[:, :, None] * later[:, None], left[part].T) + own[:, None] @ block.mT
                )
                lower[..., part] = (
                    _times(functions[:, :, None] * earlier[:, None], right[part].T) + own[:, None] @ block
                )
                earlier += _times(own, left[part])
            return np.take(upper, ranks, axis=-1), np.take(lower, ranks, axis=-1)

        return apply


def eigenbasis(engine: Engine, matrix: Matrix) -> Eigenbasis:
    return matrix.derived("eigenvectors", lambda: engine.run(_of_rows, matrix.rows, label="Eigenvectors"))


def _of_rows(rows: SparseRows) -> Eigenbasis:
    return Eigenbasis.of(rows.read())


def _times(rows: Array, matrix: Array) -> Array:
    """One large product, where NumPy would make a small one for each leading index."""
    return np.asarray(rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], matrix.shape[-1])
