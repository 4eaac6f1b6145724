"""Whether estimates describe an explosive process: one whose transition 𝓑 has an eigenvalue of modulus one or more."""

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.structure import structure
from panelpipe.families.short.effects import ERROR, LAG, SPACETIME, TIME
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.sample import Sample
from panelpipe.models.stability import transition_radius
from panelpipe.panel.arrays import Array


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
    operators = (
        [inverses.operator(matrix) for matrix in (sample.matrices[LAG], sample.matrices[SPACETIME])]
        if doubtful.any()
        else []
    )
    graph = sample.engine.graph
    radii = [graph.task(transition_radius, *operators, *effects[:ERROR].tolist()) for effects in root.effects[doubtful]]
    doubtful[doubtful] = np.array(sample.engine.compute(*radii, label="Stability")) >= 1
    return np.asarray(doubtful)
