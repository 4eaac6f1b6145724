from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from panelpipe.inference.hypotheses import Hypothesis
from tests.families.network.samples import CONTEXTUAL, ERROR, LAG, assert_agrees, complete, draw, irregular, regular
from tests.oracles import network as oracle

HELD = {LAG: 0.25, ERROR: -0.1, CONTEXTUAL: 0.4}


@pytest.mark.parametrize("method", ["lm", "gmm"])
@pytest.mark.parametrize(
    ("two_matrices", "n_contextual", "held"), [(False, 2, None), (True, 1, None), (True, 2, HELD), (False, 1, HELD)]
)
def test_standard_set(method, two_matrices, n_contextual, held):
    sample = regular(two_matrices=two_matrices, n_contextual=n_contextual)
    outcomes = sample.evaluate(methods=(method,), held=held).outcomes
    assert len(outcomes) == 10
    for outcome in outcomes:
        assert_agrees(outcome, sample, held)


@pytest.mark.parametrize("two_matrices", [False, True])
def test_weights_as_given_with_members_who_name_nobody(two_matrices):
    sample = irregular(two_matrices=two_matrices)
    for outcome in sample.evaluate(methods=("gmm",)).outcomes:
        assert_agrees(outcome, sample)


def test_hypotheses_of_the_users_choice():
    sample, held = regular(two_matrices=True), {CONTEXTUAL: 0.4}
    hypotheses = [
        Hypothesis.of([LAG, ERROR, CONTEXTUAL]),
        Hypothesis.of(LAG, adjusted_for=CONTEXTUAL),
        Hypothesis.of(LAG, CONTEXTUAL),
        Hypothesis.of(CONTEXTUAL, ERROR, LAG),
        Hypothesis.of([CONTEXTUAL, ERROR], LAG),
    ]
    for outcome in sample.evaluate(*hypotheses, held=held).outcomes:
        assert_agrees(outcome, sample, held)


def test_no_regressors():
    sample = regular(two_matrices=True)
    sample = replace(sample, X=sample.X[:, :0], n_contextual=0)
    outcomes = sample.evaluate().outcomes
    assert len(outcomes) == 14
    for outcome in outcomes:
        assert_agrees(outcome, sample)


def test_complete_groups_of_different_sizes():
    sizes = [2, 3, 4, 6, 9] * 6
    sample = draw(sizes, complete(sizes))
    found = sample.evaluate(Hypothesis.of(LAG), Hypothesis.of(ERROR), Hypothesis.of(CONTEXTUAL), methods=("lm", "gmm"))
    for outcome in found.outcomes:
        if (outcome.method, outcome.hypothesis.tested) != ("gmm", (ERROR,)):
            assert_agrees(outcome, sample)


@pytest.mark.parametrize("method", ["lm", "gmm"])
def test_restricted_and_full_estimates(method):
    sample = regular(two_matrices=True)
    fits = sample.evaluate(methods=(method,)).fits
    assert [len(fit.estimated) for fit in fits] == [0, 1, 2, 2, 2, 3]
    for fit in fits:
        held = {} if CONTEXTUAL in fit.estimated else {CONTEXTUAL: 0}
        expected = oracle.fit(*sample.dense, estimated=fit.estimated, method=method, held=held)
        for ours, theirs in ((fit.values, expected.estimates), (fit.standard_errors, expected.standard_errors)):
            named = theirs | {"x0": theirs["slopes"][0], "x1": theirs["slopes"][1]}
            named["contextual(x0)"] = theirs[CONTEXTUAL][0]
            compared = fit.names if method == "lm" else fit.names[:-1]
            assert ours[: len(compared)] == pytest.approx([named[name] for name in compared], rel=1e-5, abs=1e-6)
        assert len(fit.names) == 3 + len(fit.estimated)
        if method == "lm":
            assert fit.log_likelihood == pytest.approx(expected.objective)


@pytest.mark.parametrize("sample", [regular(n_contextual=2), irregular()], ids=["regular", "irregular"])
def test_f(sample):
    (outcome,) = sample.evaluate(methods=("f",)).outcomes
    value, numerator, denominator = oracle.f_test(*sample.dense[:5], row_sums=sample.W.sum(axis=1))
    assert (outcome.statistic, outcome.df) == (pytest.approx(value), numerator)
    assert outcome.log_p == pytest.approx(stats.f.logsf(value, numerator, denominator))


def test_f_at_a_null_value_other_than_zero():
    sample = regular()
    (outcome,) = sample.evaluate(methods=("f",), held={CONTEXTUAL: 0.4}).outcomes
    shifted = replace(sample, y=sample.y - 0.4 * sample.W @ sample.X[:, 0])
    assert outcome.statistic == pytest.approx(oracle.f_test(*shifted.dense[:5])[0])


def test_approximate_traces_stay_within_their_reported_error():
    sample, hypothesis = regular(sizes=(2, 10, 450)), Hypothesis.of(ERROR, LAG)
    exact, probed = (
        sample.evaluate(hypothesis, methods=("lm",), traces=traces).outcomes[0] for traces in ("exact", "approximate")
    )
    assert_agrees(exact, sample)
    assert abs(np.sqrt(probed.statistic) - np.sqrt(exact.statistic)) <= probed.approximation_error <= 0.02
