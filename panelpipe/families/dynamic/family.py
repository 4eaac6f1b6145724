"""Chooses, computes and annotates the dynamic family's tests."""

from dataclasses import replace

import numpy as np

from panelpipe.errors import InputError
from panelpipe.families.dynamic import quasi_likelihood, sandwich
from panelpipe.families.dynamic.null_model import EFFECTS, DynamicNull, residual_sums
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_LAG, TIME_LAG, Hypothesis
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.inference.remarks import TOLERABLE_SIZE, Remark, true_size, unequal_periods
from panelpipe.inference.score import Scores, ScoreTest
from panelpipe.models.sandwich import sandwich_caveats, sandwich_first
from panelpipe.models.specification import Specification

STANDARD = (
    Hypothesis.of(EFFECTS),
    *(Hypothesis.of(effect, adjusted_for=others) for effect in EFFECTS for others in ((), set(EFFECTS) - {effect})),
)
UNCHECKED_VARIANCES = (
    "The tests of a time lag assume one error variance in all periods. With three periods the residuals cannot show "
    "whether that holds."
)
_LETTERS = {TIME_LAG: "gamma", SPACETIME_LAG: "rho", SPATIAL_LAG: "lambda"}


def evaluate(model: Specification, selection: Selection, *, approach: str | None = None) -> Evaluation:
    if any(hypothesis.estimated for hypothesis in selection.hypotheses):
        raise InputError("The dynamic tests estimate no effect. Use --adjusted-for, or the general tests.")
    offered = dict.fromkeys(("qml", "lm", "sandwich"), lambda hypothesis: True)
    rows = selection.rows(EFFECTS, STANDARD, sandwich_first(offered, model.panel.n_units))
    methods = {method for _, method in rows}
    _check(model)
    approach = _choose_approach(model, approach)

    null = DynamicNull.of(model, with_lagged_fit=methods != {"sandwich"})
    scores: dict[str, Scores] = {}
    if methods != {"sandwich"}:
        scores["lm"] = quasi_likelihood.gaussian_scores(null, direct=approach == "direct")
    single, drift = not null.variance.ndim, None
    if methods != {"lm"} or single:
        sums = residual_sums(null, sandwich.centres(null))
        scores["sandwich"], drift = sandwich.sandwich_scores(null, sums), sums.drift
        if "qml" in methods:
            scores["qml"] = quasi_likelihood.with_kurtosis(
                scores["lm"], null, sums.fourth_powers, direct=approach == "direct"
            )

    outcomes = []
    for hypothesis, method in rows:
        own, label = scores[method], _label(hypothesis, method)
        outcome = Outcome.testing(own, hypothesis, method, label, null.n_free, also=[quasi_likelihood.VARIANCE])
        if drift is not None:
            drifting = replace(own, score=np.pad(drift, (0, len(own.score) - len(drift))))
            outcome = outcome.remarking(*unequal_periods(outcome.statistic, _test(drifting, hypothesis)))
        caveats = sandwich_caveats(null.n_units) if method == "sandwich" else _drift_remarks(null, own, hypothesis)
        outcomes.append(outcome.warning(*caveats))
    notes = null.regression.notes + [UNCHECKED_VARIANCES] * (null.n_periods == 2)
    return Evaluation(outcomes, [null.regression.estimate()], notes, {"approach": approach})


def _test(scores: Scores, hypothesis: Hypothesis) -> ScoreTest:
    return scores.test(hypothesis.tested, (*hypothesis.adjusted_for, quasi_likelihood.VARIANCE))


def _check(model: Specification) -> None:
    model.require_periods(3, "because the first is the initial value and unit effects take one more")
    model.require_even_periods()
    if model.matrix(SPACETIME_LAG) is not model.matrix(SPATIAL_LAG):
        raise InputError(
            "The dynamic tests use one weights matrix. For separate space-time weights use the short family."
        )
    model.require_informative_weights(model.matrix(SPATIAL_LAG), demeaned=True)


def _choose_approach(model: Specification, approach: str | None) -> str:
    uneven_rows = model.sums(SPATIAL_LAG).uneven_rows
    if approach is None:
        return "direct" if uneven_rows else "transformation"
    if approach == "transformation" and uneven_rows:
        raise InputError(
            f"The transformation approach needs every row of the weights to sum to one, and {uneven_rows:,} do not "
            "(islands, or weights that are not row-standardised). Use --approach direct."
        )
    return approach


def _label(hypothesis: Hypothesis, method: str) -> str:
    """The paper's name for a test."""
    if method == "sandwich":
        return method
    letters = [letter for effect, letter in _LETTERS.items() if effect in hypothesis.tested]
    robustness = "D" * (method == "qml") + "P" * bool(hypothesis.adjusted_for)
    return f"LM_{'kappa' if len(letters) == 3 else '_'.join(letters)}" + (f"({robustness})" if robustness else "")


def _drift_remarks(null: DynamicNull, scores: Scores, hypothesis: Hypothesis) -> list[Remark]:
    """Warn when there are too many units for the paper's large-T approximation. Simulations need no warning."""
    if null.variance.ndim:
        return []
    drift = quasi_likelihood.drifting(scores, null)
    own, worst = (true_size(_test(drift, tested)) for tested in (hypothesis, Hypothesis.of(TIME_LAG)))
    if max(own, worst) <= TOLERABLE_SIZE:
        return []
    effect = f"rejects a true null about {own:.0%} of the time" if own > TOLERABLE_SIZE else "does not keep its size"
    return [
        Remark(
            f"Unreliable with {null.n_units:,} units and only {null.n_periods + 1} periods: the paper's test assumes "
            f"many periods, and here at the 5% level it {effect}. Use the sandwich row."
        )
    ]
