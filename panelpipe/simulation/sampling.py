"""Draws batches of a design's samples, and tests them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from panelpipe.engine.traces.structure import DENSE_UNITS
from panelpipe.errors import InputError
from panelpipe.families.registry import FAMILIES
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.weights import Weights
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.ids import as_ids
from panelpipe.panel.panel import Grouping, Matrix, Panel, Role
from panelpipe.simulation.drawing import Common, draw_inputs, draw_regressors, observed
from panelpipe.simulation.experiment import Design
from panelpipe.simulation.layouts import KEYS, UnitLayout, layout_of
from panelpipe.simulation.spreading import Spreader, spread
from panelpipe.simulation.statistics import Statistics, batch_size, replicate
from panelpipe.simulation.streams import Streams, digest

_LARGEST_FITTED = 200


@dataclass(frozen=True, eq=False)
class World:
    """All that depends on the weights alone. The matrices keep their traces and spectra from batch to batch."""

    layout: UnitLayout
    matrices: Mapping[Role, Matrix]
    spreader: Spreader

    @classmethod
    def of(cls, design: Design, given: Mapping[str, Weights]) -> Self:
        layout = layout_of(design.process, design.seed, given).ordered()
        scaled = {role: standardize(links)[0] for role, links in layout.links.items()}
        return cls(layout, {role: Matrix.of(matrix) for role, matrix in scaled.items()}, Spreader(scaled))

    @staticmethod
    def key(design: Design) -> str:
        """Designs with the same key share a world."""
        process = design.process
        names = [getattr(process, key) for key in KEYS.values()]
        return digest(names, process.units, process.neighbours, process.fixed_effects == "group", design.seed)


def draw(design: Design, world: World, numbers: range) -> dict[str, Array]:
    """(replication, period, unit) arrays. Fixed regressors have no replication axis."""
    process, streams = design.process, Streams(design.sample_key, numbers)
    common = Common.draw(process, world.layout, streams)
    fixed = digest("regressors", design.seed, process.regressors, common.n_units, process.periods)
    variables = draw_regressors(process, Streams(fixed, [0]) if design.fixed_regressors else streams, common.n_units)
    inputs = draw_inputs(process, streams, variables, common)
    variables |= observed(spread(process, world.spreader, inputs, None), inputs)
    return {
        name: np.ascontiguousarray(values[0 if design.fixed_regressors and name != "y" else ..., -process.periods :, :])
        for name, values in variables.items()
    }


def model_of(design: Design, world: World, numbers: range) -> Specification:
    layout, shape = world.layout, (design.process.periods, len(world.layout.ids))
    panel = Panel.from_arrays(draw(design, world, numbers), world.matrices, tile=shape)
    panel = replace(panel, read_unit_ids=partial(as_ids, layout.ids))
    if design.process.has_gaps:
        panel = replace(panel, variables={**panel.variables, "y": replace(panel.variables["y"], has_gaps=True)})
    if layout.groups is not None:
        panel = replace(panel, groups=Grouping("group", layout.groups))
    return Specification.of(parse_formula(design.formula), panel)


def run_design(design: Design, numbers: range, size: int, world: World) -> Statistics:
    try:
        models = partial(model_of, design, world)
        return replicate(models, design.family, design.selection, design.settings, numbers, size)
    except InputError as error:
        raise InputError(f"Design {design.name}: {error}") from None


def sizes(design: Design, given: Mapping[str, Weights]) -> tuple[int, int]:
    """The replications in a vectorised batch, and in a task. They depend on the design alone."""
    process, selection = design.process, design.selection
    own = [given[name].matrix.shape[0] for key in KEYS.values() if (name := getattr(process, key)) in given]
    n_units = process.units or max(own, default=1)
    estimates = any(h.estimated for h in selection.hypotheses) if selection.hypotheses else selection.conditional
    if not FAMILIES[design.family].estimates or not (estimates or design.settings.get("held")):
        size = batch_size(n_units * process.periods)
        return size, 4 * size
    if FAMILIES[design.family].keeps_gaps:  # it fits without matrices, but holds dozens of series
        size = batch_size(4 * n_units * process.periods)
        return size, 4 * size
    # A fit holds matrices of the units' number squared.
    size = min(batch_size(n_units * max(process.periods, min(n_units, DENSE_UNITS) // 8)), _LARGEST_FITTED)
    return size, 2 * size
