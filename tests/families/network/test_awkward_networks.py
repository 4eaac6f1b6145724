from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import Hypothesis
from tests.families.network.samples import (
    CONTEXTUAL,
    ERROR,
    LAG,
    Sample,
    complete,
    draw,
    irregular,
    reasons,
    regular,
    statistics,
)


def with_groups(sample, blocks):
    """More groups, whose members have wild outcomes."""
    W = linalg.block_diag(sample.W, *blocks)
    labels = np.repeat(100 + np.arange(len(blocks)), [len(block) for block in blocks])
    values = 50 * np.random.default_rng(1).normal(size=(len(labels), 3))
    return Sample(np.r_[sample.y, values[:, 0]], np.r_[sample.X, values[:, 1:]], np.r_[sample.groups, labels], W)


@pytest.mark.parametrize("named", [True, False], ids=["column", "components"])
def test_groups_of_one_change_nothing(named):
    sample = regular()
    found = with_groups(sample, [np.zeros((1, 1))] * 40).evaluate(with_groups=named)
    assert statistics(found) == pytest.approx(statistics(sample.evaluate(with_groups=named)), rel=1e-7)
    assert any("no information" in note and "40" in note for note in found.notes)


def test_pairs_with_one_tie_change_nothing_for_gmm():
    sample = regular()
    found = with_groups(sample, [np.array([[0.0, 1], [0, 0]])] * 20).evaluate(methods=("gmm", "f"))
    assert statistics(found) == pytest.approx(statistics(sample.evaluate(methods=("gmm", "f"))), rel=1e-7)


def test_the_likelihood_gives_its_reason_and_the_others_run():
    found = irregular().evaluate()
    assert [outcome.method for outcome in found.outcomes] == ["gmm"] * 10 + ["lm"] * 10 + ["f"]
    for outcome in found.outcomes:
        assert np.isnan(outcome.statistic) == (outcome.method == "lm") == ("sum to one" in reasons(outcome))
    assert "group dummies alone" in reasons(found.outcomes[-1])
    assert {fit.method for fit in found.fits} == {"GMM"}


@pytest.mark.parametrize("sizes", [[5] * 12, [2] * 30, [40]], ids=["fives", "pairs", "one group"])
def test_complete_groups_of_one_size_are_explained(sizes):
    found = draw(sizes, complete(sizes)).evaluate()
    assert len(found.outcomes) == 21 and not found.fits
    for outcome in found.outcomes:
        assert np.isnan(outcome.statistic) and reasons(outcome).startswith("Not identified")
    assert "complete groups of one size" in reasons(found.outcomes[0])


def test_gmm_has_no_moment_for_the_error_in_complete_groups():
    sizes = [3, 4, 6, 9] * 6
    for outcome in draw(sizes, complete(sizes)).evaluate(conditional=False).outcomes:
        if outcome.method == "gmm":
            refused = ERROR in outcome.hypothesis.effects
            assert np.isnan(outcome.statistic) == refused == ("Not identified by GMM" in reasons(outcome))


def test_without_regressors_the_lag_and_the_error_cannot_be_told_apart():
    sample = regular()
    for outcome in replace(sample, X=sample.X[:, :0]).evaluate(Hypothesis.of(LAG, adjusted_for=ERROR)).outcomes:
        assert np.isnan(outcome.statistic) and reasons(outcome).startswith("Not identified")


def test_collinear_regressors_and_contextual_terms_are_dropped():
    sample = regular()
    more = np.column_stack([sample.X, 0.1 * sample.groups, 3 * sample.X[:, 0]])
    found = replace(sample, X=more).evaluate(contextual=["x0", "x2", "x3"])
    assert statistics(found) == pytest.approx(statistics(sample.evaluate()), rel=1e-7)
    assert found.notes[-1].endswith("x2, x3, contextual(x2), contextual(x3).")


def test_gmm_says_when_its_weights_are_stale():
    hypothesis = Hypothesis.of(ERROR, LAG)
    for lag, warned in ((0.0, False), (0.6, True)):
        (outcome,) = regular(lag=lag, error=0).evaluate(hypothesis, methods=("gmm",)).outcomes
        assert ("too large" in reasons(outcome)) == warned


def test_gmm_warns_of_tiny_groups():
    for size, warned in ((3, True), (10, False)):
        (outcome,) = regular(sizes=[size] * 30).evaluate(Hypothesis.of(ERROR), methods=("gmm",)).outcomes
        assert ("reject too often" in reasons(outcome)) == warned


def test_a_note_says_that_contextual_slopes_are_fitted():
    def noted(evaluation):
        return any("fit the contextual slopes" in note for note in evaluation.notes)

    assert noted(regular().evaluate(Hypothesis.of(LAG)))
    assert not noted(regular().evaluate(Hypothesis.of(CONTEXTUAL)))
    assert not noted(regular(n_contextual=0).evaluate(Hypothesis.of(LAG)))


def test_bad_requests():
    sample = regular(n_contextual=0)
    for request in ({"held": {CONTEXTUAL: 1}}, {"methods": ("f",)}):
        with pytest.raises(InputError, match="--contextual"):
            sample.evaluate(**request)
    with pytest.raises(InputError, match="--contextual"):
        sample.evaluate(Hypothesis.of(CONTEXTUAL))
    with pytest.raises(InputError, match="cannot be held"):
        sample.evaluate(held={LAG: 1.5})
    with pytest.raises(InputError, match="finite"):
        sample.evaluate(methods=("gmm",), held={LAG: np.nan})
    with pytest.raises(InputError, match="peers' outcome"):
        sample.evaluate(contextual=["y"])
    with pytest.raises(InputError, match="no links"):
        replace(sample, W=0 * sample.W).evaluate()
    with pytest.raises(InputError, match="perfect fit"):
        replace(sample, y=1.0 * sample.groups).evaluate()
    with pytest.raises(InputError, match="Too few observations"):
        regular(sizes=(2, 2, 1)).evaluate()
