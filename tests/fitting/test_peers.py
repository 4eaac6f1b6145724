"""Against what spatialreg, splm, spreg and SDPDmod print for the same data."""

import json

import numpy as np
import pytest

import panelpipe as pp
from panelpipe import example
from tests import published

COLUMBUS = {
    "lag": "spatial_lag",
    "sdm": "spatial_lag,contextual",
    "error": "spatial_error",
    "sdem": "spatial_error,contextual",
    "sac": "spatial_lag,spatial_error",
    "slx": "contextual",
}
LEAST_SQUARES = (49 / 44) ** 0.5
"""Without a spatial lag, spatialreg takes five degrees of freedom off the variance of a Durbin model's impacts."""


@pytest.fixture(scope="module")
def peers(shared_data):
    if not (file := shared_data.parent / "peers.json").exists():
        pytest.skip("the other tools' results are not beside this checkout")
    return {entry["id"]: entry["values"] for entry in json.loads(file.read_text())}


def columbus(function, files, **options):
    return function("CRIME ~ INC + HOVAL", *files, unit="POLYID", **options)


def by_term(fitted, column="estimate"):
    table = fitted.impacts().pivot(index="term", columns="kind", values=column)
    return {term: row[["direct", "indirect", "total"]].to_numpy() for term, row in table.iterrows()}


def near(expected, rel, times=1):
    return {term: pytest.approx(np.array(values) * times, rel=rel) for term, values in expected.items()}


@pytest.mark.parametrize("model", COLUMBUS)
def test_spatialregs_fits_and_impacts(model, columbus_files):
    fitted = columbus(pp.fit, columbus_files, effects=COLUMBUS[model], method="ml")
    estimates, errors, log_likelihood = published.COLUMBUS_FITS[model]
    assert list(fitted.params) == pytest.approx(estimates, rel=1e-5)
    assert list(fitted.std_errors * (LEAST_SQUARES if model == "slx" else 1)) == pytest.approx(errors, rel=1e-5)
    assert fitted.to_dict()["fits"][0]["log_likelihood"] == pytest.approx(log_likelihood, rel=1e-9)
    if expected := published.COLUMBUS_IMPACTS.get(model):
        assert len(fitted.impacts()) == 6
        assert by_term(fitted) == near(expected, 1e-5)
    if expected := published.COLUMBUS_IMPACT_ERRORS.get(model):
        assert by_term(fitted, "standard_error") == near(expected, 1e-5, times=1 / LEAST_SQUARES)


def test_spregs_durbin_tests(columbus_files):
    frame = columbus(pp.cross_section_tests, columbus_files, contextual="INC,HOVAL", method="lm").to_frame()
    rows = frame[frame.estimated == ""].set_index("label")
    for label, expected in published.COLUMBUS_DURBIN.items():
        assert tuple(rows.loc[label, ["statistic", "p_value"]]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("within", {"effects": "spatial_lag", "fixed_effects": "unit"}),
        ("random", {"effects": "spatial_lag,random_effects"}),
    ],
)
def test_splms_panel_impacts(name, options):
    fitted = pp.fit(example.FORMULA, example.DATA, example.WEIGHTS, unit="state", time="year", method="ml", **options)
    assert len(fitted.impacts()) == 12
    assert by_term(fitted) == near(published.STATES_IMPACTS[name], 1e-4)


@pytest.mark.parametrize("model", ["sar", "sdm"])
def test_sdpdmods_dynamic_impacts_within_a_standard_error(model, peers, shared_data):
    effects = ["spatial_lag", "time_lag", "spacetime_lag", *["contextual"] * (model == "sdm")]
    formula, peer = "log(sales) ~ log(price/cpi) + log(ndi/cpi)", peers[f"cigar/impactsSDPDm/{model}/times10"]
    files = shared_data / "cigar.csv", shared_data / "cigar.gal"
    table = pp.fit(formula, *files, unit="state", time="year", effects=effects).impacts()
    assert len(table) == 12
    for row in table.itertuples():
        theirs = peer[f"{row.kind.upper()}{row.horizon[0]}t.tab"]["p" if "price" in row.term else "i"]
        assert abs(row.estimate - theirs["Estimate"]) < np.minimum(row.standard_error, theirs["Std. Error"]), row
