"""An experiment file, and the designs that its grids expand to."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from panelpipe.errors import InputError, suggest
from panelpipe.families.registry import FAMILIES, NAMES, TRACES
from panelpipe.families.selection import Selection, check_choice, split_names
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.io.settings_file import Settings, check_settings, read_toml
from panelpipe.io.weights.options import READING
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.formula import parse_formula, parse_terms
from panelpipe.simulation.fingerprint import Fingerprints
from panelpipe.simulation.layouts import KEYS
from panelpipe.simulation.own import Own, OwnFunction, OwnRegressor, is_array, name_of
from panelpipe.simulation.process import EFFECTS, Process
from panelpipe.simulation.statistics import Test
from panelpipe.simulation.streams import digest
from panelpipe.simulation.weights_files import WeightsFiles, own_sources

MOST_DESIGNS = 100_000
_LISTS = ("regressors", "slopes", "contextual", "period_variances", "coordinates", "lonlat", "edge_columns")
_LAYOUT_KEYS = ("units", "periods", "neighbours", *KEYS.values())
"""All that a process with the user's generator keeps for itself."""
STUDIED = {
    "fit": ("formula", "method", "effects", "fixed_effects", "factors", "contextual", "traces"),
    "diagnose": ("formula", "factors", "contextual"),
}
"""What can stand in the place of a family of tests, with its keys."""
OWN = "own"
"""The family of the user's statistics."""

FamilyName = Literal[(*NAMES, *STUDIED)]  # type: ignore[valid-type]
Replications = Annotated[int, Field(ge=1, le=10**10)]


class _Hypothesis(Settings):
    tested: Any
    estimated: Any = None
    adjusted_for: Any = None


class _Statistic(Settings):
    name: str = Field(min_length=1)
    function: Any
    tested: str | tuple[str, ...] = ()


class _Tests(Settings):
    """Any other key is an option of the family."""

    model_config = ConfigDict(extra="allow")
    formula: str | None = None
    method: Any = None
    conditional: bool = True
    hypotheses: tuple[_Hypothesis, ...] = ()
    statistics: tuple[_Statistic, ...] = ()


class _Grid(Settings):
    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,60}$")
    family: FamilyName | None = None
    replications: Replications | None = None
    fixed_regressors: bool | None = None
    process: dict[str, Any] = Field(default_factory=dict)
    tests: dict[str, Any] = Field(default_factory=dict)


class _File(Settings):
    family: FamilyName | None = None
    replications: Replications = 1_000
    fixed_regressors: bool = False
    seed: int = Field(0, ge=0)
    levels: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field((0.01, 0.05, 0.1), min_length=1)
    process: dict[str, Any] = Field(default_factory=dict)
    tests: dict[str, Any] = Field(default_factory=dict)
    designs: tuple[_Grid, ...] = Field((_Grid(name="design"),), min_length=1)


@dataclass(frozen=True)
class Design:
    grid: str
    number: int
    place: Mapping[str, Any]
    """Its value on each axis of its grid. A function, an array or a weights object has a name here."""
    replications: int
    family: str
    process: Process
    """Weights from a file are named by a digest of their content."""
    seed: int
    fixed_regressors: bool
    formula: str
    selection: Selection
    settings: Mapping[str, Any]
    own: Own = field(default_factory=Own)

    @property
    def name(self) -> str:
        return f"{self.grid}-{self.number}"

    @property
    def sample_key(self) -> str:
        """Seeds the samples. They do not depend on the tests, or on what else is in the experiment.

        Nor do the streams depend on the user's code, so that neither an edit nor another Python changes them.
        """
        parameters = [dict(self.own.parameters)] * bool(self.own.parameters)
        return digest(self.seed, self.process.model_dump(mode="json", exclude_defaults=True), *parameters)

    @property
    def key(self) -> str:
        """Covers all that a replication's result depends on."""
        hypotheses = [(h.tested, h.estimated, h.adjusted_for) for h in self.selection.hypotheses]
        tests = (self.family, self.formula, hypotheses, self.selection.methods, self.selection.conditional)
        return digest(
            self.sample_key, self.fixed_regressors, tests, dict(self.settings), *filter(None, [self.own.record()])
        )

    def described(self, whole: bool) -> dict[str, Any]:
        """For the record of a run. `whole` includes the defaults."""
        kept = set(_LAYOUT_KEYS) if self.own.generator else None
        process = self.process.model_dump(mode="json", include=kept, exclude_defaults=not whole)
        if self.own.errors:
            process["errors"] = OWN
        if self.own.regressors:
            laws = zip(self.process.names, self.process.regressors, strict=True)
            process["regressors"] = [OWN if name in self.own.regressors else law for name, law in laws]
        return {"process": process} | ({OWN: own} if (own := self.own.record()) else {})


@dataclass(frozen=True)
class Experiment:
    designs: tuple[Design, ...]
    levels: tuple[float, ...]
    weights: Mapping[str, Weights]
    """Those read from files, by the names that the processes have for them."""
    own: Mapping[str, OwnFunction | OwnRegressor] = field(default_factory=dict)
    """By fingerprint."""

    @property
    def inputs(self) -> dict[str, Any]:
        """All that the designs name but do not hold."""
        return {**self.weights, **self.own}


def read_experiment(
    source: str | os.PathLike[str] | Mapping[str, Any],
    replications: int | None = None,
    weights_keys: Mapping[str, Any] | None = None,
) -> Experiment:
    """Paths in a file are relative to its folder. `weights_keys` override those of every process."""
    if isinstance(source, Mapping):
        given, where, folder = source, "The experiment", Path()
    else:
        given, where, folder = read_toml(os.fspath(source)), os.fspath(source), Path(source).parent
    file = check_settings(given, _File, where)
    if replications is not None:
        replications = check_settings({"replications": replications}, _File, "The run").replications
    if len({grid.name.casefold() for grid in file.designs}) < len(file.designs):
        raise InputError(f"{where}: two designs have the same name. Rename one.")
    reader, designs = _Inputs(WeightsFiles(folder), weights_keys or {}), []
    for grid in file.designs:
        try:
            designs += _expand(file, grid, reader, replications or grid.replications or file.replications)
        except InputError as error:
            raise InputError(f"{where}, design {grid.name!r}: {error}") from None
    if len({design.family if design.family in STUDIED else "" for design in designs}) > 1:
        raise InputError(f"{where}: an experiment studies tests, or fit, or diagnose. Split it into one for each.")
    if designs[0].family in STUDIED and "levels" in file.model_fields_set:
        raise InputError(f"{where}: levels are for tests, and {designs[0].family} has no use for them. Leave them out.")
    return Experiment(tuple(designs), tuple(sorted(set(file.levels))), reader.files.weights, reader.own)


def _expand(file: _File, grid: _Grid, reader: "_Inputs", replications: int) -> list[Design]:
    tests = check_settings(file.tests | grid.tests, _Tests, "tests")
    if (family := grid.family or file.family or (OWN if tests.statistics else None)) is None:
        raise InputError('Name the family of tests, as in family = "dynamic", or "fit" or "diagnose".')
    selection, settings = _selection(tests), _settings(family, tests)
    if family == "fit":
        methods = [check_choice("method", method, ("moments", "ml")) for method in selection.methods]
        selection = Selection(methods=tuple(dict.fromkeys(methods or ["moments"])))
    statistics = reader.statistics(tests.statistics)
    keys = reader.overriding(file.process | grid.process)
    axes = {key: values for key, values in keys.items() if _is_axis(key, values)}
    if not 0 < math.prod(map(len, axes.values())) <= MOST_DESIGNS:
        raise InputError(f"A grid needs from 1 to {MOST_DESIGNS:,} designs. Check the lists in its process.")
    fixed = file.fixed_regressors if grid.fixed_regressors is None else grid.fixed_regressors
    designs = []
    labels = itertools.product(*map(_labels, axes.values()))
    for number, values in enumerate(itertools.product(*axes.values()), start=1):
        place = dict(zip(axes, next(labels), strict=True))
        process, own = reader.process(keys | dict(zip(axes, values, strict=True)))
        if process.has_gaps and family in FAMILIES and not FAMILIES[family].keeps_gaps:
            raise InputError(f'The {family} tests need a panel without gaps. Use family = "general".')
        formula = tests.formula or f"y ~ {' + '.join(process.names) or 1}"
        if own.generator:
            _check_generator(family, tests, fixed)
        else:
            check_columns(formula, settings, ["y", *process.names])
        for test, _ in statistics:
            for effect in test.hypothesis.tested:
                check_choice("tested effect", effect, [*EFFECTS, *own.parameters])
        options = {"effects": process.model, **settings} if family == "fit" else settings
        common = (replications, family, process, file.seed, fixed, formula, selection, options)
        designs.append(Design(grid.name, number, place, *common, replace(own, statistics=statistics)))
    return designs


def _check_generator(family: str, tests: _Tests, fixed_regressors: bool) -> None:
    if fixed_regressors:
        raise InputError("A generator makes its own regressors. Leave out fixed_regressors, and return the same ones.")
    if family != OWN and not tests.formula:
        raise InputError('With a generator, give the formula among the tests, as in "formula": "y ~ x".')
    if family == "fit" and "effects" not in (tests.model_extra or {}):
        raise InputError('With a generator, give the effects to fit, as in "effects": "spatial_lag".')


def _is_axis(key: str, values: Any) -> bool:
    """A list is an axis of the grid. Where one value is itself a list, an axis is a list of lists."""
    if not isinstance(values, list | tuple):
        return False
    return key not in _LISTS or any(isinstance(value, list | tuple) for value in values)


def _labels(values: Sequence[Any]) -> Sequence[Any]:
    """Names for the values of an axis that are objects, numbered if they would be alike."""
    parts = (part for value in values for part in (value if isinstance(value, list | tuple) else [value]))
    if all(isinstance(part, str | Real | None) for part in parts):
        return values
    names = [shown(value) for value in values]
    return [f"{name} {number}" if names.count(name) > 1 else name for number, name in enumerate(names, start=1)]


def shown(value: object) -> object:
    """A value of an axis, as one cell."""
    if isinstance(value, list | tuple):
        return " ".join(str(shown(part)) for part in value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | Real | None) else name_of(value)


def _selection(tests: _Tests) -> Selection:
    try:
        each = [Selection.of(None, tests.conditional, h.tested, h.estimated, h.adjusted_for) for h in tests.hypotheses]
        methods = split_names(tests.method)
    except TypeError:
        raise InputError("Methods and effects are names, or lists of names.") from None
    return Selection(tuple(dict.fromkeys(h for one in each for h in one.hypotheses)), methods, tests.conditional)


def _settings(family: str, tests: _Tests) -> dict[str, Any]:
    settings = dict(tests.model_extra or {})
    known = [*_Tests.model_fields, *FAMILIES[family].options] if family in FAMILIES else STUDIED.get(family)
    for key in sorted(tests.model_fields_set):
        if known is None and key != "statistics":
            raise InputError(f'The key {key!r} is for built-in tests. Name their family, as in family = "dynamic".')
        if known and key not in known:
            hint = suggest(key, known) or f" The keys are {', '.join(known)}."
            subject = f"A study of {family} has" if family in STUDIED else f"The {family} tests have"
            raise InputError(f"{subject} no key {key!r}.{hint}")
    if family == "fit":
        check_choice("traces", settings.get("traces", "auto"), TRACES)
    try:
        return settings | {key: split_names(settings[key]) for key in ("contextual", "effects") if key in settings}
    except TypeError:
        raise InputError("Effects and contextual terms are names, or lists of names.") from None


def check_columns(formula: str, settings: Mapping[str, Any], known: Sequence[str]) -> None:
    contextual = parse_terms(settings["contextual"]).columns if settings.get("contextual") else ()
    for name in (*parse_formula(formula).columns, *contextual):
        if name not in known:
            raise InputError(f"The tests use {name!r}, but the process makes only {', '.join(known)}.")


@dataclass
class _Inputs:
    """Takes the user's weights, functions and arrays out of an experiment, and leaves names in their place."""

    files: WeightsFiles
    weights_keys: Mapping[str, Any]
    own: dict[str, Any] = field(default_factory=dict)
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    _names: dict[int, str] = field(default_factory=dict)

    def overriding(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """New weights of the user's own bring their own units, and their own options."""
        dropped = (*READING, "units") if "weights" in own_sources(self.weights_keys) else ()
        return {key: value for key, value in keys.items() if key not in dropped} | dict(self.weights_keys)

    def statistics(self, entries: Sequence[_Statistic]) -> tuple[tuple[Test, str], ...]:
        if len({entry.name for entry in entries}) < len(entries):
            raise InputError("Two statistics have the same name. Rename one.")
        tests = (Test(Hypothesis.of(split_names(entry.tested)), entry.name, entry.name) for entry in entries)
        return tuple(zip(tests, (self._function(entry.function, "statistic") for entry in entries), strict=True))

    def process(self, keys: Mapping[str, Any]) -> tuple[Process, Own]:
        keys = self.files.naming(keys)
        if "generator" in keys:
            return self._generated(self._function(keys.pop("generator"), "generator"), keys)
        errors = self._function(keys.pop("errors"), "error law") if callable(keys.get("errors")) else None
        listed = [keys["regressors"]] if is_array(keys.get("regressors")) else keys.get("regressors")
        arrays = {}
        if isinstance(listed, list | tuple):
            arrays = {f"x{number}": value for number, value in enumerate(listed, start=1) if is_array(value)}
            keys["regressors"] = ["normal" if is_array(value) else value for value in listed]
        process, names = check_settings(keys, Process, "process"), {}
        for name, values in arrays.items():
            regressor = OwnRegressor.of(values, name, process.periods)
            names[name] = Fingerprints().of((regressor.values, regressor.ids))
            self.own.setdefault(names[name], regressor)
        return process, Own(errors, names)

    def _generated(self, name: str, keys: Mapping[str, Any]) -> tuple[Process, Own]:
        parameters = {key: value for key, value in keys.items() if key not in _LAYOUT_KEYS}
        parameters = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in parameters.items()
        }
        for key, value in parameters.items():
            if not self.own[name].takes(key):
                raise InputError(f"{self.own[name].title} has no parameter {key!r}. Add it, or leave the key out.")
            if not isinstance(value, str | int | float | None):
                raise InputError(f"The generator's {key} must be a number or text. Bind others with functools.partial.")
        process = check_settings({key: keys[key] for key in _LAYOUT_KEYS if key in keys}, Process, "process")
        return process, Own(generator=name, parameters=parameters)

    def _function(self, function: Any, role: str) -> str:
        if id(function) not in self._names:
            self._names[id(function)], own = OwnFunction.of(function, role, self.fingerprints)
            self.own.setdefault(self._names[id(function)], own)
        return self._names[id(function)]
