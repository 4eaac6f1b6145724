"""A whole weights matrix inside one task, with its inverses, written as in dense linear algebra.

    lagged = weights @ (weights.inverse(0.4) @ vectors)        # W (I - 0.4 W)⁻¹ Z
    back = weights.inverse(0.4).mT @ (weights.mT @ vectors)

Vectors are (..., unit, vector) arrays. A coefficient may have the same leading replication axes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from panelpipe.engine.traces.bands import BandMatrix
from panelpipe.engine.traces.structure import DENSE_UNITS, Structure
from panelpipe.panel.arrays import Array, SparseRows

SLOWEST_RATE = 0.998


class Linear(Protocol):
    def __matmul__(self, vectors: Array, /) -> Array: ...

    @property
    def mT(self) -> "Linear": ...


class Identity:
    def __matmul__(self, vectors: Array, /) -> Array:
        return vectors

    @property
    def mT(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Operator:
    matrix: sparse.csr_array
    transposed: sparse.csr_array
    structure: Structure
    banded: tuple[BandMatrix, ...] = ()
    """The matrix and its transpose, where the structure has a band. Otherwise solves iterate."""
    tolerance: float = 1e-12
    """The relative error that an iterative solve may leave."""

    @classmethod
    def load(cls, rows: SparseRows, transposed_rows: SparseRows, structure: Structure) -> Self:
        matrix, transposed, band = rows.read(), transposed_rows.read(), structure.band
        banded = () if band is None else (BandMatrix(matrix, band), BandMatrix(transposed, band))
        return cls(matrix, transposed, structure, banded)

    @property
    def n_units(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def mT(self) -> Self:
        return replace(self, matrix=self.transposed, transposed=self.matrix, banded=self.banded[::-1])

    def __matmul__(self, vectors: Array, /) -> Array:
        if vectors.ndim <= 2:
            return np.asarray(self.matrix @ vectors)
        if self.n_units <= DENSE_UNITS:
            return np.asarray(self.matrix.toarray() @ vectors)
        by_unit = np.moveaxis(vectors, -2, 0)
        return np.moveaxis((self.matrix @ by_unit.reshape(self.n_units, -1)).reshape(by_unit.shape), 0, -2)

    def filtered(self, coefficient: Array | float, vectors: Array) -> Array:
        """(I - coefficient W) vectors."""
        if not np.any(coefficient):
            return vectors
        return np.asarray(vectors - np.asarray(coefficient)[..., None, None] * (self @ vectors))

    def inverse(self, coefficient: Array | float) -> Linear:
        """(I - coefficient W)⁻¹. Keep the result to reuse its factorisation."""
        coefficient = np.asarray(coefficient, dtype=np.float64)
        if not coefficient.any():
            return Identity()
        if self.n_units <= DENSE_UNITS:
            return np.linalg.inv(np.eye(self.n_units) - coefficient[..., None, None] * self.matrix.toarray())
        return _SparseInverse(self, coefficient)


@dataclass(frozen=True, eq=False)
class _SparseInverse:
    operator: Operator
    coefficients: Array
    transpose: bool = False
    solvers: dict[tuple[float, bool], Callable[[Array], Array]] = field(default_factory=dict)

    @property
    def mT(self) -> Self:
        return replace(self, transpose=not self.transpose)

    def __matmul__(self, vectors: Array, /) -> Array:
        lead = np.broadcast_shapes(self.coefficients.shape, vectors.shape[:-2])
        if not lead:
            return self._solve(float(self.coefficients), vectors)
        coefficients, vectors = (
            np.broadcast_to(self.coefficients, lead),
            np.broadcast_to(vectors, lead + vectors.shape[-2:]),
        )
        return np.reshape(
            [self._solve(float(coefficients[index]), vectors[index]) for index in np.ndindex(lead)], vectors.shape
        )

    def _solve(self, coefficient: float, vectors: Array) -> Array:
        key = coefficient, self.transpose
        if key not in self.solvers:
            self.solvers[key] = _solver(self.operator.mT if self.transpose else self.operator, coefficient)
        return self.solvers[key](vectors)


def _solver(operator: Operator, coefficient: float) -> Callable[[Array], Array]:
    if operator.banded:
        return operator.banded[0].factorised(coefficient).solve
    if iteration := _Iteration.of(operator.structure, coefficient):
        return partial(iteration.solve, operator)
    from scipy.sparse.linalg import splu

    system = sparse.eye_array(operator.n_units, format="csc") - coefficient * operator.transposed.T
    solve: Callable[[Array], Array] = splu(system, permc_spec="MMD_AT_PLUS_A").solve
    return solve


@dataclass(frozen=True)
class _Iteration:
    """Chebyshev's semi-iteration when the eigenvalues are real, and otherwise the plain power series."""

    coefficient: float
    damping: float
    spread: float
    """Half the width of the damped iteration's real spectrum; zero turns the acceleration off."""
    rate: float

    @classmethod
    def of(cls, structure: Structure, coefficient: float) -> Self | None:
        """None when it would not converge."""
        low, high = sorted((coefficient * structure.lowest, coefficient * structure.highest))
        if high >= 1:
            return None
        spread = (high - low) / (2 - low - high) if structure.symmetrisable else 0.0
        rate = spread / (1 + math.sqrt(1 - spread**2)) if structure.symmetrisable else high
        return cls(coefficient, 2 / (2 - low - high), spread, max(rate, 1e-12)) if rate < SLOWEST_RATE else None

    def solve(self, operator: Operator, vectors: Array) -> Array:
        from panelpipe.engine.traces.compiled import lanes

        solved = [self._solve_lanes(operator, source) for source in lanes(vectors)]
        return (np.hstack(solved) if len(solved) > 1 else solved[0])[:, : vectors.shape[1]]

    def _solve_lanes(self, operator: Operator, source: Array) -> Array:
        from panelpipe.engine.traces.compiled import recur

        expected = max(math.ceil(math.log(operator.tolerance) / math.log(self.rate)), 1)
        previous, current, momentum = np.zeros_like(source), self.damping * source, 2.0
        for step in range(1, 4 * expected + 50):
            momentum = 1 / (1 - self.spread**2 * momentum / 4)
            push = momentum * self.damping
            recur(
                operator.matrix,
                current,
                previous,
                source,
                (push * self.coefficient, momentum - push, 1 - momentum, push),
            )
            previous, current = current, previous
            # A matrix far from symmetric can need more steps than its eigenvalues say, or fewer.
            if step >= expected or (not self.spread and step % 8 == 0):
                allowed = operator.tolerance * (1 - self.rate) / self.rate * 10
                if np.abs(current - previous).max() <= max(allowed, 1e-14) * np.abs(current).max():
                    return current
        raise ArithmeticError(f"A solve with the spatial coefficient {self.coefficient:.6g} did not converge.")
