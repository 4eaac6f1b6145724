"""Chooses the family and the methods whose assumptions fit the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panelpipe.engine.groups.sums import components
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.errors import InputError
from panelpipe.families.registry import FAMILIES
from panelpipe.families.short.family import MOST_PERIODS
from panelpipe.inference.hypotheses import CONTEXTUAL, SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG, Hypothesis
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.projection import PanelProjection
from panelpipe.models.sandwich import FEWEST_UNITS
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import Call, Name
from panelpipe.panel.formula import Formula
from panelpipe.panel.panel import Matrix, Role, Variable

SPATIAL = (SPATIAL_ERROR, SPATIAL_LAG)
FEWEST_SHORT_PERIODS = 4
FEWEST_COMPONENTS = 5
"""Weights that fall into this many separate parts, none with half of the units, are taken to be groups."""
MOST_DUMMIES = 60
EXACT_SHORT_UNITS = 1_000
SANDWICH_CROSS_SECTION = 200
"""In a smaller cross-section the sandwich tests lose too much power."""
_PERIOD = "\0period"
"""The variable behind period dummies, under a name that no formula can have."""


@dataclass(frozen=True)
class Route:
    model: Specification
    family: str
    effects: tuple[str, ...]
    """The effects that the search chooses among, sorted."""
    plain_method: str
    """For tests that estimate no effect."""
    conditional_method: str
    reason: str
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def absorbed(self) -> Absorbed:
        absorbed = FAMILIES[self.family].absorbed(self.settings)
        return replace(absorbed, periods=True) if _PERIOD in self.model.panel.variables else absorbed

    def settings_for(self, hypothesis: Hypothesis) -> Mapping[str, Any]:
        """The network family fits any contextual terms that it is given, so a test without them is given none."""
        unwanted = "contextual" in self.settings and CONTEXTUAL not in hypothesis.effects
        return {**self.settings, "contextual": ()} if unwanted else self.settings

    @property
    def n_observations(self) -> int:
        return self.model.panel.n_units * PanelProjection(self.model.engine, self.absorbed).copies


def choose_route(model: Specification, formula: Formula, contextual: tuple[str, ...]) -> Route:
    panel = model.panel
    if panel.n_periods > 1:
        if contextual:
            raise InputError(
                f"--contextual is for a network in one period, and this data has {panel.n_periods}. Keep one period, "
                "or leave it out."
            )
        return _panel_route(model)
    if panel.groups or contextual or _falls_into_groups(model):
        return _network_route(model, contextual or tuple(_as_written(formula, term) for term in formula.terms))
    reason = "One period and no groups: the cross-section tests choose between a spatial lag and a spatial error."
    plain_method = "sandwich" if panel.n_units >= SANDWICH_CROSS_SECTION else "qml"
    return Route(model, "cross-section", SPATIAL, plain_method, "qml", reason)


def short_route(model: Specification, periods: slice, why: str) -> Route:
    reason = (
        f"{why}: the short panel tests, with unit and period effects, are the family that sees dependence over time "
        "and a spatial error together."
    )
    model, effects = (
        Specification.with_design(model.design, model.panel.window(periods)),
        (SPACETIME_LAG, *SPATIAL, TIME_LAG),
    )
    # Exact traces cost the square of the units for every period of every fit, and a search makes up to 16 fits.
    settings = {"fixed_effects": "both"} | (
        {"traces": "approximate"} if model.panel.n_units > EXACT_SHORT_UNITS else {}
    )
    return Route(model, "short", effects, "sandwich", "sandwich", reason, settings)


def _static_route(model: Specification, why: str) -> Route:
    """`why` says what rules out the tests that also cover time."""
    fixed_effects, effects = "both", "unit and period effects"
    if _has_uneven_rows(model):  # the likelihood cannot then transform period effects away
        fixed_effects = "unit"
        if model.panel.n_periods <= MOST_DUMMIES:
            model = _with_period_dummies(model)
        else:
            effects = "unit effects but no period effects, so a shock to all units at once will look spatial"
    reason = f"{why}: the static tests choose between a spatial lag and a spatial error, with {effects}."
    return Route(model, "static", SPATIAL, _sandwich_or("lm", model), "lm", reason, {"fixed_effects": fixed_effects})


def without_contextual(route: Route) -> Route:
    reason = f"{route.reason} None of them can be told from the rest of the model, so they are left out."
    return replace(route, effects=SPATIAL, settings={"contextual": ()}, reason=reason)


def time_route(model: Specification) -> Route | None:
    """The dynamic tests, as a check on a static search, if the data allows them."""
    panel = model.panel
    if panel.n_periods < 3 or panel.time_gap:
        return None
    one_matrix: dict[Role, Matrix] = {role: matrix for role, matrix in panel.weights.items() if role != "spacetime"}
    model = Specification.with_design(model.design, replace(panel, weights=one_matrix))
    method = _sandwich_or("qml", model)
    return Route(model, "dynamic", (SPACETIME_LAG, SPATIAL_LAG, TIME_LAG), method, method, "")


def pooled_route(model: Specification) -> Route:
    """He and Lin's model, in which unit effects can be tested."""
    return Route(model, "static", SPATIAL, "lm", "lm", "", {"fixed_effects": "none"})


def _panel_route(model: Specification) -> Route:
    panel = model.panel
    if panel.time_gap:
        return _static_route(model, "The periods are not evenly spaced")
    if panel.n_periods < FEWEST_SHORT_PERIODS:
        return _static_route(model, f"With {panel.n_periods} periods a time lag cannot be estimated")
    if panel.n_units < FEWEST_UNITS:
        return _static_route(model, f"{panel.n_units} units are too few for the short panel tests")
    if panel.n_periods <= MOST_PERIODS:
        return short_route(model, slice(None), f"{panel.n_periods} evenly spaced periods")
    why = f"The latest {MOST_PERIODS} of {panel.n_periods:,} periods, which is the most that these tests take"
    return short_route(model, slice(-MOST_PERIODS, None), why)


def _network_route(model: Specification, contextual: tuple[str, ...]) -> Route:
    groups = (
        f"groups in {model.panel.groups.column}"
        if model.panel.groups
        else "the weights' connected components as groups"
    )
    reason = f"One period, with {groups}: the network tests remove group effects."
    method = "lm"
    if any(GroupProjection.of(model).uneven_rows):
        method = "gmm"
        reason += " Some rows of the weights do not sum to one, which only the gmm tests allow."
    if contextual:
        reason += f" The contextual effects considered are those of {', '.join(contextual)}."
    effects = (CONTEXTUAL,) * bool(contextual) + SPATIAL
    return Route(model, "network", effects, method, method, reason, {"contextual": contextual})


def _as_written(formula: Formula, term: tuple[str, ...]) -> str:
    """A term as text that parses to it again."""
    return ":".join(
        f"`{label}`" if formula.factors[label] == Name(label) and not label.isidentifier() else label for label in term
    )


def _sandwich_or(method: str, model: Specification) -> str:
    return "sandwich" if model.panel.n_units >= FEWEST_UNITS else method


def _has_uneven_rows(model: Specification) -> bool:
    return any(pair_sums(model.engine, matrix, matrix).uneven_rows for matrix in model.panel.weights.values())


def _falls_into_groups(model: Specification) -> bool:
    """Pairs and islands do not count: nothing is left to test in them once their means are removed."""
    labels = components(model.engine, list(dict.fromkeys(model.spatial_matrices)))
    sizes = np.bincount(labels)
    parts = sizes[sizes > 2]
    return len(parts) >= FEWEST_COMPONENTS and parts.max() < len(labels) / 2 < parts.sum()


def _with_period_dummies(model: Specification) -> Specification:
    panel = model.panel
    numbers = np.broadcast_to(np.arange(panel.n_periods, dtype=np.int8)[:, None], (panel.n_periods, panel.n_units))
    dummies = [
        Column(f"period[{label}]", Call("equal", (Name(_PERIOD), float(number))))
        for number, label in enumerate(panel.periods)
    ]
    design = replace(model.design, regressors=(*dummies[1:], *model.design.regressors))
    return Specification.with_design(
        design, replace(panel, variables={**panel.variables, _PERIOD: Variable(MemoryGrid(numbers))})
    )
