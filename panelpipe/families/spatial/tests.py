"""Runs the chosen tests on a static panel or a cross-section."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.cautions import large_effects
from panelpipe.families.model import Model
from panelpipe.families.precision import refined
from panelpipe.families.residuals import sandwich_caveats
from panelpipe.families.spatial import companions
from panelpipe.families.spatial.likelihood import SPATIAL
from panelpipe.families.spatial.null_model import Null, NullModel
from panelpipe.families.spatial.ordinary import Ordinary
from panelpipe.families.spatial.projection import PanelProjection
from panelpipe.families.spatial.sandwich import sandwich_scores
from panelpipe.inference.hypotheses import SPATIAL_ERROR, SPATIAL_LAG, Hypothesis
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.inference.tails import Normal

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
    model: Model,
    projection: PanelProjection,
    rows: Sequence[tuple[Hypothesis, str]],
    label: Callable[[Hypothesis, str], str],
    *,
    also_fit: Iterable[tuple[str, ...]],
    held: Mapping[str, float],
    traces: str,
) -> Evaluation:
    """`also_fit` lists models to report though no test needs them."""
    matrices = dict.fromkeys([model.matrix("lag"), model.matrix("error")])
    for matrix in matrices:
        model.require_informative_weights(matrix, demeaned=True)
    by_likelihood = [row for row in rows if row[1] in LIKELIHOOD_METHODS]
    uneven = projection.period_effects and max(pair_sums(model.engine, m, m).uneven_rows for m in matrices)
    nulls = [] if uneven else list(dict.fromkeys([*(h.estimated for h, _ in by_likelihood), *also_fit]))
    fit = Ordinary.read(model, projection, any(effect in SPATIAL for effects in (held, *nulls) for effect in effects))
    regressors = [(column.name, column) for column in fit.regressors]
    with_qml = {hypothesis.estimated for hypothesis, method in rows if method == "qml"}

    def by_maximum_likelihood(inverses: Inverses) -> Evaluation:
        models = {e: NullModel.fit(fit.sample, inverses, Null(regressors, e, held), e in with_qml) for e in nulls}
        outcomes = [
            Outcome.impossible(hypothesis, method, label(hypothesis, method), UNEVEN_ROWS.format(count=uneven))
            if uneven
            else _from_likelihood(models[hypothesis.estimated], hypothesis, method, label(hypothesis, method))
            for hypothesis, method in by_likelihood
        ]
        if not uneven:
            outcomes = [models[o.hypothesis.estimated].compared(o, fit.sample, inverses) for o in outcomes]
        return Evaluation(
            outcomes, [models[effects].estimates() for effects in sorted(nulls, key=lambda e: (len(e), e))]
        )

    evaluation = refined(model, traces, by_maximum_likelihood)
    done = dict(zip(by_likelihood, evaluation.outcomes, strict=True))
    sandwich = cache(lambda: sandwich_scores(fit))
    for hypothesis, method in rows:
        if method == "sandwich":
            test = sandwich().test(hypothesis.tested, hypothesis.adjusted_for)
            outcome = Outcome.of(hypothesis, method, method, test)
            large = large_effects(hypothesis, sandwich().test, projection.size)
            done[hypothesis, method] = outcome.remarking(*sandwich_caveats(model.panel.n_units), *large)
        elif method in ("moran", "cd"):
            done[hypothesis, method] = companions.moran(fit) if method == "moran" else companions.pesaran_cd(fit)
    return replace(evaluation, outcomes=[done[row] for row in rows], notes=fit.notes)


def _from_likelihood(null: NullModel, hypothesis: Hypothesis, method: str, label: str) -> Outcome:
    if method != "honda":
        return null.outcome(hypothesis, method, label)
    # Honda's statistic is the signed root of the Breusch-Pagan test.
    outcome = null.outcome(hypothesis, "lm", label)
    deviate = np.asarray(outcome.signed_root)
    return replace(outcome, method=method, statistic=deviate, df=np.array(0), distribution=Normal(two_sided=False))
