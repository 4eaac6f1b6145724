"""Against the dense implementation. The estimate is the fixed point of the rounds, so they run until nothing moves."""

import pytest
from numpy.testing import assert_allclose

from panelpipe.models.general import fit
from tests.families.general.samples import MAIN, ROOK, draw, run
from tests.oracles import general
from tests.samples import directed, regressors

THREE = [directed(30, seed, islands=2) for seed in range(3)]
"""Directed, with islands, not row-standardised, and one for each role."""
FURTHER = "contextual,lagged_regressors,serial_error"
JOINT = f"{MAIN},{FURTHER}", ""


@pytest.fixture(autouse=True)
def _to_the_fixed_point(monkeypatch):
    for name, value in {"SETTLED": 1e-8, "FACTORS_SETTLED": 1e-7, "MOST_ROUNDS": 60, "MOST_FACTOR_ROUNDS": 60}.items():
        monkeypatch.setattr(fit, name, value)


def compare(sample, weights, tested, estimated, **options):
    effects = {"tested": tested.split(","), "estimated": estimated.split(",") if estimated else []}
    expected = general.solve(sample["y"], regressors(sample), *weights, **effects, **options)
    record = run(sample, *weights, **effects, **options)
    (row,), (model,) = record["tests"], record["fits"]
    assert (row["df"], row["details"]["cells"]) == (expected.df, expected.cells)
    assert row["statistic"] == pytest.approx(expected.statistic, rel=1e-6)
    parameters = sorted(
        model["parameters"][:-1], key=lambda one: (one["name"] in MAIN.split(","), "intercept" in one["name"].lower())
    )
    assert_allclose([one["estimate"] for one in parameters], expected.estimates, rtol=1e-6, atol=1e-8)
    assert_allclose([one["standard_error"] for one in parameters], expected.standard_errors, rtol=1e-6)


@pytest.mark.parametrize("gaps", [None, "cells", "ends"])
@pytest.mark.parametrize("fixed_effects", ["none", "unit", "time", "both"])
def test_every_effect_with_nothing_estimated(fixed_effects, gaps):
    compare(draw(THREE[0], 6, gaps=gaps), THREE, *JOINT, fixed_effects=fixed_effects)


@pytest.mark.parametrize(
    ("weights", "fixed_effects", "gaps"),
    [
        ([ROOK], "both", None),
        (THREE, "both", "cells"),
        (THREE, "time", "ends"),
        ([ROOK], "unit", "ends"),
        (THREE, "none", None),
    ],
)
def test_the_first_four_effects_estimated(weights, fixed_effects, gaps):
    compare(draw(weights[0], 7, gaps=gaps), weights, FURTHER, MAIN, fixed_effects=fixed_effects)


@pytest.mark.parametrize(
    ("tested", "estimated"),
    [
        ("spatial_lag,contextual", "spatial_error"),
        ("spatial_error,serial_error", "spatial_lag"),
        ("time_lag", "spatial_lag,spacetime_lag"),
        ("spacetime_lag,spatial_error", "time_lag,contextual,lagged_regressors"),
    ],
)
def test_some_effects_estimated_with_gaps(tested, estimated):
    compare(draw(THREE[0], 6, gaps="cells"), THREE, tested, estimated)


@pytest.mark.parametrize(
    ("weights", "gaps", "tested", "estimated"),
    [
        ([ROOK], None, "spatial_lag,spatial_error", ""),
        ([ROOK], "cells", "spatial_error,contextual", "spatial_lag"),
        (THREE[:2], None, "contextual", "spatial_lag,spatial_error"),
    ],
)
def test_one_period(weights, gaps, tested, estimated):
    compare(draw(weights[0], 1, gaps=gaps), weights, tested, estimated)


@pytest.mark.parametrize(
    ("fixed_effects", "factors", "gaps", "tested", "estimated"),
    [
        ("both", 2, None, *JOINT),
        ("both", 1, "ends", "spacetime_lag,spatial_error,serial_error", "spatial_lag,time_lag"),
        ("time", 1, "cells", *JOINT),
        ("unit", 1, None, "spatial_lag", "spatial_error"),
        ("none", 1, "ends", *JOINT),
    ],
)
def test_factors(fixed_effects, factors, gaps, tested, estimated):
    sample = draw(ROOK, 8, gaps=gaps, factors=factors)
    compare(sample, [ROOK], tested, estimated, fixed_effects=fixed_effects, factors=factors)
