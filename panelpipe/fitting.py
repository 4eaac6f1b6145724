"""Fits one model, and gives its table, its impacts and its residuals."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self, Unpack

import numpy as np

from panelpipe.api import Traces, check_keys, columns_needed, run_record
from panelpipe.errors import InputError
from panelpipe.families.general.family import chosen_factors, notes_on
from panelpipe.families.network import family as network
from panelpipe.families.registry import GENERAL, TRACES
from panelpipe.families.selection import Names, check_choice, split_names
from panelpipe.families.spatial import rows as spatial
from panelpipe.inference.hypotheses import (
    CONTEXTUAL,
    LAGGED_REGRESSORS,
    RANDOM_EFFECTS,
    SERIAL_ERROR,
    SPACETIME_LAG,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    WORDS,
)
from panelpipe.inference.outcomes import Estimate, Evaluation
from panelpipe.inference.records import fit_record, number
from panelpipe.interface.public import public
from panelpipe.io.load import load_panel
from panelpipe.io.options import InputOptions, check_options
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.contextual import added_regressors, contextual_terms
from panelpipe.models.general.fit import GeneralFit
from panelpipe.models.general.setup import DYNAMIC, EFFECTS, GeneralSetup, Wanted
from panelpipe.models.impacts import impacts
from panelpipe.models.innovations import Innovations, fitted_innovations
from panelpipe.models.likelihood.scores import VARIANCE
from panelpipe.models.own_lags import lagged_level_remarks
from panelpipe.models.sandwich import FEWEST_UNITS
from panelpipe.models.specification import ROLES, Regressors, Specification
from panelpipe.panel.formula import Formula, parse_formula
from panelpipe.report.exhibits import exhibits_of
from panelpipe.report.results import Fitted
from panelpipe.runtime.graph import side_by_side

METHODS = ("moments", "ml")
LIKELIHOOD_EFFECTS = (SPATIAL_LAG, SPATIAL_ERROR, CONTEXTUAL, RANDOM_EFFECTS)
MOST_DUMMIES = 200
FEW_UNITS = f"The standard errors need many units. With fewer than {FEWEST_UNITS} they are rough."


@public
def fit(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    effects: Names = None,
    method: Literal["moments", "ml"] = "moments",
    fixed_effects: Literal["none", "unit", "time", "both", "group"] | None = None,
    factors: int | Literal["auto"] = 0,
    contextual: Names = None,
    traces: Traces = "auto",
    **options: Unpack[InputOptions],
) -> Fitted:
    """Estimate a model with some effects, and the impacts of its regressors.

    Parameters
    ----------
    method : {"moments", "ml"}, default "moments"
        "moments" is the general estimator, which allows gaps, factors and unequal variances. "ml" is the Gaussian
        likelihood of a static model without gaps; random effects need it.
    fixed_effects : {"none", "unit", "time", "both", "group"}, optional
        By default "both". With random effects it is "none", and with one period an intercept, or "group" if there are
        groups.
    contextual : str or list of str, optional
        The terms whose spatial lags the effect of that name adds. By default, all of them.

    Returns
    -------
    Fitted
        The coefficients, their covariance, the impacts and the residuals. Print it for the table.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> fitted = pp.fit(FORMULA, DATA, WEIGHTS, unit="state", time="year", effects="spatial_lag", method="ml")
    >>> fitted.params.round(3)
    name
    log(pcap)     -0.035
    log(pc)        0.158
    log(emp)       0.682
    unemp         -0.003
    spatial_lag    0.210
    Name: estimate, dtype: float64
    """
    settings = {"method": method, "fixed_effects": fixed_effects, "factors": factors, "contextual": contextual}
    return run_fits(formula, data, weights, [effects], settings | {"traces": traces}, options)


def run_fits(
    formula: str,
    data: Any,
    weights: Any,
    models: Sequence[Names],
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
    exhibits: bool = False,
) -> Fitted:
    """One fit for each list of effects."""
    check_keys("fit has", options, [*InputOptions.__annotations__, *settings, "effects"])
    by_moments = check_choice("method", settings["method"], METHODS) == "moments"
    check_choice("traces", settings["traces"], TRACES)
    parsed = parse_formula(formula)
    panel = load_panel(data, weights, columns_needed(parsed, settings), check_options(options), keeps_gaps=by_moments)
    model = Specification.of(parsed, panel)
    fits, notes = fit_specification(model, parsed, models, settings)
    common = {key: value for key, value in fits[0].settings.items() if all(one.settings[key] == value for one in fits)}
    record = run_record("fit", parsed, model.panel, Evaluation([], [], notes, common))
    record["fits"] = [one.record() for one in fits]
    return fits[0].results(record, exhibits)


def fit_specification(
    model: Specification, parsed: Formula, models: Sequence[Names], settings: Mapping[str, Any]
) -> tuple[list["FittedModel"], list[str]]:
    """The fits of a panel that is already loaded, and the notes on them."""
    by_moments = settings["method"] == "moments"
    chosen = _effects(model, models, bool(split_names(settings["contextual"])))
    estimator = FittedModel.by_moments if by_moments else FittedModel.by_likelihood
    if settings["fixed_effects"] == "group" or (
        not settings["fixed_effects"] and model.panel.groups and model.panel.n_periods == 1
    ):
        estimator = FittedModel.in_groups
        settings = {**settings, "contextual": settings["contextual"] or contextual_terms(parsed)}
    fits = [replace(estimator(model, effects, settings), traces=settings["traces"]) for effects in chosen]
    return fits, list(dict.fromkeys(note for one in fits for note in one.notes)) + _unused(fits[0].model, chosen)


@dataclass(frozen=True)
class FittedModel:
    model: Specification
    estimate: Estimate
    regressors: Regressors
    """The series behind the estimate's slopes."""
    innovations: Callable[[], Innovations]
    n_cells: int
    settings: Mapping[str, Any]
    notes: Sequence[str] = ()
    traces: str = "auto"
    """How the impacts' traces are found."""

    @classmethod
    def by_moments(cls, model: Specification, effects: tuple[str, ...], settings: Mapping[str, Any]) -> Self:
        if RANDOM_EFFECTS in effects:
            raise InputError("Random effects are fitted by the likelihood. Give --method ml.")
        model, wanted = model.absorbing(_absorbed(settings, "both")), Wanted(effects, bool(set(effects) & set(DYNAMIC)))
        setup = GeneralSetup.of(model, split_names(settings["contextual"]), settings["factors"])
        setup.require(effects)
        if not isinstance(general := setup.fit({wanted: ()})[wanted], GeneralFit):
            raise InputError(str(general))
        notes = notes_on(setup, {wanted: general}) + chosen_factors(setup, settings["factors"])
        notes += [FEW_UNITS] * bool(general.sample.projection.n_units < FEWEST_UNITS)
        return replace(cls.of_general(setup, general, split_names(settings["contextual"])), notes=notes)

    @classmethod
    def of_general(cls, setup: GeneralSetup, general: GeneralFit, contextual: Sequence[str]) -> Self:
        equation, n_cells = general.sample.equation, int(general.sample.projection.n_cells)
        settings = {"fixed_effects": setup.fixed_effects, "factors": setup.n_factors, "contextual": list(contextual)}
        innovations = partial(Innovations.of, general.fitted)
        estimate, regressors = _told_apart(general.estimate(), equation.regressors)
        return cls(equation.model, estimate, regressors, innovations, n_cells, settings)

    @classmethod
    def by_likelihood(cls, model: Specification, effects: tuple[str, ...], settings: Mapping[str, Any]) -> Self:
        if others := [*(set(effects) - set(LIKELIHOOD_EFFECTS)), *["factors"] * (str(settings["factors"]) != "0")]:
            raise InputError(f"The likelihood is for static models, without {min(others)}. Use --method moments.")
        panel, contextual = model.panel, split_names(settings["contextual"])
        absorbed = _absorbed(settings, "none" if RANDOM_EFFECTS in effects else "both")
        model = model.absorbing(absorbed if panel.n_periods > 1 else Absorbed())
        if RANDOM_EFFECTS in effects:
            model.require_periods(2, "to tell random effects from the errors")
            if absorbed.units:
                raise InputError("Unit effects are either fixed or random. Give --fixed-effects none or time.")
        added = added_regressors(model, contextual)[CONTEXTUAL] if CONTEXTUAL in effects else None
        shown = {"fixed_effects": model.absorbed.name, "contextual": list(contextual)}
        uneven = any(model.sums(effect).uneven_rows for effect in (SPATIAL_LAG, SPATIAL_ERROR))
        if model.absorbed.periods and (uneven or RANDOM_EFFECTS in effects):  # they cannot be transformed away
            if panel.n_periods > MOST_DUMMIES:
                raise InputError(f"Here period effects need dummies, at most {MOST_DUMMIES}. Use --method moments.")
            model = model.with_period_dummies()
        evaluation = spatial.run(
            model, [], _no_label, also_fit=[effects], held={}, traces=settings["traces"], contextual=added
        )
        return cls.of_static(model, evaluation.fits[0], added or {}, shown, evaluation.notes)

    @classmethod
    def in_groups(cls, model: Specification, effects: tuple[str, ...], settings: Mapping[str, Any]) -> Self:
        """The network family's estimators. The settings name the contextual terms, if the model has any."""
        if others := [*(set(effects) - set(network.EFFECTS)), *["factors"] * (str(settings.get("factors", 0)) != "0")]:
            raise InputError(f"A model with group effects has one period, and cannot have {min(others)}. Leave it out.")
        model.require_no_gaps("Group effects")
        model, method = model.absorbing(Absorbed.named("group")), "lm" if settings["method"] == "ml" else "gmm"
        contextual = split_names(settings["contextual"]) if CONTEXTUAL in effects else ()
        estimate, evaluation = network.estimated(model, effects, method, contextual, settings["traces"])
        if isinstance(estimate, str):
            raise InputError(estimate)
        names = tuple(re.sub(r"^contextual\(", "W(", name) for name in estimate.names)
        added = added_regressors(model, contextual)[CONTEXTUAL] if contextual else {}
        shown = {"fixed_effects": "group", "contextual": list(contextual)}
        return cls.of_static(model, replace(estimate, names=names), added, shown, evaluation.notes)

    @classmethod
    def of_static(
        cls,
        model: Specification,
        estimate: Estimate,
        added: Regressors,
        settings: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> Self:
        estimate, regressors = _told_apart(estimate, {**model.regressors, **added})
        innovations = partial(fitted_innovations, model, estimate, regressors)
        n_cells = model.panel.n_units * model.panel.n_periods
        return cls(model, estimate, regressors, innovations, n_cells, settings, notes)

    def record(self) -> dict[str, Any]:
        """The usual record of a fit, with its covariance matrix and impacts."""
        record = fit_record(self.estimate)
        rows, reasons = impacts(self.model, self.estimate, self.regressors, self.traces)
        warnings = [remark.text for remark in lagged_level_remarks(self.model)]
        return record | {
            "note": " ".join(filter(None, [*warnings, record["note"], *reasons])) or None,
            "outcome": self.model.outcome.name,
            "observations": self.n_cells,
            "fixed_effects": self.settings.get("fixed_effects"),
            "covariance": [list(map(number, row)) for row in self.estimate.whole_covariance],
            "impacts": [
                row._asdict() | {"estimate": number(row.estimate), "standard_error": number(row.standard_error)}
                for row in rows
            ],
        }

    def results(self, record: dict[str, Any], exhibits: bool) -> Fitted:
        if exhibits:
            record["exhibits"] = self.exhibits()
        return Fitted(record, self.residuals, None if exhibits else self.exhibits)

    def exhibits(self) -> dict[str, Any]:
        fitted = self.estimate.estimated and not np.isnan(self.estimate.values).any()
        return exhibits_of(self.model, self.innovations() if fitted else None)

    def residuals(self) -> Any:
        """By (time, unit), NaN where a cell is not in use. They stay lazy unless the data is in memory."""
        import xarray

        panel, innovations = self.model.panel, self.innovations()
        periods = panel.periods[self.model.absorbed.first_period :]
        blocks = innovations.by_unit([innovations.series], partial(_with_gaps, panel.has_gaps, panel.scratch))
        values = side_by_side(blocks, [(len(periods), units.stop - units.start) for units in innovations.unit_blocks])
        coordinates = {"time": list(periods), "unit": panel.read_unit_ids()}
        residuals = xarray.DataArray(values, coordinates, ("time", "unit"), name="residual")
        return residuals.compute() if panel.in_memory else residuals


def _effects(model: Specification, models: Sequence[Names], has_contextual_terms: bool) -> list[tuple[str, ...]]:
    """With those that the formula has. Contextual terms that no model asks for go into all of them."""
    known = (*(effect for effect in EFFECTS if effect != SERIAL_ERROR), RANDOM_EFFECTS, "none")
    listed = [{name.replace("-", "_") for name in split_names(effects)} for effects in models]
    for effect in sorted(named := set().union(*listed)):
        if effect == SERIAL_ERROR:
            raise InputError("A serial error is not estimated. Fit time_lag and lagged_regressors, which cover it.")
        check_choice("effect", effect, known)
    implied = {*model.own_lags, *[CONTEXTUAL] * (has_contextual_terms and CONTEXTUAL not in named)}
    return [tuple(sorted((effects | implied) - {"none"})) for effects in listed]


def _unused(model: Specification, models: Sequence[Sequence[str]]) -> list[str]:
    notes = ["The groups are not used: the model has no group effects."] * bool(
        model.panel.groups and not model.absorbed.groups
    )
    for effect in (SPATIAL_ERROR, SPACETIME_LAG):
        if ROLES[effect] in model.panel.weights and not any(effect in effects for effects in models):
            notes.append(f"The weights for a {WORDS[effect]} are not used: it is not among the effects.")
    return notes


def _told_apart(estimate: Estimate, regressors: Regressors) -> tuple[Estimate, Regressors]:
    """A regressor that has the name of an effect, or of the variance, gets backticks."""
    shown = {name: f"`{name}`" if name in (*WORDS, VARIANCE) else name for name in regressors}
    n_slopes = len(estimate.names) - 1 - len(set(estimate.estimated) - {CONTEXTUAL, LAGGED_REGRESSORS})
    names = (*(shown.get(name, name) for name in estimate.names[:n_slopes]), *estimate.names[n_slopes:])
    return replace(estimate, names=names), {shown[name]: series for name, series in regressors.items()}


def _absorbed(settings: Mapping[str, Any], default: str) -> Absorbed:
    choices = list(filter(None, GENERAL.options["fixed_effects"]))
    return Absorbed.named(check_choice("fixed effects", settings["fixed_effects"] or default, choices))


def _no_label(*row: Any) -> str:
    return ""


def _with_gaps(has_gaps: bool, scratch: Any, series: list[Any]) -> Any:
    """The task holds the scratch store, so that it lasts as long as the array."""
    return np.where(series[0] == 0, np.nan, series[0]) if has_gaps else np.asarray(series[0])
