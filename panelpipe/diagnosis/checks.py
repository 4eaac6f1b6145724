"""What a search of the general family cannot see for itself. Each check adds its findings to the verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelpipe.diagnosis.routes import GeneralRoute
from panelpipe.diagnosis.sizes import Size
from panelpipe.diagnosis.trials import LEVEL, Row, places_of, rejects, row_of, wald
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.errors import counted
from panelpipe.families.registry import DYNAMIC, STATIC, Family
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import (
    FEEDBACK,
    LAGGED_REGRESSORS,
    RANDOM_EFFECTS,
    SERIAL_ERROR,
    SPACETIME_LAG,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    TIME_LAG,
    Hypothesis,
)
from panelpipe.inference.outcomes import Estimate
from panelpipe.inference.remarks import STRICT_LEVEL
from panelpipe.models.sandwich import FEWEST_UNITS
from panelpipe.models.specification import Specification
from panelpipe.report.display import p_in_words

GROWTH = "The time lag cannot be told from one, so model the growth rate: put diff() around the outcome and each term."


def check(verdict: Verdict, route: GeneralRoute, estimate: Estimate) -> None:
    panel, effects = route.model.panel, set(verdict.effects)
    if panel.n_units < FEWEST_UNITS:
        verdict.doubts.append(f"With fewer than {FEWEST_UNITS} units, the tests and standard errors are rough.")
    if TIME_LAG in route.effects:
        _check_assumptions(verdict, route)
    elif panel.n_periods > 1:
        _check_time(verdict, route)
    if TIME_LAG in effects:
        _check_unit_root(verdict)
    if {TIME_LAG, LAGGED_REGRESSORS} <= effects:
        _check_serial_errors(verdict, estimate, list(route.model.regressors))
    if panel.n_periods > 1 and not panel.has_gaps and set(verdict.effects) <= {SPATIAL_LAG, SPATIAL_ERROR}:
        _check_unit_effects(verdict, route.model)


def _check_assumptions(verdict: Verdict, route: GeneralRoute) -> None:
    """Feedback is found as Wooldridge finds it: the next period's regressors must not explain this one's error."""
    tested = [SERIAL_ERROR] * (SERIAL_ERROR in route.setup.effects) + [FEEDBACK] * bool(route.model.regressors)
    rows = route.trial(verdict.effects, tested).omitted if tested else {}
    findings = {
        SERIAL_ERROR: (
            "The errors are still correlated over time ({}), so the model may need longer lags.",
            "No serial correlation is left at the 1% level ({}).",
        ),
        FEEDBACK: (
            "The outcome feeds back into later regressors, or anticipates them ({}). The estimates assume that it does "
            "not, so do not read the impacts as causal.",
            "There is no sign at the 1% level of feedback from the outcome to later regressors ({}).",
        ),
    }
    for effect, row in rows.items():
        if row["p_value"] is not None:
            verdict.checks.append(row)
            found = rejects(row, STRICT_LEVEL)
            (verdict.doubts if found else verdict.steps).append(findings[effect][not found].format(p_in_words(row)))


def _check_unit_root(verdict: Verdict) -> None:
    size = next(size for size in verdict.sizes if size.effect == TIME_LAG)
    if (size.estimate or 0.0) > 0 and (size.reach is None or size.reach >= 1):
        verdict.advice = GROWTH


def _check_serial_errors(verdict: Verdict, estimate: Estimate, terms: Sequence[str]) -> None:
    """Errors that follow an autoregression give each lagged regressor the slope -γβ."""
    pairs = [places for term in terms if len(places := places_of(estimate, [term, f"lag({term})"])) == 2]
    (time,), covariance = places_of(estimate, [TIME_LAG]), estimate.covariance
    if not pairs or np.isnan(covariance).any():
        return
    (now, before), values, picks = np.transpose(pairs), estimate.values, np.eye(len(covariance))
    gradient = picks[before] + values[time] * picks[now] + values[now, None] * picks[time]
    gaps = values[before] + values[time] * values[now]
    row = row_of("general", wald(Hypothesis.of(SERIAL_ERROR), gaps, gradient @ covariance @ gradient.T))
    if row["p_value"] is not None and not rejects(row):
        verdict.steps.append(
            f"The lagged regressors cancel the time lag ({p_in_words(row)} against that), as when only the errors are "
            "correlated over time. A change in a regressor would then have its whole impact at once."
        )


def _check_time(verdict: Verdict, route: GeneralRoute) -> None:
    """With three periods only the dynamic family sees a time lag. It estimates nothing, so its finding is tentative."""
    model, panel = route.model, route.model.panel
    if panel.n_periods < 3 or panel.time_gap or panel.has_gaps:
        reason = route.setup.obstacles[TIME_LAG]
        verdict.doubts.append(f"A time lag cannot be tested, and the tests assume that there is none. {reason}")
        return
    effects = [TIME_LAG, SPACETIME_LAG]
    if model.matrix(SPACETIME_LAG) is not model.matrix(SPATIAL_LAG):
        effects.pop()
        verdict.doubts.append("A space-time lag with weights of its own cannot be tested here.")
    model = Specification.with_design(model.design, replace(panel, weights={"lag": model.matrix(SPATIAL_LAG)}))
    hypotheses = [Hypothesis.of(e, adjusted_for={TIME_LAG, SPACETIME_LAG, SPATIAL_LAG} - {e}) for e in effects]
    rows = dict(
        zip(
            effects,
            _rows(DYNAMIC, model, hypotheses, "sandwich" if panel.n_units >= FEWEST_UNITS else "qml"),
            strict=True,
        )
    )
    verdict.sizes += [Size(effect, row, model.scale(effect)) for effect, row in rows.items()]
    verdict.added = tuple(effect for effect, row in rows.items() if rejects(row, STRICT_LEVEL))
    if verdict.added:
        verdict.doubts.append(
            f"The dynamic tests find dependence over time, but {counted(panel.n_periods, 'period')} are too few to "
            "estimate it, or to tell it from a variance that changes. The table leaves it out."
        )
    elif any(row["p_value"] is None or rejects(row, LEVEL / len(rows)) for row in rows.values()):
        verdict.doubts.append("The dynamic tests do not rule out dependence over time, which the search ignores.")
    else:
        verdict.steps.append("The dynamic tests find no dependence over time.")


def _check_unit_effects(verdict: Verdict, model: Specification) -> None:
    """He and Lin's test for random effects, with the chosen spatial effects estimated."""
    (row,) = _rows(STATIC, model, [Hypothesis.of(RANDOM_EFFECTS, verdict.effects)], "lm", fixed_effects="none")
    verdict.checks.append(row)
    if row["p_value"] is None:
        return
    if rejects(row) and row["signed_root"] > 0:
        finding = "Units differ in level, so keep unit effects; the test does not say whether fixed or random"
    elif rejects(row):
        finding = (
            "In a pooled fit a unit's residuals are negatively correlated over time. Differences in level cannot cause "
            "that, but shocks to all units at once or a differenced outcome can, and they hide such differences"
        )
    else:
        finding = "A pooled fit shows no differences in level between units, though period effects can hide them"
    verdict.steps.append(f"{finding} ({row['label']}, {p_in_words(row)}).")


def _rows(
    family: Family, model: Specification, hypotheses: Sequence[Hypothesis], method: str, **settings: Any
) -> list[Row]:
    model = Specification.with_design(model.design, model.panel)
    evaluation = family.evaluate(model, Selection(tuple(hypotheses), (method,)), **settings)
    return [row_of(family.name, outcome) for outcome in evaluation.outcomes]
