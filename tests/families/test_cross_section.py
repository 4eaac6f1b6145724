import libpysal
import numpy as np
import pytest
import spreg

import panelpipe as pp
from tests.families.test_static import check_fit
from tests.oracles import cross_section as oracle
from tests.samples import directed, draw, hypothesis_of, lattice, regressors, row_standardised, run

N = 45
PAIRS = {
    "one matrix": (row_standardised(directed(N, 1)), None),
    "islands": (row_standardised(directed(N, 3, islands=2)), row_standardised(directed(N, 4, islands=1))),
    "unstandardised": (directed(N, 5), directed(N, 6)),
}


@pytest.mark.parametrize("held", [None, {"spatial_lag": 0.25}, {"spatial_error": -0.3}])
@pytest.mark.parametrize("pair", PAIRS)
def test_agrees_with_the_dense_formulas(pair, held):
    sample = draw(PAIRS[pair][0], 1, seed=2, lag=0.3, error=0.2, error_weights=PAIRS[pair][1], unit_sd=0)
    arrays = sample["y"][0], regressors(sample, intercept=True)[0], *PAIRS[pair]
    record = run("cross-section", sample, *PAIRS[pair], tile=(1, 16), method="lm,qml", held=held)
    assert len(record["tests"]) == 14
    for row in (row for row in record["tests"] if not set(row["tested"]) & set(held or {})):
        fixed = {effect: value for effect, value in (held or {}).items() if effect not in row["estimated"]}
        expected = oracle.statistic(*arrays, **hypothesis_of(row), method=row["method"], held=fixed)
        assert row["statistic"] == pytest.approx(expected, rel=1e-6), row
    for fit in record["fits"] if held is None else ():
        check_fit(fit, oracle.fit(*arrays, fit["estimated"]), n_slopes=3)


@pytest.mark.parametrize("effect", ["spatial_lag", "spatial_error"])
def test_a_null_at_the_maximum_likelihood_estimate_has_no_score(effect):
    weights = PAIRS["one matrix"][0]
    sample = draw(weights, 1, seed=2, lag=0.4, unit_sd=0)
    best = oracle.fit(sample["y"][0], regressors(sample, intercept=True)[0], weights, None, [effect]).estimates[effect]
    assert abs(best) > 0.1
    rows = run("cross-section", sample, weights, tested=effect, held={effect: best})["tests"]
    assert [row["statistic"] for row in rows] == pytest.approx([0, 0], abs=1e-12)


def test_moran_and_the_plain_tests_agree_with_spreg():
    weights = row_standardised(directed(N, 1))
    sample = draw(weights, 1, seed=2, error=0.4)
    rows = {row["label"]: row for row in run("cross-section", sample, weights, tile=(1, 16))["tests"]}
    peer = spreg.OLS(sample["y"].T, regressors(sample)[0], libpysal.weights.full2W(weights), spat_diag=True, moran=True)
    moran = rows["Moran"]
    assert (moran["details"]["moran_i"], moran["statistic"], moran["p_value"]) == pytest.approx(peer.moran_res, 1e-8)
    theirs = {
        "RS_rho": peer.lm_lag,
        "RS_rho^P": peer.rlm_lag,
        "RS_lambda": peer.lm_error,
        "RS_lambda^P": peer.rlm_error,
    }
    for label, pair in theirs.items():
        assert (rows[label]["statistic"], rows[label]["p_value"]) == pytest.approx(pair, rel=1e-8)


def test_a_lag_and_an_error_cannot_be_told_apart_without_regressors():
    weights = row_standardised(lattice(7, 7))
    rows = run("cross-section", draw(weights, 1, 0), weights, formula="y ~ 1", conditional=False)["tests"]
    for row in rows:
        if row["adjusted_for"]:
            assert row["statistic"] is None
            assert row["note"].startswith("Not identified")
        elif row["method"] != "moran":
            assert row["df"] == 1


@pytest.mark.parametrize("value", [1.0, -3.0, np.nan])
def test_a_held_value_must_lie_in_the_range_that_the_weights_allow(value):
    weights = row_standardised(lattice(6, 6))
    with pytest.raises(pp.InputError, match="between -1 and 1"):
        run("cross-section", draw(weights, 1, 0), weights, held={"spatial_lag": value})
