"""Runs the chosen tests on a static panel or a cross-section."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelpipe.engine.passes.requests import Request, serve
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.errors import InputError
from panelpipe.families.spatial import companions
from panelpipe.families.spatial.sandwich import sandwich_scores
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, Hypothesis
from panelpipe.inference.least_squares import independent
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.inference.tails import Normal
from panelpipe.models.likelihood.columns import first_pass_series
from panelpipe.models.likelihood.fit import LikelihoodFit, Null
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.precision import refined
from panelpipe.models.projection import PanelProjection
from panelpipe.models.regression import LeastSquares
from panelpipe.models.sandwich import sandwich_caveats
from panelpipe.models.specification import Regressors, Specification

STANDARD = (
    Hypothesis.of(SPATIAL),
    *(
        hypothesis
        for own, other in ((SPATIAL_ERROR, SPATIAL_LAG), (SPATIAL_LAG, SPATIAL_ERROR))
        for hypothesis in (Hypothesis.of(own), Hypothesis.of(own, adjusted_for=other), Hypothesis.of(own, other))
    ),
)
"""Joint, and for each effect plain, adjusted and conditional."""
LIKELIHOOD_METHODS = ("lm", "qml", "honda")
UNEVEN_ROWS = (
    "With period effects the likelihood needs every row of the weights to sum to one, and {count:,} do not (islands, "
    "or weights that are not row-standardised). Use the sandwich tests, or unit effects with period dummies."
)


def needs_only_least_squares(hypothesis: Hypothesis) -> bool:
    return not hypothesis.estimated and set(hypothesis.effects) <= set(SPATIAL)


def run(
    model: Specification,
    rows: Sequence[tuple[Hypothesis, str]],
    label: Callable[[Hypothesis, str], str],
    *,
    also_fit: Iterable[tuple[str, ...]],
    held: Mapping[str, float],
    traces: str,
    contextual: Regressors | None = None,
) -> Evaluation:
    """`also_fit` lists models to report though no test needs them. `contextual` is what that effect stands for."""
    projection = PanelProjection(model.engine, model.absorbed)
    for matrix in model.spatial_matrices:
        model.require_informative_weights(matrix, demeaned=True)
    by_likelihood = [row for row in rows if row[1] in LIKELIHOOD_METHODS]
    uneven = model.absorbed.periods and max(model.sums(effect).uneven_rows for effect in SPATIAL)
    nulls = [] if uneven else list(dict.fromkeys([*(h.estimated for h, _ in by_likelihood), *also_fit]))
    away_from_zero = any(effect in SPATIAL for effects in (held, *nulls) for effect in effects)
    candidates = {**model.regressors, **(contextual or {})}
    projected = projection.project(first_pass_series(model, list(candidates.values()), away_from_zero))
    whole = LeastSquares.of(model, projection, projected, candidates, [SPATIAL_LAG])
    omitted = {name: series for name, series in whole.regressors.items() if name not in model.regressors}
    fit = replace(whole, regressors={name: own for name, own in whole.regressors.items() if name not in omitted})
    if contextual is not None and not omitted:
        raise InputError("The regressors explain every contextual term exactly, so there is none to add. Name others.")
    _refuse_repeated_periods(fit)
    with_qml = {hypothesis.estimated for hypothesis, method in rows if method == "qml"}

    def by_maximum_likelihood(inverses: Inverses) -> Evaluation:
        models = {}
        for effects in nulls:
            null = (
                Null(whole.regressors, effects, held)
                if CONTEXTUAL in effects
                else Null(fit.regressors, effects, held, omitted)
            )
            models[effects] = LikelihoodFit.fit(fit, inverses, null, effects in with_qml)
        outcomes = [
            Outcome.impossible(hypothesis, method, label(hypothesis, method), UNEVEN_ROWS.format(count=uneven))
            if uneven
            else _from_likelihood(models[hypothesis.estimated], hypothesis, method, label(hypothesis, method))
            for hypothesis, method in by_likelihood
        ]
        if not uneven:
            outcomes = [models[o.hypothesis.estimated].compared(o, fit, inverses) for o in outcomes]
        return Evaluation(
            outcomes, [models[effects].estimates() for effects in sorted(nulls, key=lambda e: (len(e), e))]
        )

    evaluation = refined(model, traces, by_maximum_likelihood)
    done = dict(zip(by_likelihood, evaluation.outcomes, strict=True))
    others: dict[str, Callable[..., Request[Any]]] = {"sandwich": sandwich_scores, **companions.COMPANIONS}
    requests = {method: others[method](fit, projection) for method in others if any(method == own for _, own in rows)}
    served = serve(model.engine, list(requests.values()), model.absorbed.first_period, "Residual sums")
    found = dict(zip(requests, served, strict=True))
    for hypothesis, method in rows:
        if method == "sandwich":
            outcome = Outcome.testing(found[method], hypothesis, method, method, projection.size)
            done[hypothesis, method] = outcome.warning(*sandwich_caveats(model.panel.n_units))
        elif method in found:
            done[hypothesis, method] = found[method]
    return replace(evaluation, outcomes=[done[row] for row in rows], notes=fit.notes)


def _refuse_repeated_periods(fit: LeastSquares) -> None:
    columns, strata = [*fit.columns, fit.model.outcome], fit.projection.strata
    if len(strata) > 1 and strata[-1].size > len(columns):
        within = fit.projected.rows(columns)[..., fit.projected.stratum_of_row == 1, :]
        if len(fit.columns) not in independent(within, fit.projected.uncentred_norms(columns)):
            raise InputError(
                "The outcome does not vary over time, or only as the regressors do, so the periods repeat one "
                "cross-section. Keep one period and use the cross-section tests."
            )


def _from_likelihood(null: LikelihoodFit, hypothesis: Hypothesis, method: str, label: str) -> Outcome:
    if method != "honda":
        return null.outcome(hypothesis, method, label)
    # Honda's statistic is the signed root of the Breusch-Pagan test.
    outcome = null.outcome(hypothesis, "lm", label)
    deviate = np.asarray(outcome.signed_root)
    return replace(outcome, method=method, statistic=deviate, df=np.array(0), distribution=Normal(two_sided=False))
