"""The part of a process that each unit draws on its own. Every array is (stream, period, unit)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.panel.arrays import Array
from panelpipe.simulation import laws
from panelpipe.simulation.layouts import UnitLayout
from panelpipe.simulation.process import Process
from panelpipe.simulation.streams import Streams


@dataclass(frozen=True)
class Common:
    """What units share, so that a block of them cannot draw it for itself."""

    n_units: int
    period_effects: Array | None
    group_effects: Array | None
    relative_degrees: Array | None
    factors: Array | None

    @classmethod
    def draw(cls, process: Process, layout: UnitLayout, streams: Streams) -> Self:
        by_period = by_group = degrees = None
        if process.fixed_effects in ("time", "both"):
            by_period = streams.normal(process.warm_up + process.periods, 1)
        if process.fixed_effects == "group" and layout.groups is not None:
            by_group = streams.normal(1, int(layout.groups.max()) + 1)[..., layout.groups]
        if process.heteroskedasticity == "neighbours":
            counts = np.maximum(np.diff(layout.links["lag"].indptr), 1)
            degrees = counts / counts.mean()
        factors = streams.normal(drawn_periods(process), process.factors) if process.factors else None
        return cls(len(layout.ids), by_period, by_group, degrees, factors)

    def cut(self, units: slice) -> Self:
        by_group, degrees = (None if v is None else v[..., units] for v in (self.group_effects, self.relative_degrees))
        return type(self)(units.stop - units.start, self.period_effects, by_group, degrees, self.factors)


def draw_regressors(process: Process, streams: Streams, n_units: int) -> dict[str, Array]:
    """They cover the warm-up when y needs them there."""
    regressors = {}
    for name, law in zip(process.names, process.regressors, strict=True):
        warm_up = process.warm_up if process.has_memory or law == "arma" else 0
        values = laws.regressor(law, streams, warm_up + process.periods, n_units, warm_up)
        regressors[name] = values[:, -drawn_periods(process) :]
    return regressors


def drawn_periods(process: Process) -> int:
    return process.periods + process.warm_up * process.has_memory


def draw_inputs(
    process: Process, streams: Streams, regressors: dict[str, Array], common: Common, errors: Array | None = None
) -> dict[str, Array]:
    """What becomes y: "level", "shocks", any "context", "common" and "gaps", and the smooth regressors by name.

    `errors` take the place of those of the process's law.
    """
    n_periods, n_units = drawn_periods(process), common.n_units
    smooth = process.smooth_names
    inputs = {name: regressors[name] for name in smooth}
    first = next(iter(regressors.values()), np.zeros((1, n_periods, 1)))[:, -process.periods :]

    shocks = laws.errors(process.errors, streams, n_periods, n_units) if errors is None else errors
    if process.variance != 1 or process.heteroskedasticity != "none":
        shocks *= np.sqrt(process.variance * _relative_variances(process, streams, first, common))
    if process.period_variances:
        shocks[:, -len(process.period_variances) :] *= np.sqrt(process.period_variances)[:, None]
    if process.serial_error:
        shocks = laws.autoregressive(process.serial_error, shocks)
    if process.random_effects:
        shocks += math.sqrt(process.random_effects) * streams.normal(1, n_units)

    level = np.full(shocks.shape, process.intercept)
    for name, slope in process.by_regressor(process.slopes).items():
        if name not in smooth:
            level += slope * regressors[name]
    if process.fixed_effects in ("unit", "both"):
        level += _after_initial(first).mean(axis=1, keepdims=True)
    for effects in (common.period_effects, common.group_effects):
        if effects is not None:
            level += effects[:, -n_periods:]
    contextual = process.by_regressor(process.contextual).items()
    if parts := [value * regressors[name] for name, value in contextual if value and name not in smooth]:
        inputs["context"] = np.sum(parts, axis=0)
    if common.factors is not None:
        inputs["common"] = common.factors @ streams.normal(process.factors, n_units)
    if process.has_gaps:
        inputs["gaps"] = _gaps(process, streams, n_periods, n_units)
    return inputs | {"level": level, "shocks": shocks}


def observed(variables: dict[str, Array], inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The variables with y missing in its gaps. The process itself runs on through them."""
    return variables | ({"y": np.where(inputs["gaps"], np.nan, variables["y"])} if "gaps" in inputs else {})


def _gaps(process: Process, streams: Streams, n_periods: int, n_units: int) -> Array:
    late = streams.uniform(1, n_units) < process.late_entry
    entry = late * np.ceil(streams.uniform(1, n_units) * (process.periods // 2))
    before_entry = np.arange(process.periods - n_periods, process.periods)[:, None] < entry
    return np.asarray(before_entry | (streams.uniform(n_periods, n_units) < process.missing))


def _relative_variances(process: Process, streams: Streams, first: Array, common: Common) -> Array | float:
    """Each unit's, with mean one."""
    if process.heteroskedasticity == "random":
        return np.asarray(np.exp(streams.normal(1, common.n_units) - 0.5))
    if process.heteroskedasticity == "regressor":
        # Yang's |Σ Δx| over the periods from the second on. With fewer than three periods, |x| itself.
        sizes = np.abs(first[:, -1:] - first[:, 1:2] if process.periods > 2 else first[:, -1:])
        return np.asarray(sizes / sizes.mean(axis=-1, keepdims=True))
    return 1.0 if common.relative_degrees is None else common.relative_degrees


def _after_initial(values: Array) -> Array:
    return values[:, 1:] if values.shape[1] > 1 else values
