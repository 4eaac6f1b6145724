"""Several functions of one matrix with real eigenvalues, as combinations of its first few Chebyshev polynomials.

Their products with vectors then take one sparse product for each degree, however many solves the functions stand for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import DENSE_UNITS, Structure
from panelpipe.panel.arrays import Array

N_NODES = 256
EXACT = 1e-12


@dataclass(frozen=True)
class ChebyshevBasis:
    doubled: sparse.csr_array
    """Twice the matrix, after its eigenvalues are mapped into [-1, 1]."""
    coefficients: Array
    """(function, degree)"""

    @classmethod
    def of(cls, operator: Operator, functions: Callable[[Operator], tuple[Array, Array]], most: int) -> Self | None:
        """None unless `most` polynomials are as accurate as the operator's solves.

        `functions` gives, for a diagonal matrix, each function's diagonal and the size that its error is judged by.
        """
        kind = operator.structure
        if not kind.symmetrisable:
            return None
        middle, half_width = kind.interval
        tolerance = EXACT if operator.banded or operator.n_units <= DENSE_UNITS else operator.tolerance / 10
        points = chebyshev.chebpts1(N_NODES)
        nodes = sparse.diags_array(middle + half_width * points, format="csr")
        with np.errstate(all="ignore"):
            values, sizes = functions(Operator(nodes, nodes, Structure(True, kind.lowest, kind.highest, N_NODES, None)))
            coefficients = (
                values @ chebyshev.chebvander(points, N_NODES - 1) * np.append(1, [2] * (N_NODES - 1)) / N_NODES
            )
            matters = ~(np.abs(coefficients) <= tolerance * sizes[:, None]).all(axis=0)
        count = 1 + int(np.flatnonzero(matters).max(initial=0))
        if count > min(most, N_NODES // 2):
            return None
        shifted = operator.matrix - middle * sparse.eye_array(operator.n_units, format="csr")
        return cls(shifted * (2 / half_width), coefficients[:, :count])

    def forward(self, vectors: Array) -> Iterator[tuple[int, Array]]:
        """Each degree, and its polynomial times some (unit, vector) vectors."""
        return self._products(self.doubled, vectors)

    def backward(self, vectors: Array) -> Iterator[tuple[int, Array]]:
        """The same with the transposes."""
        return self._products(self.doubled.T, vectors)

    def _products(self, doubled: sparse.sparray, vectors: Array) -> Iterator[tuple[int, Array]]:
        yield 0, vectors
        previous, current = vectors, vectors
        for degree in range(1, self.coefficients.shape[1]):
            following = doubled @ current
            following -= previous if degree > 1 else following / 2
            previous, current = current, following
            yield degree, current
