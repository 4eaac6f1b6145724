"""An experiment file, and the designs that its grids expand to."""

import hashlib
import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from panelpipe.errors import InputError, suggest
from panelpipe.families.registry import FAMILIES, NAMES
from panelpipe.families.selection import Selection, split_names
from panelpipe.io.settings_file import Settings, check_settings, read_toml
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.formula import parse_formula, parse_terms
from panelpipe.simulation.layouts import KEYS, LAYOUTS, read_weights
from panelpipe.simulation.process import Process
from panelpipe.simulation.streams import digest

MOST_DESIGNS = 100_000
_LISTS = ("regressors", "slopes", "contextual", "period_variances")

FamilyName = Literal[NAMES]  # type: ignore[valid-type]
Replications = Annotated[int, Field(ge=1, le=10**10)]


class _Hypothesis(Settings):
    tested: Any
    estimated: Any = None
    adjusted_for: Any = None


class _Tests(Settings):
    """Any other key is an option of the family."""

    model_config = ConfigDict(extra="allow")
    formula: str | None = None
    method: Any = None
    conditional: bool = True
    hypotheses: tuple[_Hypothesis, ...] = ()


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
    """Its value on each axis of its grid."""
    replications: int
    family: str
    process: Process
    """Weights from a file are named by a digest of their content."""
    seed: int
    fixed_regressors: bool
    formula: str
    selection: Selection
    settings: Mapping[str, Any]

    @property
    def name(self) -> str:
        return f"{self.grid}-{self.number}"

    @property
    def sample_key(self) -> str:
        """Seeds the samples. They do not depend on the tests, or on what else is in the experiment."""
        return digest(self.seed, self.process.model_dump(mode="json", exclude_defaults=True))

    @property
    def key(self) -> str:
        """Covers all that a replication's result depends on."""
        hypotheses = [(h.tested, h.estimated, h.adjusted_for) for h in self.selection.hypotheses]
        tests = (self.family, self.formula, hypotheses, self.selection.methods, self.selection.conditional)
        return digest(self.sample_key, self.fixed_regressors, tests, dict(self.settings))


@dataclass(frozen=True)
class Experiment:
    designs: tuple[Design, ...]
    levels: tuple[float, ...]
    weights: Mapping[str, Weights]
    """Those read from files, by the names that the processes have for them."""


def read_experiment(source: str | os.PathLike[str] | Mapping[str, Any], replications: int | None = None) -> Experiment:
    """Paths in a file are relative to its folder."""
    if isinstance(source, Mapping):
        given, where, folder = source, "The experiment", Path()
    else:
        given, where, folder = read_toml(os.fspath(source)), os.fspath(source), Path(source).parent
    file = check_settings(given, _File, where)
    if replications is not None:
        replications = check_settings({"replications": replications}, _File, "The run").replications
    if len({grid.name.casefold() for grid in file.designs}) < len(file.designs):
        raise InputError(f"{where}: two designs have the same name. Rename one.")
    files, designs = _WeightsFiles(folder), []
    for grid in file.designs:
        try:
            designs += _expand(file, grid, files, replications or grid.replications or file.replications)
        except InputError as error:
            raise InputError(f"{where}, design {grid.name!r}: {error}") from None
    return Experiment(tuple(designs), tuple(sorted(set(file.levels))), files.weights)


def _expand(file: _File, grid: _Grid, files: "_WeightsFiles", replications: int) -> list[Design]:
    if (family := grid.family or file.family) is None:
        raise InputError('Name the family of tests, as in family = "dynamic".')
    tests = check_settings(file.tests | grid.tests, _Tests, "tests")
    selection, settings = _selection(tests), _settings(family, tests)
    keys = file.process | grid.process
    axes = {key: values for key, values in keys.items() if _is_axis(key, values)}
    if not 0 < math.prod(map(len, axes.values())) <= MOST_DESIGNS:
        raise InputError(f"A grid needs from 1 to {MOST_DESIGNS:,} designs. Check the lists in its process.")
    fixed = file.fixed_regressors if grid.fixed_regressors is None else grid.fixed_regressors
    designs = []
    for number, values in enumerate(itertools.product(*axes.values()), start=1):
        place = dict(zip(axes, values, strict=True))
        process = check_settings(files.naming(keys | place), Process, "process")
        if process.has_gaps and not FAMILIES[family].keeps_gaps:
            raise InputError(f'The {family} tests need a panel without gaps. Use family = "general".')
        formula = tests.formula or f"y ~ {' + '.join(process.names) or 1}"
        _check_columns(formula, settings, process)
        designs.append(
            Design(
                grid.name, number, place, replications, family, process, file.seed, fixed, formula, selection, settings
            )
        )
    return designs


def _is_axis(key: str, values: Any) -> bool:
    """A list is an axis of the grid. Where one value is itself a list, an axis is a list of lists."""
    if not isinstance(values, list | tuple):
        return False
    return key not in _LISTS or any(isinstance(value, list | tuple) for value in values)


def _selection(tests: _Tests) -> Selection:
    try:
        each = [Selection.of(None, tests.conditional, h.tested, h.estimated, h.adjusted_for) for h in tests.hypotheses]
        methods = split_names(tests.method)
    except TypeError:
        raise InputError("Methods and effects are names, or lists of names.") from None
    return Selection(tuple(dict.fromkeys(h for one in each for h in one.hypotheses)), methods, tests.conditional)


def _settings(family: str, tests: _Tests) -> dict[str, Any]:
    settings = dict(tests.model_extra or {})
    known = [*_Tests.model_fields, *FAMILIES[family].options]
    for key in settings:
        if key not in known:
            hint = suggest(key, known) or f" The keys are {', '.join(known)}."
            raise InputError(f"The {family} tests have no key {key!r}.{hint}")
    if "contextual" in settings:
        settings["contextual"] = split_names(settings["contextual"])
    return settings


def _check_columns(formula: str, settings: Mapping[str, Any], process: Process) -> None:
    contextual = parse_terms(settings["contextual"]).columns if settings.get("contextual") else ()
    for name in (*parse_formula(formula).columns, *contextual):
        if name not in (known := ["y", *process.names]):
            raise InputError(f"The tests use {name!r}, but the process makes only {', '.join(known)}.")


class _WeightsFiles:
    def __init__(self, folder: Path) -> None:
        self.weights: dict[str, Weights] = {}
        self._folder = folder
        self._names: dict[Any, str] = {}

    def naming(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The keys of a process, with every weights file or object replaced by a digest of its content."""
        sources = {key: keys[key] for key in KEYS.values() if keys.get(key) is not None}
        own = {key: source for key, source in sources.items() if not (isinstance(source, str) and source in LAYOUTS)}
        return {**keys, **{key: self._name(source) for key, source in own.items()}}

    def _name(self, source: Any) -> str:
        handle = source if isinstance(source, str) else id(source)
        if handle not in self._names:
            is_path = isinstance(source, str) and "://" not in source
            weights = read_weights(str(self._folder / source) if is_path else source)
            matrix, content = weights.matrix, hashlib.sha256()
            for part in (matrix.indptr, matrix.indices, matrix.data):
                content.update(np.asarray(part, "<f8").tobytes())
            self._names[handle] = digest(content.hexdigest(), None if weights.ids is None else weights.ids.tolist())
            self.weights[self._names[handle]] = weights
        return self._names[handle]
