"""Traces of C_λ = B W A⁻¹ B⁻¹ and C_ρ = M B⁻¹, the matrices of the two spatial scores' quadratic forms.

With S = C + C', the covariance of two such forms is ½ tr(S_r S_q). Taking that as a sum of (S_r z)'(S_q z) over
probes keeps the information matrix positive semi-definite even when the sum is approximate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Probed
from panelpipe.models.projection import Projection
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class Coefficients:
    lag: Array
    error: Array


def plain_products(projection: Projection, matrices: tuple[Matrix, Matrix]) -> Probed:
    """½ tr(J S_r J S_q) when both coefficients are zero."""
    lag, error = matrices
    mixed = projection.symmetric_product(lag, error)
    own = [projection.symmetric_product(matrix, matrix) for matrix in matrices]
    return Probed(np.array([[own[0], mixed], [mixed, own[1]]]))


def probed_products(
    inverses: Inverses, projection: Projection, matrices: tuple[Matrix, Matrix], at: Coefficients, diagonals: bool
) -> tuple[Lazy, Lazy]:
    """½ tr(J S_r J S_q) as a `Probed`, and if asked the (..., 2, unit) diagonals of C_λ and C_ρ."""
    graph, same = inverses.engine.graph, matrices[0] is matrices[1]
    traces, own = inverses.probe(matrices, partial(_kernel, at, same, diagonals))
    correction = 0.0
    if projection.n_groups:
        operators = [inverses.operator(matrix) for matrix in dict.fromkeys(matrices)] * (1 + same)
        correction = graph.task(_group_correction, operators, at, same, projection.group_vector(), projection.n_groups)
    return graph.task(_as_matrix, traces, correction), own


def _kernel(
    at: Coefficients, same: bool, diagonals: bool, operators: list[Operator]
) -> Callable[[Array], tuple[Array, Array | None]]:
    symmetrised = _symmetrised(at, same, operators)

    def apply(vectors: Array) -> tuple[Array, Array | None]:
        lag, error = symmetrised(vectors)
        return _pair_products(lag, error) / 2, np.stack([lag, error], axis=-3) / 2 if diagonals else None

    return apply


def _symmetrised(at: Coefficients, same: bool, operators: list[Operator]) -> Callable[[Array], list[Array]]:
    """The function that takes Z to S_λ Z and S_ρ Z."""
    lag, error = operators
    unlag, unfilter = lag.inverse(at.lag), error.inverse(at.error)

    def apply(vectors: Array) -> list[Array]:
        unfiltered = unfilter @ vectors
        error_part = error @ unfiltered + unfilter.mT @ (error.mT @ vectors)
        if same:  # B commutes with W and cancels
            lag_part = lag @ (unlag @ vectors) + unlag.mT @ (lag.mT @ vectors)
        else:
            lag_part = error.filtered(at.error, lag @ (unlag @ unfiltered))
            lag_part = lag_part + unfilter.mT @ (unlag.mT @ (lag.mT @ error.mT.filtered(at.error, vectors)))
        return list(np.broadcast_arrays(lag_part, error_part))

    return apply


def _pair_products(lag: Array, error: Array) -> Array:
    pairs = ((lag, lag), (lag, error), (error, error))
    return np.stack([np.einsum("...ij,...ij->...j", first, second) for first, second in pairs], axis=-2)


def _group_correction(operators: list[Operator], at: Coefficients, same: bool, vector: Array, n_groups: int) -> Array:
    """What J adds. Each group's indicator is an eigenvector of C; groups are unlinked, so one vector serves."""
    eigenvalues = np.broadcast_arrays(*(1 / (1 - value[..., None, None]) for value in (at.lag, at.error)))
    images = _symmetrised(at, same, operators)(vector[:, None])
    return np.asarray(2 * n_groups * _pair_products(*eigenvalues) - _pair_products(*images))[..., 0]


def _as_matrix(traces: Probed, correction: Array | float) -> Probed:
    places = [[0, 1], [1, 2]]
    return Probed(
        (traces.value + correction)[..., places], None if traces.errors is None else traces.errors[..., places]
    )
