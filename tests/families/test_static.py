import numpy as np
import pytest

import panelpipe as pp
from panelpipe.inference import newton
from tests.oracles import static as oracle
from tests.samples import directed, draw, hypothesis_of, regressors, row_standardised, run

N = 24
ROWS = row_standardised(directed(N, 1)), row_standardised(directed(N, 2))
PAIRS = {
    "one matrix": (ROWS[0], None),
    "two matrices": ROWS,
    "islands": (row_standardised(directed(N, 3, islands=2)), row_standardised(directed(N, 4, islands=1))),
    "unstandardised": (directed(N, 5), directed(N, 6)),
}
FOOTNOTE = [
    {"tested": ["random_effects", own], "estimated": estimated}
    for own, other in (("spatial_lag", "spatial_error"), ("spatial_error", "spatial_lag"))
    for estimated in ([], [other])
]


def check_fit(fit, expected, n_slopes):
    assert fit["log_likelihood"] == pytest.approx(expected.log_likelihood, rel=1e-9)
    for field, values in (("estimate", expected.estimates), ("standard_error", expected.standard_errors)):
        found = [parameter[field] for parameter in fit["parameters"]]
        wanted = [*values["slopes"], *(values[parameter["name"]] for parameter in fit["parameters"][n_slopes:])]
        assert found == pytest.approx(wanted, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("pair", PAIRS)
def test_agrees_with_the_dense_likelihood(pair):
    sample = draw(PAIRS[pair][0], 4, seed=7, lag=0.3, error=0.3, error_weights=PAIRS[pair][1])
    arrays = sample["y"], regressors(sample, intercept=True), *PAIRS[pair]
    record = run("static", sample, *PAIRS[pair], tile=(3, 10), method="lm")
    assert len(record["tests"]) == 19
    further = [run("static", sample, *PAIRS[pair], **null)["tests"][0] for null in FOOTNOTE]
    for row in record["tests"] + further:
        assert row["statistic"] == pytest.approx(oracle.statistic(*arrays, **hypothesis_of(row)), rel=1e-6), row
    assert len(record["fits"]) == 8
    for fit in record["fits"]:
        check_fit(fit, oracle.fit(*arrays, fit["estimated"]), n_slopes=3)


@pytest.mark.parametrize(
    ("effects", "pair"),
    [
        ("unit", "islands"),
        ("unit", "unstandardised"),
        ("time", "two matrices"),
        ("both", "two matrices"),
        ("both", "one matrix"),
    ],
)
def test_fixed_effects_agree_with_the_explicit_transformation(effects, pair):
    sample = draw(PAIRS[pair][0], 5, seed=8, lag=0.3, error=0.2, error_weights=PAIRS[pair][1])
    sample["y"] = sample["y"] + (effects != "unit") * np.arange(5)[:, None] ** 2
    arrays = sample["y"], regressors(sample), *PAIRS[pair]
    record = run("static", sample, *PAIRS[pair], tile=(2, 13), method="lm", fixed_effects=effects)
    assert len(record["tests"]) == 7
    for row in record["tests"]:
        expected = oracle.statistic(*arrays, **hypothesis_of(row), fixed_effects=effects)
        assert row["statistic"] == pytest.approx(expected, rel=1e-6), row
    for fit in record["fits"]:
        check_fit(fit, oracle.fit(*arrays, fit["estimated"], fixed_effects=effects), n_slopes=2)


def test_period_effects_with_islands_leave_the_sandwich_tests():
    sample = draw(PAIRS["islands"][0], 4, seed=1)
    rows = run("static", sample, PAIRS["islands"][0], fixed_effects="both")["tests"]
    assert all(row["statistic"] is None and "sum to one" in row["note"] for row in rows if row["method"] == "lm")
    assert sum(row["statistic"] is not None for row in rows if row["method"] == "sandwich") == 5


def test_a_variance_on_its_boundary_is_zero_and_noted():
    sample = draw(ROWS[0], 4, seed=3, unit_sd=0)
    noise = sample["y"] - (1 + sample["x1"] - 0.5 * sample["x2"])
    sample["y"] = sample["y"] - 0.9 * noise.mean(axis=0)
    record = run("static", sample, ROWS[0], method="lm")
    rows = {row["label"]: row for row in record["tests"]}
    assert rows["LM_j"]["statistic"] == pytest.approx(rows["LM_h"]["statistic"], rel=1e-9)
    assert "on its bound, zero" in rows["LM_j"]["note"]
    fit = next(fit for fit in record["fits"] if fit["estimated"] == ["random_effects"])
    assert fit["parameters"][-2]["estimate"] == 0


def test_a_fit_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 1)
    for row in run("static", draw(ROWS[0], 4, seed=3, lag=0.3), ROWS[0], method="lm")["tests"]:
        assert (row["statistic"] is None) == bool(row["estimated"])
        assert (row["note"] == "The maximum likelihood fit under the null did not converge.") == bool(row["estimated"])


def test_a_spatial_coefficient_on_its_bound_is_noted():
    sample = draw(ROWS[0], 30, seed=3, lag=1.2, unit_sd=0)
    options = {"tested": "spatial_error", "estimated": "spatial_lag", "fixed_effects": "both"}
    assert "spatial lag is on a bound" in run("static", sample, ROWS[0], **options)["tests"][0]["note"]


def test_honda_and_pesaran_agree_with_the_textbook_forms():
    sample = draw(ROWS[0], 6, seed=9, error=0.4)
    rows = {row["method"]: row for row in run("static", sample, ROWS[0], tile=(4, 7), method="honda,cd")["tests"]}
    arrays = sample["y"], regressors(sample, intercept=True)
    assert rows["honda"]["statistic"] == pytest.approx(oracle.honda(*arrays), rel=1e-9)
    assert rows["cd"]["statistic"] == pytest.approx(oracle.pesaran_cd(*arrays), rel=1e-9)
    assert "rejects a true null about 7%" in rows["cd"]["note"]


def test_reproduces_the_rook_rook_estimates_of_table_10(shared_data):
    formula, files = "log(sales) ~ log(price) + log(ndi)", (shared_data / "cigar.csv", shared_data / "cigar.gal")
    fits = pp.static_tests(formula, *files, unit="state", time="year", method="lm").to_dict()["fits"]
    printed = {  # the two "variances" of the table are standard deviations
        ("random_effects", "spatial_error"): ([2.918, -0.739, 0.559, 0.353, 0.152, 0.075], 1489.2),
        ("random_effects", "spatial_error", "spatial_lag"): (
            [4.267, -0.867, 0.645, -0.329, 0.586, 0.140, 0.069],
            1514.7,
        ),
    }
    for effects, (estimates, log_likelihood) in printed.items():
        fit = next(fit for fit in fits if tuple(fit["estimated"]) == effects)
        found = [parameter["estimate"] for parameter in fit["parameters"]]
        assert [*found[:-2], *np.sqrt(found[-2:])] == pytest.approx(estimates, abs=1e-3)  # it truncates to 3 decimals
        assert fit["log_likelihood"] == pytest.approx(log_likelihood, abs=0.1)
