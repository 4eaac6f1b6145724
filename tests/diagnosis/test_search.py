"""The search's logic, on tables of p-values that are written out here."""

from types import SimpleNamespace

import pytest

from panelpipe.diagnosis.search import Search

EFFECTS = ("a", "b", "c")


class Scripted:
    """Every effect is too large for a local test. A model that is not listed is rejected at 0.1%."""

    route = SimpleNamespace(effects=EFFECTS, n_observations=100)

    def __init__(self, p_values):
        self.p_values, self.fitted = p_values, set()

    def run(self, hypotheses):
        self.fitted |= {"".join(hypothesis.estimated) for hypothesis in hypotheses}

    def __getitem__(self, hypothesis):
        return {"statistic": 50.0, "estimate": 0.5, "p_value": self.p_values.get("".join(hypothesis.estimated), 1e-3)}


def searched(p_values):
    search = Search(Scripted(p_values))
    search.run()
    return ["".join(model) for model in search.candidates], search.evidence.fitted


@pytest.mark.parametrize(
    ("p_values", "candidates"),
    [
        ({"": 0.2}, [""]),
        ({}, ["abc"]),
        ({"a": 0.06, "ab": 0.9}, ["a"]),
        ({"a": 0.1, "b": 0.4}, ["b", "a"]),
        ({"a": 0.04, "ac": 0.3}, ["ac"]),
        ({"a": None, "ab": 0.5, "ac": 0.5, "b": 0.2}, ["b", "a"]),
        ({"a": None, "ab": 0.5, "ac": None}, ["ab", "a", "ac"]),
        ({"a": None, "bc": 0.5}, ["bc"]),  # a lies inside ab, which is rejected
        ({"ab": None}, ["ab"]),  # the full model does not win by default
    ],
)
def test_the_smallest_models_that_survive_are_the_candidates(p_values, candidates):
    assert searched(p_values)[0] == candidates


def test_a_joint_test_that_does_not_reject_ends_the_search():
    assert searched({"": 0.2})[1] == {""}


def test_models_without_a_decisive_effect_are_not_fitted():
    candidates, fitted = searched({"bc": 1e-9, "a": 0.5})
    assert candidates == ["a"]
    assert fitted == {"", "ab", "ac", "bc", "a"}
