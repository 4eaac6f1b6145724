"""Experiments on `fit` and `diagnose`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelpipe as pp
from panelpipe.simulation.sampling import draw
from tests.simulation.test_own import first_design

FIXTURE = Path(__file__).parent / "run-format-2"
STATIC = {"family": "fit", "replications": 2, "process": {"units": 25, "regressors": 1, "spatial_lag": 0.4}}
EFFECTS = {"spatial_lag": 0.3, "time_lag": 0.4, "spacetime_lag": -0.1, "contextual": 0.5}
PANEL = {"units": 49, "periods": 8, "fixed_effects": "both", "slopes": [1, -2], "spacetime_weights": "rook", **EFFECTS}


def samples(experiment):
    design, world = first_design(experiment)
    for number in range(design.replications):
        drawn = {name: (("time", "unit"), v[0]) for name, v in draw(design, world, range(number, number + 1)).items()}
        yield (
            xr.Dataset(drawn, {"time": np.arange(design.process.periods), "unit": world.layout.ids}),
            world.layout.links,
        )


def test_the_table_of_fits_is_what_a_users_loop_would_give(tmp_path):
    experiment = {"family": "fit", "replications": 4, "process": PANEL}
    table = pp.montecarlo(experiment, tmp_path).set_index(["term", "horizon", "kind"])
    fits = [
        pp.fit("y ~ x1 + x2", data, links["lag"], spacetime_weights=links["spacetime"], effects=list(EFFECTS))
        for data, links in samples(experiment)
    ]
    truth = {"x1": 1, "x2": -2, "W(x1)": 0.5, "W(x2)": 0.5, "spatial_lag": 0.3, "time_lag": 0.4, "spacetime_lag": -0.1}
    assert table.xs("parameter", level="kind").truth.droplevel("horizon").to_dict() == truth
    for name, true in truth.items():
        row, values = table.loc[name, "", "parameter"], np.array([fit.params[name] for fit in fits])
        expected = [values.mean() - true, values.std(ddof=1), np.sqrt(np.mean((values - true) ** 2))]
        np.testing.assert_allclose([row.bias, row.standard_deviation, row.rmse], expected, atol=1e-6)
        assert row.coverage == np.mean([f.conf_int().lower[name] < true < f.conf_int().upper[name] for f in fits])

    w, w2 = (
        links / links.sum(axis=1)[:, None]
        for _, own in [next(samples(experiment))]
        for links in (own["lag"].toarray(), own["spacetime"].toarray())
    )
    for horizon, system in (("short", np.eye(49) - 0.3 * w), ("long", 0.6 * np.eye(49) - 0.3 * w + 0.1 * w2)):
        response = np.linalg.inv(system) @ (-2 * np.eye(49) + 0.5 * w)
        direct, total = np.trace(response) / 49, response.sum() / 49
        for kind, true in (("direct", direct), ("indirect", total - direct), ("total", total)):
            estimates = [f.impacts().set_index(["term", "horizon", "kind"]).estimate["x2", horizon, kind] for f in fits]
            np.testing.assert_allclose(
                table.loc[("x2", horizon, kind), ["truth", "mean"]].astype(float), [true, np.mean(estimates)], atol=1e-6
            )


def test_verdicts_are_counted_as_diagnose_gives_them(tmp_path, cli):
    (tmp_path / "e.toml").write_text('family = "diagnose"\nreplications = 6\nprocess = {units = 49, spatial_lag = 0.3}')
    assert "verdicts.csv" in cli("montecarlo", tmp_path / "e.toml", "-o", tmp_path / "run").output
    table = pd.read_csv(tmp_path / "run" / "verdicts.csv")
    verdicts = [
        pp.diagnose("y ~ x1 + x2", data, links["lag"]).to_dict()["verdict"]
        for data, links in samples(tmp_path / "e.toml")
    ]
    assert list(table.model[table.is_true]) == ["spatial_lag"]
    assert table[["clear", "tentative", "undecided"]].to_numpy().sum() == 6
    for row in table.itertuples():
        own = [v["confidence"] for v in verdicts if (",".join(v["effects"]) or "none") == row.model]
        assert (row.clear, row.undecided) == (own.count("clear"), own.count("undecided"))
        assert row.named == pytest.approx((len(own) - row.undecided) / 6)


def test_the_stored_format_opens_and_a_run_extends_on_workers(tmp_path, two_workers):
    shutil.copytree(FIXTURE, tmp_path / "old")
    pd.testing.assert_frame_equal(pp.montecarlo(STATIC, tmp_path / "old"), pp.montecarlo(STATIC, tmp_path / "new"))
    assert len(list((tmp_path / "old" / "batches").rglob("*.json"))) == 1
    with two_workers():
        extended = pp.montecarlo(STATIC, tmp_path / "new", replications=12)
    assert extended.equals(pp.montecarlo(STATIC, tmp_path / "whole", replications=12))


def test_a_method_that_fails_is_counted_and_a_design_that_fails_can_be_corrected(tmp_path):
    dynamic = STATIC | {"process": {"units": 25, "periods": 6, "time_lag": 0.3}}
    with pytest.raises(pp.InputError, match=r"Every replication .* The likelihood is for static models"):
        pp.montecarlo(dynamic | {"tests": {"method": "ml"}}, tmp_path)
    assert set(pp.montecarlo(dynamic | {"tests": {"method": "ml,moments"}}, tmp_path).method) == {"moments"}
    assert pd.read_csv(tmp_path / "failures.csv")[["method", "failed"]].to_numpy().tolist() == [["ml", 2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tests": {"efects": "time_lag"}}, "Did you mean 'effects'"),
        ({"tests": {"hypotheses": []}}, "no key 'hypotheses'"),
        ({"tests": {"method": "lm"}}, "moments"),
        ({"levels": [0.1]}, "levels are for tests"),
        ({"designs": [{"name": "a"}, {"name": "b", "family": "diagnose"}]}, "Split it"),
    ],
)
def test_a_bad_study_is_refused(tmp_path, change, message):
    with pytest.raises(pp.InputError, match=message):
        pp.montecarlo(STATIC | change, tmp_path)
