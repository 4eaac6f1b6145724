"""log|I - λW| as a function of λ, from sparse factorisations at a few values.

With λ a tanh of s, the function is smooth in s right up to the ends of the valid range, so a Chebyshev interpolant
reproduces it and its derivative to about ten digits. Every later likelihood step is then free of the matrix.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Probed
from panelpipe.engine.traces.structure import Structure
from panelpipe.panel.arrays import Array

REACH = 4.5
"""The largest |s|, which leaves out 0.01% of the range at each end."""
_N_NODES = {True: 80, False: 160}
"""By whether the eigenvalues are real. Complex ones put singularities twice as near."""


class LogDeterminant(Protocol):
    @property
    def lower(self) -> float: ...

    @property
    def upper(self) -> float:
        """I - λW is invertible, and the methods hold, for λ between `lower` and `upper`."""

    def log_determinant(self, coefficient: Array) -> tuple[Array, Array]:
        """log|I - λW| and its derivative."""

    def lag_trace(self, coefficient: Array) -> Probed:
        """tr(W (I - λW)⁻¹), the negative of that derivative, with its error."""


@dataclass(frozen=True)
class Interpolated:
    middle: float
    half_width: float
    values: Chebyshev
    slopes: Chebyshev

    @classmethod
    def of(cls, parts: list[Array], structure: Structure) -> Self:
        """From the log-determinants at `nodes`."""
        at_nodes = np.concatenate(parts)
        values = Chebyshev.fit(
            REACH * chebyshev.chebpts1(len(at_nodes)), at_nodes, len(at_nodes) - 1, domain=[-REACH, REACH]
        )
        return cls(*_span(structure), values, values.deriv())

    @property
    def lower(self) -> float:
        return float(self.middle - self.half_width * np.tanh(REACH))

    @property
    def upper(self) -> float:
        return float(self.middle + self.half_width * np.tanh(REACH))

    def log_determinant(self, coefficient: Array) -> tuple[Array, Array]:
        scaled = (coefficient - self.middle) / self.half_width
        stretched = np.arctanh(scaled)
        return np.asarray(self.values(stretched)), self.slopes(stretched) / (1 - scaled**2) / self.half_width

    def lag_trace(self, coefficient: Array) -> Probed:
        return Probed(np.asarray(-self.log_determinant(coefficient)[1]))


def nodes(structure: Structure) -> Array:
    """The coefficients at which to factorise."""
    middle, half_width = _span(structure)
    return np.asarray(middle + half_width * np.tanh(REACH * chebyshev.chebpts1(_N_NODES[structure.symmetrisable])))


def at_nodes(operator: Operator, coefficients: Array) -> Array:
    return operator.banded[0].log_determinants(coefficients)


def _span(structure: Structure) -> tuple[float, float]:
    lower, upper = 1 / structure.lowest, 1 / structure.highest
    return (upper + lower) / 2, (upper - lower) / 2
