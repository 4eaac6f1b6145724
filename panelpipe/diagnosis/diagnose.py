"""Says which model the data supports, and fits it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self, Unpack

from panelpipe.api import columns_needed, run_record
from panelpipe.diagnosis.checks import check
from panelpipe.diagnosis.command import fit_command
from panelpipe.diagnosis.comparison import several_weights
from panelpipe.diagnosis.doubts import doubts_of
from panelpipe.diagnosis.routes import GeneralRoute, Route, choose_route
from panelpipe.diagnosis.search import Search
from panelpipe.diagnosis.sizes import Size
from panelpipe.diagnosis.trials import SPILLOVERS, Trial
from panelpipe.diagnosis.variances import check_variances
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.errors import InputError, counted
from panelpipe.families.selection import Names, split_names
from panelpipe.fitting import FittedModel
from panelpipe.inference.hypotheses import CONTEXTUAL, LAGGED_REGRESSORS
from panelpipe.inference.outcomes import Evaluation
from panelpipe.interface.public import public
from panelpipe.io.load import load_panel
from panelpipe.io.options import InputOptions, check_options
from panelpipe.models.general.factors import MOST_CHOSEN
from panelpipe.models.own_lags import lagged_level_remarks
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import Formula, parse_formula
from panelpipe.panel.panel import Panel
from panelpipe.report.results import Fitted

EXPLAINED = 0.5
"""A further factor is kept if it leaves less than this share of any spillover."""
USUAL_MODELS = 8
"""About how many a diagnosis fits."""


@public
def diagnose(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    contextual: Names = None,
    factors: int | Literal["auto"] = "auto",
    **options: Unpack[InputOptions],
) -> Fitted:
    """Search for the smallest model that the data does not reject, and fit it.

    Parameters
    ----------
    weights : path, Weights, DataFrame, graph or matrix, optional
        Each unit's neighbours, joined to the data by id. A list or a dictionary of several compares them.
    contextual : str or list of str, optional
        The terms whose means over neighbours may enter the model. By default, all of them may.

    Returns
    -------
    Fitted
        The chosen model, with the tests that led to it. Print it for the verdict in words, or read
        `to_dict()["verdict"]`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> results = pp.diagnose("log(gsp) ~ log(emp)", DATA, WEIGHTS, unit="state", time="year", periods="1980:1980")
    >>> results.to_dict()["fits"][0]["estimated"]
    ['spatial_error']
    """
    return run_diagnosis(formula, data, weights, {"contextual": contextual, "factors": factors}, options)


def run_diagnosis(
    formula: str, data: Any, weights: Any, settings: Mapping[str, Any], options: Any, exhibits: bool = False
) -> Fitted:
    parsed, named = parse_formula(formula), several_weights(weights) or {"": weights}
    if len(named) > 1 and {"error_weights", "spacetime_weights"} & set(check_options(options)):
        raise InputError(
            "Each of several weights serves all the effects. Drop --error-weights and --spacetime-weights."
        )
    load = partial(load_panel, data, columns=columns_needed(parsed, settings), keeps_gaps=True)
    diagnoses = {name: Diagnosis.of(load(own, options=options), parsed, **settings) for name, own in named.items()}
    records = {name: diagnoses[name].record({"data": data, "weights": named[name], **options}) for name in named}

    def remaining(name: str, other: str) -> dict[str, Any]:
        panel = load(named[name], options={**options, "error_weights": named[other]})
        panel = replace(panel, weights={"lag": panel.matrix("lag"), "other": panel.matrix("error")})
        route, chosen = diagnoses[name].route, diagnoses[name].verdict.search.chosen
        return {"weights": other, "test": route.remaining(chosen.effects, Specification.of(parsed, panel))}

    first = next(iter(named))
    if len(named) > 1:
        records[first]["comparison"] = [
            {
                "weights": name,
                "verdict": record["verdict"],
                "tests": record["tests"],
                "fit": record["fits"][0],
                "remaining": [remaining(name, other) for other in named if other != name],
            }
            for name, record in records.items()
        ]
    return diagnoses[first].fitted.results(records[first], exhibits)


def diagnose_panel(
    panel: Panel, formula: Formula, *, exhibits: bool = False, inputs: Mapping[str, Any] | None = None, **settings: Any
) -> Fitted:
    """Diagnose a panel that is already loaded. `exhibits` adds what an HTML report plots."""
    diagnosis = Diagnosis.of(panel, formula, **settings)
    return diagnosis.fitted.results(diagnosis.record(inputs or {}), exhibits)


@dataclass(frozen=True)
class Diagnosis:
    formula: Formula
    route: Route
    verdict: Verdict
    fitted: FittedModel

    @classmethod
    def of(cls, panel: Panel, formula: Formula, contextual: Names = None, factors: Any = "auto") -> Self:
        model = Specification.of(formula, panel, USUAL_MODELS)
        route = choose_route(model, formula, split_names(contextual), factors)
        search = _searched(route)
        while (
            factors == "auto" and isinstance(route, GeneralRoute) and (richer := _with_a_factor(route, search.chosen))
        ):
            route, search = richer, _searched(richer)

        chosen = search.chosen
        fitted = route.fitted(chosen.effects)
        slopes = {
            effect: [name for name in fitted.regressors if name.startswith(start) and name not in model.regressors]
            for effect, start in ((CONTEXTUAL, "W("), (LAGGED_REGRESSORS, "lag("))
        }
        rows = {**chosen.omitted, **Trial.of(route.family, fitted.estimate, (), slopes).included}
        sizes = [Size(effect, row, model.scale(effect)) for effect, row in rows.items()]
        warnings = [remark.text for remark in lagged_level_remarks(model)]
        verdict = Verdict(search, sizes, warnings + doubts_of(search, sizes), [route.reason])
        if isinstance(route, GeneralRoute):
            verdict.steps += _about_factors(route, factors) if panel.n_periods > 1 else []
            check(verdict, route, fitted.estimate)
        elif set(SPILLOVERS) & set(chosen.effects):
            check_variances(verdict, route.model, fitted.innovations())
        for row in verdict.tests() if warnings else ():
            row["note"] = " ".join(filter(None, [*warnings, row["note"]]))
        return cls(formula, route, verdict, fitted)

    def record(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        route, (chosen, *rivals) = self.route, self.verdict.search.candidates
        shown = {key: value for key, value in route.settings.items() if key not in ("method", "traces")}
        settings = {"family": route.family, **shown, "contextual": list(route.contextual)}
        record = run_record(
            "diagnose", self.formula, route.model.panel, Evaluation([], [], [*self.fitted.notes], settings)
        )
        command = fit_command(self.formula.text, chosen.effects, route.settings, inputs)
        return record | {
            "verdict": self.verdict.record() | {"command": command},
            "tests": self.verdict.tests(),
            "fits": [{"family": route.family, **self.fitted.record()}, *(dict(rival.fit) for rival in rivals)],
        }


def _searched(route: Route) -> Search:
    search = Search(route.effects, route.trials, tuple(sorted(route.model.own_lags)))
    search.run()
    return search


def _with_a_factor(route: GeneralRoute, chosen: Trial) -> GeneralRoute | None:
    """A factor that is too weak for the eigenvalues to show can still pass for a spillover."""
    spillovers, setup = set(SPILLOVERS) & set(chosen.effects), route.setup
    if not spillovers or setup.n_factors >= min(setup.most_factors, MOST_CHOSEN):
        return None
    richer = replace(route, setup=setup.with_factors(setup.n_factors + 1))
    trial = richer.trial(chosen.effects, ())
    explained = any(abs(trial.estimate(effect)) < EXPLAINED * abs(chosen.estimate(effect)) for effect in spillovers)
    return richer if explained and not trial.failure else None


def _about_factors(route: GeneralRoute, factors: Any) -> list[str]:
    if count := route.setup.n_factors:
        return [
            f"Every model allows for {counted(count, 'common factor')}: shocks that reach all units at once, each by "
            "its own amount, and that would otherwise pass for spatial dependence."
        ]
    if not route.setup.most_factors:
        return ["The panel is too small to look for common factors, which can pass for spatial dependence."]
    return ["The residuals show no common factor."] * (factors == "auto")
