"""Whether a dynamic spatial model is stable: whether (I - λW)⁻¹(γI + ρW₂) has all its eigenvalues within one."""

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import DENSE_UNITS, structure
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix

POWER_STEPS = 60


def invertible(inverses: Inverses, weights: Matrix, spatial_lag: float) -> bool:
    """Whether I - λW is, all the way from zero to this spatial lag."""
    kind = structure(inverses.engine, weights)
    if max(spatial_lag * kind.lowest, spatial_lag * kind.highest) < 1:
        return True
    spectrum = inverses.spectrum(weights)
    return spectrum.lower < spatial_lag < spectrum.upper


def explosive(inverses: Inverses, weights: Matrix, carried: Matrix, effects: Array) -> Array:
    """For each row of γ, λ and ρ. `carried` is W₂."""
    engine, (time, lag, spacetime) = inverses.engine, effects.T
    matrices = {matrix for matrix, effect in ((weights, lag), (carried, spacetime)) if effect.any()}
    kinds = [structure(engine, matrix) for matrix in matrices]
    radius = max((max(kind.highest, -kind.lowest) for kind in kinds), default=0.0)
    doubtful: Array = np.abs(time) + radius * (np.abs(lag) + np.abs(spacetime)) >= 1
    if not (matrices and doubtful.any()):
        return doubtful
    if len(matrices) == 1:
        spectrum = inverses.spectrum(*matrices)
        if spectrum.weights.errors is None or kinds[0].symmetrisable:  # then the nodes lie where the eigenvalues do
            nodes = spectrum.nodes[:, None]
            return np.asarray((np.abs(time + spacetime * nodes) >= np.abs(1 - lag * nodes)).any(axis=0))
    operators = inverses.operator(weights), inverses.operator(carried)
    radii = [engine.graph.task(_transition_radius, *operators, *row.tolist()) for row in effects[doubtful]]
    doubtful[doubtful] = np.array(engine.compute(*radii, label="Stability")) >= 1
    return doubtful


def _transition_radius(
    lag: Operator, spacetime: Operator, time_lag: float, spatial_lag: float, spacetime_lag: float
) -> float:
    unlag = lag.inverse(spatial_lag)

    def transition(vectors: Array) -> Array:
        return unlag @ (time_lag * vectors + spacetime_lag * (spacetime @ vectors))

    if lag.n_units <= DENSE_UNITS:
        return float(np.abs(np.linalg.eigvals(transition(np.eye(lag.n_units)))).max())
    # The power method. The largest eigenvalue is often that of the constant, so one vector starts there.
    vectors, growth = np.random.default_rng(0).standard_normal((lag.n_units, 2)), []
    vectors[:, 0] = 1
    for _ in range(POWER_STEPS):
        vectors = transition(vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300))
        growth.append(np.linalg.norm(vectors, axis=0))
    return float(np.prod(np.array(growth[POWER_STEPS // 2 :]) ** (2 / POWER_STEPS), axis=0).max())
