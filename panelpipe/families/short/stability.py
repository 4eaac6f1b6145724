"""Whether estimates describe an explosive process: one whose transition 𝓑 has an eigenvalue of modulus one or more."""

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import DENSE_UNITS, structure
from panelpipe.families.short.effects import LAG, SPACETIME, TIME
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.probed import Setting, distinct
from panelpipe.families.short.sample import Sample
from panelpipe.panel.arrays import Array

POWER_STEPS = 60


def explosive(sample: Sample, inverses: Inverses, root: Root) -> Array:
    time, lag, spacetime, _ = root.effects.T
    matrices = {sample.matrices[effect] for effect in (LAG, SPACETIME) if root.null.moving[effect]}
    if not matrices:
        return np.asarray(np.abs(time) >= 1)
    kinds = [structure(sample.engine, matrix) for matrix in matrices]
    if len(matrices) == 1:
        spectrum = inverses.spectrum(*matrices)
        if spectrum.weights.errors is None or kinds[0].symmetrisable:  # then the nodes lie where the eigenvalues do
            nodes = spectrum.nodes[:, None]
            return np.asarray((np.abs(time + spacetime * nodes) >= np.abs(1 - lag * nodes)).any(axis=0))

    radius = max(max(kind.highest, -kind.lowest) for kind in kinds)
    doubtful = np.abs(root.effects[:, TIME]) + radius * (np.abs(lag) + np.abs(spacetime)) >= 1
    operators = [inverses.operator(matrix) for matrix in distinct(sample)] if doubtful.any() else []
    graph = sample.engine.graph
    radii = [graph.task(_radius, operators, Setting.of(sample, effects)) for effects in root.effects[doubtful]]
    doubtful[doubtful] = np.array(sample.engine.compute(*radii, label="Stability")) >= 1
    return np.asarray(doubtful)


def _radius(operators: list[Operator], setting: Setting) -> float:
    transition, n_units = setting.responses(operators).transition, operators[0].n_units
    if n_units <= DENSE_UNITS:
        return float(np.abs(np.linalg.eigvals(transition(np.eye(n_units)))).max())
    # The power method. The largest eigenvalue is often that of the constant, so one vector starts there.
    vectors, growth = np.random.default_rng(0).standard_normal((n_units, 2)), []
    vectors[:, 0] = 1
    for _ in range(POWER_STEPS):
        vectors = transition(vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300))
        growth.append(np.linalg.norm(vectors, axis=0))
    return float(np.prod(np.array(growth[POWER_STEPS // 2 :]) ** (2 / POWER_STEPS), axis=0).max())
