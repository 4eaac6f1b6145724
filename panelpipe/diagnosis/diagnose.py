"""Says which model the data supports."""

from typing import Any, Unpack

from panelpipe import __version__
from panelpipe.api import columns_needed
from panelpipe.diagnosis.checks import check_earliest_periods, check_time, check_unit_effects
from panelpipe.diagnosis.doubts import Doubts
from panelpipe.diagnosis.evidence import Evidence
from panelpipe.diagnosis.route import Route, choose_route, without_contextual
from panelpipe.diagnosis.search import Search
from panelpipe.diagnosis.sizes import Size, sizes_of
from panelpipe.diagnosis.variances import Variances
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.families.selection import Names, split_names
from panelpipe.inference.hypotheses import CONTEXTUAL, SPACETIME_LAG, TIME_LAG, Hypothesis
from panelpipe.inference.records import SCHEMA
from panelpipe.io.load import load_panel
from panelpipe.io.options import InputOptions
from panelpipe.models.innovations import innovations
from panelpipe.models.own_lags import lagged_level_remarks
from panelpipe.models.specification import Specification
from panelpipe.panel.design import Column
from panelpipe.panel.formula import Formula, parse_formula
from panelpipe.panel.panel import Panel
from panelpipe.report.exhibits import exhibits_of
from panelpipe.report.results import Results


def diagnose(
    formula: str, data: Any, weights: Any = None, *, contextual: Names = None, **options: Unpack[InputOptions]
) -> Results:
    """Choose the tests that fit the data, and search for the smallest model that they do not reject.

    Print the result, or read `to_dict()["verdict"]`. In a network, `contextual` names the terms whose means over
    peers may enter the model; by default all of them may.
    """
    return run_diagnosis(formula, data, weights, contextual, options)


def run_diagnosis(
    formula: str, data: Any, weights: Any, contextual: Names, options: Any, exhibits: bool = False
) -> Results:
    parsed = parse_formula(formula)
    panel = load_panel(data, weights, columns_needed(parsed, {"contextual": contextual}), options)
    return diagnose_panel(panel, parsed, contextual=contextual, exhibits=exhibits)


def diagnose_panel(panel: Panel, formula: Formula, *, contextual: Names = None, exhibits: bool = False) -> Results:
    """Diagnose a panel that is already loaded. `exhibits` adds what an HTML report plots."""
    model = Specification.of(formula, panel)
    verdict = _verdict(choose_route(model, formula, split_names(contextual)))
    evidence, route = verdict.search.evidence, verdict.search.evidence.route
    if panel.n_periods > 1 and TIME_LAG not in route.effects:
        check_time(verdict, model)
    if route.model.panel.n_periods < panel.n_periods:
        check_earliest_periods(verdict, model)
    if panel.n_periods > 1 and not {TIME_LAG, SPACETIME_LAG} & set(verdict.effects):
        check_unit_effects(verdict, route.model)

    if lagged := [remark.text for remark in lagged_level_remarks(model)]:
        verdict.doubts[:0] = lagged
        for row in verdict.tests():
            row["note"] = " ".join(filter(None, [*lagged, row["note"]]))
    settings = {name: list(value) if isinstance(value, tuple) else value for name, value in route.settings.items()}
    record = {
        "schema": SCHEMA,
        "family": "diagnose",
        "formula": formula.text,
        "n_units": panel.n_units,
        "n_periods": panel.n_periods,
        "settings": {"family": route.family, **settings},
        "verdict": verdict.record(),
        "notes": list(dict.fromkeys([*panel.notes, *evidence.notes])),
        "tests": verdict.tests(),
        "fits": [fit for effects, fit in evidence.fits.items() if effects in verdict.search.fitted_candidates],
        "provenance": {"panelpipe": __version__, **panel.provenance},
    }
    if exhibits:
        record["exhibits"] = exhibits_of(model.absorbing(route.absorbed))
    return Results(record)


def _verdict(route: Route) -> Verdict:
    evidence = Evidence(route)
    if CONTEXTUAL in route.effects and evidence[Hypothesis.of(CONTEXTUAL)]["statistic"] is None:
        evidence = Evidence(route := without_contextual(route))
    search = Search(evidence)
    search.run()
    sizes = sizes_of(search)
    variances = Variances.of(route, innovations(route.model.absorbing(route.absorbed)))
    return Verdict(search, sizes, variances, Doubts(search, sizes, variances).all())


def _fitted(search: Search, sizes: list[Size]) -> tuple[dict[str, float], tuple[Column, ...]]:
    """The chosen model's coefficients, and its contextual regressors."""
    route = search.evidence.route
    values = {size.effect: size.estimate for size in sizes if size.effect in search.chosen and size.estimate}
    return values, route.model.columns_of(route.settings["contextual"]) if CONTEXTUAL in search.chosen else ()
