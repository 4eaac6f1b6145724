"""Draws batches of a design's samples, and tests them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np

from panelpipe.engine.traces.structure import DENSE_UNITS
from panelpipe.errors import InputError
from panelpipe.families.registry import FAMILIES
from panelpipe.io.weights.order import take
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.weights import Weights
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.ids import as_ids
from panelpipe.panel.panel import Grouping, Matrix, Panel, Role
from panelpipe.simulation.drawing import Common, draw_inputs, draw_regressors, drawn_periods, observed
from panelpipe.simulation.experiment import OWN, STUDIED, Design, check_columns
from panelpipe.simulation.layouts import KEYS, UnitLayout, layout_of
from panelpipe.simulation.own import OwnFunction
from panelpipe.simulation.spreading import Spreader, spread
from panelpipe.simulation.statistics import NO_REASON, Statistics, aligned, batch_size, replicate
from panelpipe.simulation.streams import Streams, digest, generator

_LARGEST_FITTED = 200
_LARGEST_OWN = 50
"""The user's functions take one sample at a time, and may be slow."""
_ONE_BY_ONE = 10
"""The replications in a task of `fit` or `diagnose`."""


@dataclass(frozen=True, eq=False)
class World:
    """All that depends on the weights alone. The matrices keep their traces and spectra from batch to batch."""

    layout: UnitLayout
    matrices: Mapping[Role, Matrix]
    spreader: Spreader
    given: Mapping[str, Any]
    """The experiment's inputs."""

    @classmethod
    def of(cls, design: Design, given: Mapping[str, Any]) -> Self:
        layout = layout_of(design.process, design.seed, given).ordered()
        scaled = {role: standardize(links)[0] for role, links in layout.links.items()}
        return cls(layout, {role: Matrix.of(matrix) for role, matrix in scaled.items()}, Spreader(scaled), given)

    @cached_property
    def users_order(self) -> Array:
        """Puts the units back as the weights had them, which is how the user's functions see them."""
        return np.argsort(self.layout.rows)

    @cached_property
    def _users_weights(self) -> dict[str, Any]:
        matrices = {role: take(matrix, self.users_order) for role, matrix in self.spreader.matrices.items()}
        return {key: matrices.get(role, matrices["lag"]) for role, key in KEYS.items()}

    def call(self, function: OwnFunction, number: int, first: Any, **keywords: Any) -> Any:
        """`function(first, W, ...)`, with the other weights if it names them. It may spoil them, so they are copies."""
        others = {
            key: own.copy() for key, own in self._users_weights.items() if key != "weights" and function.takes(key)
        }
        return function.call(number, first, self._users_weights["weights"].copy(), **keywords, **others)

    @staticmethod
    def key(design: Design) -> str:
        """Designs with the same key share a world."""
        process = design.process
        names = [getattr(process, key) for key in KEYS.values()]
        return digest(names, process.units, process.neighbours, process.fixed_effects == "group", design.seed)


def draw(design: Design, world: World, numbers: range) -> dict[str, Array]:
    """(replication, period, unit) arrays. Fixed regressors have no replication axis."""
    process, streams = design.process, Streams(design.sample_key, numbers)
    if design.own.generator:
        return _generated(design, world, streams, numbers)
    common = Common.draw(process, world.layout, streams)
    fixed = digest("regressors", design.seed, process.regressors, common.n_units, process.periods)
    variables = draw_regressors(process, Streams(fixed, [0]) if design.fixed_regressors else streams, common.n_units)
    for name, own in design.own.regressors.items():
        variables[name][:] = world.given[own].placed(name, world.layout.ids, world.layout.rows, drawn_periods(process))
    inputs = draw_inputs(process, streams, variables, common, _own_errors(design, world, numbers))
    variables |= observed(spread(process, world.spreader, inputs, None), inputs)
    return {
        name: np.ascontiguousarray(values[0 if design.fixed_regressors and name != "y" else ..., -process.periods :, :])
        for name, values in variables.items()
    }


def _own_errors(design: Design, world: World, numbers: range) -> Array | None:
    """From streams of their own, so that the rest of a sample is the same under every law."""
    if not design.own.errors:
        return None
    law, shape = world.given[design.own.errors], (drawn_periods(design.process), len(world.layout.ids))
    streams = zip(numbers, Streams(digest(design.sample_key, "errors"), numbers).generators, strict=True)
    draws = np.array([law.values(law.call(number, random, shape), shape, "the errors") for number, random in streams])
    return draws[..., world.layout.rows]


def _generated(design: Design, world: World, streams: Streams, numbers: range) -> dict[str, Array]:
    function, shape = world.given[str(design.own.generator)], (design.process.periods, len(world.layout.ids))
    keywords = {**design.own.parameters, **({"periods": shape[0]} if function.takes("periods") else {})}
    samples: list[dict[str, Array]] = []
    for number, random in zip(numbers, streams.generators, strict=True):
        made = world.call(function, number, random, **keywords)
        if not (isinstance(made, Mapping) and made and all(isinstance(name, str) for name in made)):
            raise InputError(f'{function.title} must return a dictionary of arrays, such as {{"y": y, "x": x}}.')
        if samples and made.keys() != samples[0].keys():
            raise InputError(f"{function.title} must return the same variables every time.")
        samples.append({name: function.values(values, shape, name) for name, values in made.items()})
    if design.family != OWN:
        check_columns(design.formula, design.settings, list(samples[0]))
    return {name: np.array([sample[name][:, world.layout.rows] for sample in samples]) for name in samples[0]}


def panel_of(design: Design, world: World, variables: Mapping[str, Array]) -> Panel:
    layout, shape = world.layout, (design.process.periods, len(world.layout.ids))
    panel = Panel.from_arrays(variables, world.matrices, tile=shape)
    panel = replace(panel, read_unit_ids=partial(as_ids, layout.ids))
    if design.process.has_gaps:
        panel = replace(panel, variables={**panel.variables, "y": replace(panel.variables["y"], has_gaps=True)})
    return panel if layout.groups is None else replace(panel, groups=Grouping("group", layout.groups))


def model_of(design: Design, world: World, numbers: range) -> Specification:
    return Specification.of(parse_formula(design.formula), panel_of(design, world, draw(design, world, numbers)))


@contextmanager
def naming(design: Design) -> Iterator[None]:
    """An error keeps its cause, which may be in the user's code."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Design {design.name}: {error}") from error.__cause__


def run_design(design: Design, numbers: range, size: int, world: World) -> Statistics:
    drawn, formula = lru_cache(1)(partial(draw, design, world)), parse_formula(design.formula)

    def models(batch: range) -> Specification:
        return Specification.of(formula, panel_of(design, world, drawn(batch)))

    def run(batch: range) -> Statistics:
        wanted = range(max(batch.start, numbers.start), min(batch.stop, numbers.stop))
        if design.family == OWN:
            return _own_statistics(design, world, drawn(wanted), wanted, wanted)
        built_in = replicate(models, design.family, design.selection, design.settings, wanted, size)
        if not (design.own.statistics and built_in.tests):
            return built_in
        methods = {test.method for test in built_in.tests}
        if taken := [test.method for test, _ in design.own.statistics if test.method in methods]:
            raise InputError(f"Your statistic {taken[0]!r} has the name of a built-in method. Rename it.")
        return built_in.beside(_own_statistics(design, world, drawn(batch), batch, wanted))

    with naming(design):
        return Statistics.joined([run(batch) for batch in aligned(numbers, size)])


def _own_statistics(
    design: Design, world: World, drawn: Mapping[str, Array], batch: range, wanted: range
) -> Statistics:
    found = np.empty((len(wanted), len(design.own.statistics), 2))
    for row, number in enumerate(wanted):
        sample = {name: values[batch.index(number)] if values.ndim == 3 else values for name, values in drawn.items()}
        for column, (test, name) in enumerate(design.own.statistics):
            function = world.given[name]
            data = {name: np.take(values, world.users_order, axis=1) for name, values in sample.items()}
            random = {"rng": generator(design.sample_key, test.method, number)} if function.takes("rng") else {}
            found[row, column] = function.result(world.call(function, number, data, **random))
    failed = np.isnan(found[..., 0]) | np.isnan(found[..., 1])
    found[failed] = np.nan
    with np.errstate(divide="ignore"):
        log_p = np.log(found[..., 1])
    tests, failures = tuple(test for test, _ in design.own.statistics), {NO_REASON: failed} if failed.any() else {}
    return Statistics(tests, found[..., 0], np.zeros(failed.shape, np.int16), log_p, failures)


def rehearse(design: Design, world: World) -> None:
    """Try the user's parts twice on the first sample, so that a fault in them shows before anything is saved."""
    first = range(1)
    with naming(design):
        one, other = (draw(design, world, first) for _ in range(2))
        if not all(np.array_equal(values, other.get(name, ()), equal_nan=True) for name, values in one.items()):
            raise _unrepeatable(world.given[str(design.own.generator or design.own.errors)])
        results = [_own_statistics(design, world, one, first, first) for _ in range(2)]
        for column, (_, name) in enumerate(design.own.statistics):
            once, again = ([own.statistic[0, column], own.log_p[0, column]] for own in results)
            if not np.allclose(once, again, rtol=1e-9, atol=1e-12, equal_nan=True):
                raise _unrepeatable(world.given[name])


def _unrepeatable(function: OwnFunction) -> InputError:
    return InputError(
        f"{function.title} gave two results for one replication, so a run could not be repeated or resumed. Take every "
        "random number from its argument rng, and keep nothing from call to call."
    )


def sizes(design: Design, given: Mapping[str, Weights]) -> tuple[int, int]:
    """The replications in a vectorised batch, and in a task. They depend on the design alone."""
    if design.family in STUDIED:
        return 1, _ONE_BY_ONE
    size, in_task = _sizes(design, given)
    if (design.own.generator or design.own.statistics) and size > _LARGEST_OWN:
        return _LARGEST_OWN, _LARGEST_OWN * in_task // size
    return size, in_task


def _sizes(design: Design, given: Mapping[str, Weights]) -> tuple[int, int]:
    process, selection = design.process, design.selection
    own = [given[name].matrix.shape[0] for key in KEYS.values() if (name := getattr(process, key)) in given]
    n_units = process.units or max(own, default=1)
    estimates = any(h.estimated for h in selection.hypotheses) if selection.hypotheses else selection.conditional
    if design.family == OWN or not FAMILIES[design.family].estimates or not (estimates or design.settings.get("held")):
        size = batch_size(n_units * process.periods)
        return size, 4 * size
    if FAMILIES[design.family].keeps_gaps:  # it fits without matrices, but holds dozens of series
        size = batch_size(4 * n_units * process.periods)
        return size, 4 * size
    # A fit holds matrices of the units' number squared.
    size = min(batch_size(n_units * max(process.periods, min(n_units, DENSE_UNITS) // 8)), _LARGEST_FITTED)
    return size, 2 * size
