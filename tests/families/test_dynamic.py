import numpy as np
import pytest

import panelpipe as pp
from panelpipe import example
from tests.oracles import dynamic as oracle
from tests.samples import directed, draw, hypothesis_of, lattice, regressors, row_standardised, run

WEIGHTS = {
    "asymmetric": row_standardised(directed(31, 1)),
    "unstandardised": directed(31, 2),
    "islands": row_standardised(directed(31, 3, islands=2)),
}


def munnell(**options):
    return pp.dynamic_tests(example.FORMULA, example.DATA, example.WEIGHTS, unit="state", time="year", **options)


def test_reproduces_table_23_to_every_digit():
    table = munnell(approach="direct", method="lm").to_frame()
    assert dict(zip(table.label, table.statistic.round(3), strict=True)) == {
        "LM_gamma": 498.779,
        "LM_gamma(P)": 497.882,
        "LM_rho": 31.741,
        "LM_rho(P)": 50.787,
        "LM_lambda": 77.841,
        "LM_lambda(P)": 76.062,
        "LM_kappa": 576.657,
    }


@pytest.mark.parametrize("n_periods", [3, 8])
@pytest.mark.parametrize(("kind", "approach"), [("asymmetric", "transformation"), *((w, "direct") for w in WEIGHTS)])
def test_agrees_with_the_dense_formulas(kind, approach, n_periods, loops):
    weights = WEIGHTS[kind]
    sample = draw(weights, n_periods, seed=4, lag=0.2)
    rows = run("dynamic", sample, weights, tile=(3, 9), approach=approach)["tests"]
    assert len(rows) == 21
    for adjusted_for in ("", "spacetime_lag"):
        pair = {"tested": "time_lag,spatial_lag", "adjusted_for": adjusted_for}
        rows += run("dynamic", sample, weights, approach=approach, **pair)["tests"]
    for row in rows:
        arrays = sample["y"], regressors(sample), weights
        expected = oracle.statistic(*arrays, **hypothesis_of(row), method=row["method"], approach=approach)
        assert row["statistic"] == pytest.approx(expected, rel=1e-9), row
        assert row["df"] == len(row["tested"])


def test_the_default_approach_follows_the_row_sums():
    chosen = {kind: run("dynamic", draw(w, 4, 0), w)["settings"]["approach"] for kind, w in WEIGHTS.items()}
    assert chosen == {"asymmetric": "transformation", "unstandardised": "direct", "islands": "direct"}
    with pytest.raises(pp.InputError, match="2 do not"):
        run("dynamic", draw(WEIGHTS["islands"], 4, 0), WEIGHTS["islands"], approach="transformation")


def test_printed_tests_are_flagged_when_units_far_outnumber_periods():
    weights = row_standardised(lattice(30, 30))
    rows = run("dynamic", draw(weights, 4, 0), weights)["tests"]
    assert rows[0]["method"] == "sandwich"
    assert all((row["note"] is None) == (row["method"] == "sandwich") for row in rows)
    assert "rejects a true null about 100%" in next(row for row in rows if row["label"] == "LM_gamma")["note"]
    assert not munnell().to_frame().note.str.contains("Unreliable", na=False).any()


def test_qml_leads_with_few_units():
    weights = row_standardised(lattice(4, 4))
    rows = run("dynamic", draw(weights, 30, 0), weights)["tests"]
    assert rows[0]["method"] == "qml"
    assert "needs many units" in rows[-1]["note"]


def test_regressors_that_the_effects_absorb_are_dropped_by_name():
    weights = WEIGHTS["asymmetric"]
    sample = draw(weights, 6, 5)
    shape = sample["y"].shape
    extra = {"area": np.broadcast_to(1e9 / np.arange(1, 32), shape), "trend": np.indices(shape)[0] * 0.1}
    record = run("dynamic", sample | extra, weights, formula="y ~ area + x1 + trend + x2 + I(x1 - 3*x2)", tile=(4, 7))
    assert record["notes"][0].endswith("area, trend, I(x1 - 3 * x2).")
    plain = run("dynamic", sample, weights)["tests"]
    assert [row["statistic"] for row in record["tests"]] == pytest.approx([row["statistic"] for row in plain], 1e-9)


def test_a_model_without_regressors():
    weights = WEIGHTS["asymmetric"]
    sample = draw(weights, 6, 5)
    for row in run("dynamic", sample, weights, formula="y ~ 1")["tests"]:
        nothing = np.zeros((6, 31, 0))
        expected = oracle.statistic(sample["y"], nothing, weights, **hypothesis_of(row), method=row["method"])
        assert row["statistic"] == pytest.approx(expected, rel=1e-9)
