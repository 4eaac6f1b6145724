"""Real panels, against plm 2.6-2 and against a separate implementation of the same moments."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelpipe as pp
from panelpipe import example
from tests.families.general.samples import parameters

TERMS = ["log(pcap)", "log(pc)", "log(emp)", "unemp"]
PLM_WITH_GAPS = {
    "none": (
        [0.15626839880673016, 0.30818188661400897, 0.5938709788974701, -0.007198521666058655],
        [0.060950510768685434, 0.04601030130091123, 0.0682334400649151, 0.0030922865849095367],
    ),
    "unit": (
        [-0.01534781155512262, 0.2994109407766282, 0.7567018037320261, -0.005878824441168906],
        [0.06461788414670007, 0.06412848571994692, 0.08622770602644639, 0.0026368722060458732],
    ),
    "both": (
        [-0.02328681182892648, 0.1797672449809305, 0.7648148055905936, -0.004568990911409911],
        [0.057519697301832005, 0.084464047003779, 0.08724784054538055, 0.0031965914887299757],
    ),
}
"""The slopes, and their HC0 standard errors clustered by state."""


def on_states(gaps=False, **options):
    table = pd.read_csv(example.DATA)
    if gaps:
        rank = pd.factorize(table.state)[0] + 1  # the file is in the order of the states' full names
        table = table[(7 * rank + table.year) % 11 != 0]
    return pp.general_tests(example.FORMULA, table, example.WEIGHTS, unit="state", time="year", **options).to_dict()


@pytest.mark.parametrize("fixed_effects", PLM_WITH_GAPS)
def test_slopes_and_clustered_errors_with_gaps(fixed_effects):
    record = on_states(gaps=True, fixed_effects=fixed_effects, tested="spatial_error")
    assert record["tests"][0]["details"]["cells"] == 741
    for field, expected in zip(("estimate", "standard_error"), PLM_WITH_GAPS[fixed_effects], strict=True):
        assert_allclose([parameters(record, field)[term] for term in TERMS], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("gaps", "fixed_effects", "expected"),
    [
        (False, "none", 30.63667365014392),
        (False, "unit", 30.368501309279164),
        (False, "both", -1.5578525583873468),
        (True, "none", 28.094996966184258),
        (True, "unit", 27.509333178978842),
        (True, "both", -1.5764095760512777),
    ],
)
def test_cd(gaps, fixed_effects, expected):
    (row,) = on_states(gaps, fixed_effects=fixed_effects, method="cd")["tests"]
    assert (row["p_value"] is None) == (fixed_effects == "both")
    assert row["details"].get("cd", row["statistic"]) == pytest.approx(expected, rel=1e-8)


def test_hausman():
    (row,) = on_states(fixed_effects="unit", method="hausman")["tests"]
    assert (row["statistic"], row["df"]) == (pytest.approx(19.940194299234058, rel=1e-8), 4)


def assert_near(record, **expected):
    """Within a third of a standard error."""
    estimates, errors = parameters(record), parameters(record, "standard_error")
    for name, value in expected.items():
        assert estimates[name] == pytest.approx(value, abs=errors[name] / 3)


def test_the_states_have_a_time_lag_and_a_spatial_error():
    record = on_states(tested="spatial_lag,spacetime_lag", estimated="time_lag,spatial_error")
    assert_near(record, time_lag=0.924, spatial_error=0.495)
    assert record["tests"][0]["p_value"] > 0.2
    assert on_states(tested="lagged_regressors", estimated="time_lag,spatial_error")["tests"][0]["p_value"] <= 0.001


def test_with_lagged_regressors_the_states_follow_growth_rates():
    record = on_states(tested="spatial_lag", estimated="time_lag,spatial_error,lagged_regressors")
    assert "cannot be told from one" in record["tests"][0]["note"]
    assert parameters(record)["time_lag"] == pytest.approx(1, abs=0.06)
    assert parameters(record, "standard_error")["time_lag"] is None
    assert_near(record, spatial_error=0.49)


def test_cigarette_sales(shared_data):
    table = pd.read_csv(shared_data / "cigar.csv").eval("price = log(price / cpi)").eval("income = log(ndi / cpi)")
    effects = {"tested": "lagged_regressors", "estimated": "spatial_lag,time_lag,spacetime_lag,contextual"}
    formula, weights = "log(sales) ~ price + income", shared_data / "cigar.gal"
    record = pp.general_tests(formula, table, weights, unit="state", time="year", **effects).to_dict()
    assert_near(record, spatial_lag=0.061, time_lag=0.861, spacetime_lag=-0.016, **{"W(price)": 0.149})
    assert record["tests"][0]["p_value"] <= 0.001
