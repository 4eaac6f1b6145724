"""Against what spatialreg, splm, spreg and SDPDmod print for the same data."""

import json

import numpy as np
import pytest

import panelpipe as pp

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


def columbus(function, folder, **options):
    return function("CRIME ~ INC + HOVAL", folder / "columbus.csv", folder / "columbus.gal", unit="POLYID", **options)


@pytest.mark.parametrize("model", COLUMBUS)
def test_spatialregs_fits_and_impacts(model, peers, shared_data):
    fitted, peer = columbus(pp.fit, shared_data, effects=COLUMBUS[model], method="ml"), peers[f"columbus/{model}"]
    effects = [name for name in ("rho", "lambda") if name in peer]
    errors = [*peer["standard_errors"].values(), *(peer[f"{name}_se"] for name in effects)]
    assert list(fitted.params) == pytest.approx([*peer["coefficients"].values(), *map(peer.get, effects)], rel=1e-5)
    assert list(fitted.std_errors * (LEAST_SQUARES if model == "slx" else 1)) == pytest.approx(errors, rel=1e-5)
    assert fitted.to_dict()["fits"][0]["log_likelihood"] == pytest.approx(peer["logLik"], rel=1e-9)
    if expected := peers.get(f"columbus/impacts/{model}"):
        assert len(fitted.impacts()) == 6
        for row in fitted.impacts().itertuples():
            assert row.estimate == pytest.approx(expected.get("impacts", expected)[row.kind][row.term], rel=1e-5)
            if errors := expected.get("standard_errors"):
                assert row.standard_error * LEAST_SQUARES == pytest.approx(errors[row.kind][row.term], rel=1e-5)


def test_spregs_durbin_tests(peers, shared_data):
    frame = columbus(pp.cross_section_tests, shared_data, contextual="INC,HOVAL", method="lm").to_frame()
    rows = frame[frame.estimated == ""].set_index("label")
    labels = {
        "lm_wx": "RS_gamma",
        "rlm_wx": "RS_gamma^P",
        "lm_spdurbin": "RS_gamma_rho",
        "lm_slxerr": "RS_gamma_lambda",
        "lm_lag": "RS_rho",
        "lm_error": "RS_lambda",
        "rlm_lag": "RS_rho^P",
        "rlm_durlag": "RS_rho^X",
    }
    for name, label in labels.items():
        assert dict(rows.loc[label, ["statistic", "p_value"]]) == pytest.approx(peers["columbus/spreg/LMtests"][name])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("within/individual", {"effects": "spatial_lag", "fixed_effects": "unit"}),
        ("random", {"effects": "spatial_lag,random_effects"}),
    ],
)
def test_splms_panel_impacts(name, options, peers, shared_data):
    formula, peer = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", peers[f"produc/impacts/{name}"]
    files = shared_data / "produc.csv", shared_data / "produc_weights.csv"
    table = pp.fit(formula, *files, unit="state", time="year", method="ml", **options).impacts()
    assert len(table) == 12
    assert list(table.estimate) == pytest.approx([peer[row.kind][row.term] for row in table.itertuples()], rel=1e-4)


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
