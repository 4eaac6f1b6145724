"""A sparse LU of I - λW for maps of middle size.

In reverse Cuthill-McKee order such a matrix is block tridiagonal. Its factors are then small dense blocks, and solves
with thousands of vectors run as matrix products, several times faster than SuperLU's. There is no pivoting between
blocks: within the valid range of λ the matrix is diagonally similar to a dominant or a positive definite one.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from panelpipe.panel.arrays import Array

SMALLEST_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Band:
    """An order of the units, cut into runs such that links join only the same run or the next."""

    order: Array
    cuts: list[int]

    @classmethod
    def of(cls, weights: sparse.csr_array) -> Self:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        links = sparse.csr_array(abs(weights) + abs(weights).T + sparse.eye_array(weights.shape[0]))
        orders = (np.arange(weights.shape[0]), reverse_cuthill_mckee(links, symmetric_mode=True))
        return min((cls(order, _cuts(links, order)) for order in orders), key=lambda band: band.work)

    @property
    def runs(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.cuts)]

    @property
    def work(self) -> float:
        """The sum of the runs' cubed lengths."""
        return float((np.diff(self.cuts).astype(float) ** 3).sum())

    @property
    def n_values(self) -> int:
        return 3 * int((np.diff(self.cuts) ** 2).sum())

    def eigenvalues(self, symmetric: sparse.csr_array) -> Array:
        """Of a matrix that has this band."""
        from scipy.linalg import eigvals_banded

        lower = sparse.tril(symmetric[self.order][:, self.order], format="coo")
        diagonals = np.zeros((int((lower.row - lower.col).max(initial=0)) + 1, len(self.order)))
        diagonals[lower.row - lower.col, lower.col] = lower.data
        return np.asarray(eigvals_banded(diagonals, lower=True))


@dataclass(frozen=True, eq=False)
class BandMatrix:
    weights: sparse.csr_array
    band: Band

    @cached_property
    def blocks(self) -> list[tuple[Array, Array, Array]]:
        """For each run, its rows' dense blocks below, on and above the diagonal."""
        ordered, cuts = self.weights[self.band.order][:, self.band.order], self.band.cuts
        triples = []
        for before, run, after in zip([0, *cuts], self.band.runs, [*cuts[2:], cuts[-1]], strict=False):
            rows = ordered[run, before:after].toarray()
            below, own, above = np.split(rows, [run.start - before, run.stop - before], axis=1)
            triples.append((below, own, above))
        return triples

    def log_determinants(self, coefficients: Array) -> Array:
        """log|I - λW| for each of some λ."""
        scale = coefficients[:, None, None]
        total, carried = np.zeros(len(coefficients)), np.zeros((0, len(self.blocks[0][1])))
        for below, own, above in self.blocks:
            pivot = np.eye(len(own)) - scale * own - scale**2 * (below @ carried)
            total += np.linalg.slogdet(pivot)[1]
            carried = np.linalg.solve(pivot, above)
        return total

    def factorised(self, coefficient: float) -> "BandSolver":
        steps, upper = [], np.zeros((0, len(self.blocks[0][1])))
        for below, own, above in self.blocks:
            inverse = np.linalg.inv(np.eye(len(own)) - coefficient * (own + below @ upper))
            upper = coefficient * (inverse @ above)
            steps.append((np.hstack([coefficient * (inverse @ below), inverse]), upper))
        return BandSolver(self.band, steps)


@dataclass(frozen=True, eq=False)
class BandSolver:
    band: Band
    steps: list[tuple[Array, Array]]
    """For each run: what eliminates forward over it and the run before, and what substitutes back from the next."""

    def solve(self, vectors: Array) -> Array:
        values = np.asarray(vectors[self.band.order], dtype=np.float64)
        sweep = list(zip(self.band.runs, self.steps, strict=True))
        for run, (forward, _) in sweep:
            values[run] = forward @ values[run.stop - forward.shape[1] : run.stop]
        for run, (_, backward) in reversed(sweep[:-1]):
            values[run] += backward @ values[run.stop : run.stop + backward.shape[1]]
        solved = np.empty_like(values)
        solved[self.band.order] = values
        return solved


def _cuts(links: sparse.csr_array, order: Array) -> list[int]:
    places = np.argsort(order)
    reach = np.maximum.accumulate(np.maximum.reduceat(places[links.indices], links.indptr[:-1])[order])
    cuts = [0]
    while cuts[-1] < len(order):
        linked = int(reach[cuts[-1] - 1]) + 1 if cuts[-1] else 0
        cuts.append(min(max(linked, cuts[-1] + SMALLEST_BLOCK), len(order)))
    return cuts
