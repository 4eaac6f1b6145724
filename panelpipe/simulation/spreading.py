"""The part of a process that passes between units and periods. Every array is (stream, period, unit)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Role
from panelpipe.simulation.process import Process

INVERTED_UNITS = 200
"""Up to this many units a stored inverse takes the place of the power series."""
SMOOTHING = 0.8
"""Smooth loadings are half of (I - SMOOTHING W)⁻¹ times independent ones, which keeps their variance near one."""
TOLERANCE = 1e-12
EXPLOSION = 1e6
"""Growth of y beyond its inputs that no stable process in use comes near."""


@dataclass(frozen=True, eq=False)
class Spreader:
    """Row-standardised weights. A stream's result never depends on the other streams in its array."""

    matrices: Mapping[Role, sparse.csr_array]
    _inverses: dict[tuple[Role, float], Array] = field(default_factory=dict)

    def lag(self, role: Role, values: Array) -> Array:
        return _by_stream(self._matrix(role) @ _by_unit(values), values)

    def solve(self, role: Role, coefficient: float, values: Array) -> Array:
        """(I - coefficient W)⁻¹ values. Rows sum to at most one, so the power series' length is known in advance."""
        if not coefficient:
            return values
        matrix = self._matrix(role)
        if matrix.shape[0] <= INVERTED_UNITS:
            if (role, coefficient) not in self._inverses:
                system = np.eye(matrix.shape[0]) - coefficient * matrix.toarray()
                self._inverses[role, coefficient] = np.linalg.inv(system.T)
            return np.asarray(np.ascontiguousarray(values) @ self._inverses[role, coefficient])
        total = source = _by_unit(values)
        for _ in range(math.ceil(math.log(TOLERANCE) / math.log(abs(coefficient)))):
            total = matrix @ total
            total *= coefficient
            total += source
        return _by_stream(total, values)

    def _matrix(self, role: Role) -> sparse.csr_array:
        return self.matrices.get(role, self.matrices.get("lag"))


def spread(process: Process, spreader: Spreader, inputs: Mapping[str, Array], before: Array | None) -> dict[str, Array]:
    """y and the smooth regressors over consecutive periods. `before` is y in the period before them, if any."""
    made = {name: spreader.lag("lag", inputs[name]) for name in process.smooth_names}
    for name, law in zip(process.names, process.regressors, strict=True):
        if law == "regional":
            made[name] += inputs[name]
    slopes, contextual = process.by_regressor(process.slopes), process.by_regressor(process.contextual)
    drive = inputs["level"] + spreader.solve("error", process.spatial_error, inputs["shocks"])
    if "common" in inputs:
        smooth = process.loadings == "smooth"
        drive += spreader.solve("lag", SMOOTHING, inputs["common"]) / 2 if smooth else inputs["common"]
    if "context" in inputs:
        drive += spreader.lag("lag", inputs["context"])
    for name, values in made.items():
        drive += slopes[name] * values
        if contextual[name]:
            drive += contextual[name] * spreader.lag("lag", values)
    if not process.has_memory:
        return made | {"y": spreader.solve("lag", process.spatial_lag, drive)}

    limit = EXPLOSION * np.abs(drive[:, -1]).max()
    for period in range(drive.shape[1]):
        current = drive[:, period : period + 1]
        if before is not None:
            current += process.time_lag * before
            if process.spacetime_lag:
                current += process.spacetime_lag * spreader.lag("spacetime", before)
        current[...] = spreader.solve("lag", process.spatial_lag, current)
        before = current
    if not np.abs(drive[:, -1]).max() <= limit:
        raise InputError("The process explodes on these weights. Make time_lag, spacetime_lag or spatial_lag smaller.")
    return made | {"y": drive}


def _by_unit(values: Array) -> Array:
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)


def _by_stream(by_unit: Array, like: Array) -> Array:
    return np.ascontiguousarray(by_unit.T).reshape(like.shape)
