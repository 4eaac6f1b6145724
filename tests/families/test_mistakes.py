"""Models that would give a plausible number for the wrong question."""

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from tests.samples import FORMULA, draw, lattice, row_standardised, run, statistics, tables

WEIGHTS = row_standardised(lattice(6, 7))
SAMPLE = draw(WEIGHTS, 6, 0)
DATA, EDGES = tables(SAMPLE, WEIGHTS)
KEYS = {"unit": "unit", "time": "time"}


@pytest.mark.parametrize("family", ["dynamic", "short"])
@pytest.mark.parametrize("digits", [15, 2])
def test_the_outcomes_time_lag_as_a_regressor(family, digits):
    sample = SAMPLE | {"before": np.roll(SAMPLE["y"], 1, axis=0).round(digits)}
    with pytest.raises(pp.InputError, match="above all before, reproduce the outcome's own time lag"):
        run(family, sample, WEIGHTS, formula="y ~ x1 + before + x2")


@pytest.mark.parametrize("family", ["dynamic", "short", "static", "cross-section", "network"])
def test_the_outcomes_spatial_lag_as_a_regressor(family):
    periods = slice(1 if family in ("cross-section", "network") else None)
    sample = {name: values[periods] for name, values in (SAMPLE | {"around": SAMPLE["y"] @ WEIGHTS.T}).items()}
    with pytest.raises(pp.InputError, match="above all around, reproduce the outcome's own spatial lag"):
        run(family, sample, WEIGHTS, formula="y ~ x1 + around")


def test_a_close_fit_of_trending_series_is_no_such_mistake():
    trends = np.arange(6)[:, None] * np.random.default_rng(0).normal(size=42) * 1e4
    sample = SAMPLE | {"x1": SAMPLE["x1"] + trends, "y": SAMPLE["y"] + trends}
    assert np.isfinite(statistics(run("dynamic", sample, WEIGHTS))).all()


def test_an_outcome_that_is_constant_over_time():
    with pytest.raises(pp.InputError, match="does not vary over time"):
        run("static", SAMPLE | {"y": np.broadcast_to(SAMPLE["y"][0], (6, 42))}, WEIGHTS)


@pytest.mark.parametrize("family", ["dynamic", "static", "cross-section"])
def test_weights_that_link_everybody(family):
    with pytest.raises(pp.InputError, match="link every unit equally"):
        run(family, draw(WEIGHTS, 1 if family == "cross-section" else 5, 0), (1 - np.eye(42)) / 41)


def test_inputs_and_methods_that_a_family_cannot_use_are_noted():
    notes = pp.dynamic_tests(FORMULA, DATA, EDGES, error_weights=EDGES[::2], **KEYS).to_dict()["notes"]
    assert any("error weights are not used" in note for note in notes)
    notes = run("static", SAMPLE, WEIGHTS, fixed_effects="both", method="sandwich,honda")["notes"]
    assert notes == ["None of these tests exists by honda."]


def test_the_heading_says_how_the_weights_were_scaled():
    assert "weights: not standardised" in str(pp.dynamic_tests(FORMULA, DATA, EDGES, standardize="none", **KEYS))


@pytest.mark.parametrize("labels", [None, [1, 2, 3]])
def test_a_pandas_categorical_gives_dummies(labels):
    data = DATA.assign(band=pd.cut(DATA.x1, 3, labels=labels), code=pd.cut(DATA.x1, 3, labels=False))
    found, expected = (pp.dynamic_tests(f"y ~ {term}", data, EDGES, **KEYS).to_dict() for term in ("band", "C(code)"))
    assert statistics(found) == pytest.approx(statistics(expected), rel=1e-9)


def test_numbers_with_a_stray_word_do_not_become_dummies():
    data = DATA.assign(x2=DATA.x2.astype(str).where(DATA.index != 5, "unknown"))
    with pytest.raises(pp.InputError, match="unknown"):
        pp.dynamic_tests(FORMULA, data, EDGES, **KEYS)


def test_a_date_is_not_silently_made_into_dummies():
    with pytest.raises(pp.InputError, match="holds dates"):
        pp.static_tests("y ~ day", DATA.assign(day=pd.to_datetime(DATA.time, unit="D")), EDGES, **KEYS)
