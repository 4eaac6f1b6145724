"""Notes on rows whose assumptions the sample contradicts."""

import re

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from tests.diagnosis.samples import rings, rook, sample

GRID = rook(30)
WEIGHTS = pd.DataFrame(dict(zip(("source", "target"), rook(7)[:48, :48].nonzero(), strict=True)))
PERIODS = "differs between periods"


def notes(results):
    return [row["note"] or "" for row in results.to_dict()["tests"]]


@pytest.mark.parametrize("tests", [pp.dynamic_tests, pp.short_tests])
def test_a_noisy_last_period_is_noted_with_the_size_that_it_causes(tests):
    deviations = np.array([[1], [1], [1], [1], [1.35]])
    samples = [sample(GRID, 5, seed, deviations) for seed in range(40)]
    rows = [tests("y ~ x", data, GRID, tested="time_lag", method="sandwich").to_dict()["tests"][0] for data in samples]
    stated = [int(re.search(r"about (\d+)%", row["note"])[1]) / 100 for row in rows]
    assert np.mean(stated) == pytest.approx(np.mean([row["p_value"] < 0.05 for row in rows]), abs=0.15)
    assert all(PERIODS in note for note in notes(tests("y ~ x", samples[0], GRID, tested="time_lag")))
    assert PERIODS not in notes(tests("y ~ x", samples[0], GRID, tested="spatial_lag", method="sandwich"))[0]


@pytest.mark.parametrize("tests", [pp.dynamic_tests, pp.short_tests])
@pytest.mark.parametrize("time_lag", [0.0, 0.5])
def test_equal_variances_are_seldom_noted(tests, time_lag):
    samples = (sample(GRID, 5, seed, time_lag=time_lag) for seed in range(30))
    runs = (tests("y ~ x", data, GRID, tested="time_lag", method="sandwich") for data in samples)
    assert sum(PERIODS in notes(results)[0] for results in runs) <= 2


def test_three_periods_cannot_show_unequal_variances():
    assert "three periods" in pp.dynamic_tests("y ~ x", sample(GRID, 3), GRID).to_dict()["notes"][-1]


@pytest.mark.parametrize(
    ("tests", "links", "n_periods", "tested", "effect"),
    [
        (pp.dynamic_tests, GRID, 6, "spacetime_lag", "time_lag"),
        (pp.short_tests, GRID, 6, "spacetime_lag", "time_lag"),
        (pp.static_tests, GRID, 3, "spatial_error", "spatial_lag"),
        (pp.cross_section_tests, GRID, 1, "spatial_error", "spatial_lag"),
        (pp.network_tests, rings(60), 1, "spatial_error", "spatial_lag"),
    ],
)
def test_an_adjusted_row_says_when_the_other_effect_is_not_small(tests, links, n_periods, tested, effect):
    options = {"tested": tested, "adjusted_for": effect} | ({"fixed_effects": "both"} if n_periods == 3 else {})
    for size in (0.0, 0.7):
        results = tests("y ~ x", sample(links, n_periods, **{effect: size}), links, **options)
        assert {"cannot be small" in note for note in notes(results)} == {size > 0}


@pytest.fixture
def walks():
    level = 0.02 * np.random.default_rng(1).normal(size=(13, 48)).cumsum(axis=0)
    time, unit = np.indices((12, 48))
    columns = {"time": time, "unit": unit, "before": level[:-1], "percent": 100 * np.expm1(np.diff(level, axis=0))}
    columns["other"] = np.random.default_rng(2).normal(size=(12, 48)).cumsum(axis=0)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize("tests", [pp.dynamic_tests, pp.short_tests, pp.static_tests, pp.diagnose])
def test_growth_on_the_lagged_level_is_noted_on_every_row(tests, walks):
    options = {"unit": "unit", "time": "time"} | ({} if tests is pp.diagnose else {"conditional": False})
    results = tests("percent ~ other + before", walks, WEIGHTS, **options)
    assert all(re.search(r"before is the outcome's lagged level.*in levels", note) for note in notes(results))
    assert not any("lagged level" in note for note in notes(tests("percent ~ other", walks, WEIGHTS, **options)))


def test_the_advice_on_a_lagged_level_runs(walks):
    options = {"unit": "unit", "time": "time", "method": "sandwich"}
    level = re.search(
        r"make (.*) the outcome", notes(pp.dynamic_tests("percent ~ before", walks, WEIGHTS, **options))[0]
    )
    results = pp.dynamic_tests(f"{level[1]} ~ other", walks, WEIGHTS, tested="time_lag", **options)
    assert results.to_frame().estimate[0] > 0.5


def test_a_score_test_between_two_peaks_is_set_against_the_likelihood_ratio():
    examples = pytest.importorskip("libpysal.examples")
    income = np.log(pd.read_csv(examples.get_path("usjoin.csv")).loc[:, "1969":].to_numpy().T)
    time, unit = np.indices((len(income) - 1, 48))
    columns = {"time": time, "unit": unit, "before": income[:-1], "growth": np.diff(income, axis=0)}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    options = {"unit": "unit", "time": "time", "fixed_effects": "both", "method": "lm"}
    rows = pp.static_tests("growth ~ before", data, examples.get_path("states48.gal"), **options).to_dict()["tests"]
    (row,) = (row for row in rows if "likelihood ratio" in row["note"])
    assert (row["tested"], row["estimated"]) == (["spatial_error"], ["spatial_lag"])
    assert row["p_value"] > 0.9
    assert "is 56.2" in row["note"]
