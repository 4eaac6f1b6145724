"""The search's logic, on tables of p-values that are written out here."""

import math

import pytest

from panelpipe.diagnosis.search import Search
from panelpipe.diagnosis.trials import Trial

EFFECTS = {"c": "contextual", "e": "spatial_error", "l": "spatial_lag", "t": "time_lag"}


def letters(effects):
    return "".join(letter for letter, effect in EFFECTS.items() if effect in effects)


def searched(p_values, effects="cel", estimates=None, failed=()):
    """`p_values` has, for a model, the p-value of each effect. Any other is decisive."""

    def row(model, letter):
        p_value = p_values.get(model, {}).get(letter, 1e-6)
        return {"p_value": p_value, "log10_p": math.log10(p_value), "estimate": (estimates or {}).get(letter, 0.4)}

    def trial(names):
        model = letters(names)
        rows = [{EFFECTS[e]: row(model, e) for e in effects if (e in model) == inside} for inside in (False, True)]
        return Trial(names, *rows, failure="No root." if model in failed else None)

    search = Search(tuple(EFFECTS[letter] for letter in effects), lambda models: list(map(trial, models)))
    search.run()
    return [letters(trial.effects) for trial in search.candidates], set(map(letters, search.trials))


QUIET = dict.fromkeys(EFFECTS, 0.5)


@pytest.mark.parametrize(
    ("p_values", "candidates"),
    [
        ({"": QUIET}, [""]),
        ({}, ["cel"]),
        ({"e": QUIET, "el": QUIET}, ["e"]),
        ({"e": QUIET | {"l": 0.1}, "l": QUIET}, ["l", "e"]),
        ({"c": QUIET | {"l": 0.1}, "l": QUIET}, ["c", "l"]),  # no spillover is named that the data does not ask for
        ({"e": QUIET | {"l": 0.04}, "l": QUIET}, ["l"]),
        ({"el": QUIET, "cl": QUIET}, ["el"]),
    ],
)
def test_the_smallest_models_that_survive_are_the_candidates(p_values, candidates):
    assert searched(p_values)[0] == candidates


def test_a_lag_and_an_error_of_opposite_signs_give_way_to_contextual_effects():
    assert searched({"el": QUIET, "cl": QUIET}, estimates={"e": -0.4})[0] == ["cl"]


def test_only_significant_effects_are_added():
    assert searched({"": {"c": 0.3, "l": 0.2}, "e": QUIET}) == (["e"], {"", "e"})


def test_a_time_lag_is_in_from_the_start_and_leaves_if_it_is_needless():
    assert searched({"t": QUIET | {"t": 1e-9}}, "celt") == (["t"], {"t"})
    assert searched({"t": QUIET, "": QUIET}, "celt") == ([""], {"t", ""})


def test_when_nothing_passes_the_nearest_model_is_chosen():
    assert searched({"ce": {"l": 0.001}}, failed=["cel"])[0] == ["ce"]
