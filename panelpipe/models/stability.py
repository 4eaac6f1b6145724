"""Whether a dynamic spatial model is stable: whether (I - λW)⁻¹(γI + ρW₂) has all its eigenvalues within one."""

import numpy as np

from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import DENSE_UNITS
from panelpipe.panel.arrays import Array

POWER_STEPS = 60


def transition_radius(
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
