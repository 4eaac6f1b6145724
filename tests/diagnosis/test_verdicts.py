"""Verdicts on seeded samples from known models. benchmarks/diagnosis.py measures how often they are right."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import panelpipe as pp
from panelpipe import example
from tests.diagnosis.samples import diagnosed, rings, rook, sample, size_of

LAG, ERROR, TIME = {"spatial_lag": 0.4}, {"spatial_error": 0.5}, {"time_lag": 0.4}


@pytest.mark.parametrize(
    ("links", "n_periods", "family", "truth"),
    [
        (rook(20), 1, "general", {}),
        (rook(20), 1, "general", LAG),
        (rook(20), 1, "general", ERROR),
        (rook(20), 1, "general", LAG | ERROR),
        (rings(60), 1, "network", ERROR),
        (rings(60), 1, "network", LAG | {"contextual": 0.8}),
        (rook(15), 3, "general", LAG),
        (rook(12), 8, "general", TIME),
        (rook(12), 8, "general", TIME | ERROR),
        (rook(15), 12, "general", {"time_lag": 0.2, "spatial_lag": 0.3, "spacetime_lag": 0.3} | ERROR),
    ],
)
def test_names_the_true_model_and_its_sizes(links, n_periods, family, truth):
    record = diagnosed(links, n_periods, **truth)
    assert record["settings"]["family"] == family
    assert record["verdict"]["effects"] == sorted(truth)
    assert record["verdict"]["confidence"] != "undecided"
    for effect in set(truth) - {"contextual"}:
        size = size_of(record, effect)
        assert size["estimate"] == pytest.approx(truth[effect], abs=3 * size["standard_error"])
        assert record["tests"][size["test"]]["tested"] == [effect]
    assert json.loads(json.dumps(record, allow_nan=False)) == record


def test_a_large_lag_fools_the_robust_test_but_not_the_search():
    links = rook(20)
    data = sample(links, spatial_lag=0.8, slope=2.0)
    robust = pp.cross_section_tests("y ~ x", data, links, tested="spatial_error", adjusted_for="spatial_lag")
    assert robust.to_frame().set_index("method").p_value["sandwich"] < 0.05
    verdict = pp.diagnose("y ~ x", data, links).to_dict()["verdict"]
    assert verdict["effects"] == ["spatial_lag"]


def test_a_tiny_effect_in_a_large_sample_is_called_small():
    record = diagnosed(rook(200), spatial_lag=0.025, slope=1.5)
    assert record["verdict"]["effects"] == ["spatial_lag"]
    assert size_of(record, "spatial_lag")["finding"] == "small"
    assert "below 0.05" in record["verdict"]["text"]


def test_without_regressors_a_lag_and_an_error_cannot_be_told_apart():
    links = rook(15)
    verdict = pp.diagnose("y ~ 1", sample(links, spatial_lag=0.6), links).to_dict()["verdict"]
    assert verdict["confidence"] == "undecided"
    assert sorted([verdict["effects"], *verdict["rivals"]]) == [["spatial_error"], ["spatial_lag"]]
    assert "spatial dependence, but its form is open" in verdict["text"]


def test_finding_nothing_in_a_small_sample_is_not_clear():
    verdict = diagnosed(rook(5))["verdict"]
    assert (verdict["effects"], verdict["confidence"]) == ([], "tentative")
    assert "cannot rule out" in verdict["doubts"][0]


def test_a_static_search_is_never_clear_when_time_may_matter():
    assert "cannot be tested" in diagnosed(rook(15), 2, **LAG)["verdict"]["doubts"][-1]
    verdict = diagnosed(rook(15), 3, time_lag=0.6)["verdict"]
    assert "time_lag" in verdict["effects"]
    assert verdict["confidence"] == "tentative"


def test_uneven_periods_and_islands_keep_their_period_effects():
    links = sparse.csr_array(sparse.block_diag([rook(12), np.zeros((2, 2))]))
    data = sample(links, 5).assign_coords(time=[1, 2, 3, 7, 20])
    data["y"] += 10 * np.arange(5)[:, None] ** 2
    record = pp.diagnose("y ~ x", data, links).to_dict()
    assert (record["settings"]["family"], record["verdict"]["effects"]) == ("general", [])
    assert "not evenly spaced" in record["verdict"]["doubts"][-1]


def test_a_long_panel_of_few_units_is_read_whole():
    record = diagnosed(rook(4), 120, time_lag=0.8)
    assert record["verdict"]["effects"] == ["time_lag"]
    assert record["fits"][0]["observations"] == 16 * 119
    assert "fewer than 30 units" in " ".join(record["verdict"]["doubts"])


def test_a_variance_that_grows_does_not_pass_for_a_time_lag():
    assert diagnosed(rook(30), 4, deviations=np.array([[1.0], [1.0], [1.0], [3.0]]))["verdict"]["effects"] == []


def test_variances_that_cluster_do_not_give_a_network_a_clear_error():
    links = rings(200)
    deviations = np.where(connected_components(links)[1] % 25 == 0, 12.0, 1.0)
    verdicts = [diagnosed(links, seed=seed, deviations=deviations)["verdict"] for seed in range(6)]
    fooled = [verdict for verdict in verdicts if {"spatial_lag", "spatial_error"} & set(verdict["effects"])]
    assert any("unequal variances" in " ".join(verdict["doubts"]) for verdict in fooled)
    assert all(verdict["confidence"] != "clear" for verdict in fooled)


def test_every_term_may_be_contextual_whatever_its_name():
    links = rings(30)
    data = sample(links, contextual=1.0).rename(x="pocket money")
    record = pp.diagnose("y ~ `pocket money` + I(`pocket money`**2)", data, links).to_dict()
    assert record["verdict"]["effects"] == ["contextual"]
    assert len(record["settings"]["contextual"]) == 2
    assert "W(pocket money)" in [parameter["name"] for parameter in record["fits"][0]["parameters"]]


def test_contextual_terms_that_the_groups_absorb_do_not_stop_the_search():
    links = rings(60)
    data = sample(links, slope=0.0, spatial_lag=0.6)
    data["x"][0] = connected_components(links)[1]
    verdict = pp.diagnose("y ~ x", data, links).to_dict()["verdict"]
    assert "left out" in verdict["steps"][0]
    assert verdict["models"][0]["rejected"]


def test_units_of_measurement_do_not_matter():
    links = rook(8)
    data = sample(links, 6, **LAG)
    plain = pp.diagnose("y ~ x", data, links).to_dict()
    scaled = pp.diagnose("y ~ x", data.assign(y=data.y * 1e-6 + 1, x=data.x * 1e9), links).to_dict()
    assert scaled["verdict"]["text"] == plain["verdict"]["text"]
    assert [t["statistic"] for t in scaled["tests"]] == pytest.approx(
        [t["statistic"] for t in plain["tests"]], rel=1e-4
    )


def test_bad_options_get_one_message():
    links = rook(6)
    with pytest.raises(pp.InputError, match="Drop error_weights="):
        pp.diagnose("y ~ x", sample(links), [links, links], error_weights=links)
    with pytest.raises(pp.InputError, match="Did you mean 'group'"):
        pp.diagnose("y ~ x", sample(links), links, grop="x")


def test_the_command_writes_a_report(cli, tmp_path):
    words = ["diagnose", example.DATA, "-f", example.FORMULA, "--unit", "state", "--time", "year"]
    assert cli(*words, "-w", example.WEIGHTS, "-o", tmp_path / "report.html").exit_code == 0
    page = (tmp_path / "report.html").read_text()
    assert "model the growth rate" in page
    assert "<svg" in page


def test_columbus_cannot_decide(columbus_files):
    results = pp.diagnose("CRIME ~ INC + HOVAL", *columbus_files, unit="POLYID")
    assert results.to_dict()["verdict"]["rivals"] == [["spatial_error"]]
    assert "cannot decide" in str(results)
    assert "cannot decide" in results._repr_html_()


def test_a_negative_test_of_unit_effects_is_not_called_a_finding_of_none():
    """Large shocks to all units, and no differences in level."""
    random, links = np.random.default_rng(0), rook(8)
    data = sample(links, 8)
    data["y"] = data.x + random.normal(size=(8, 64)) + 5 * random.normal(size=(8, 1))
    data["y"] -= data.y.mean("time") - data.x.mean("time")
    step = pp.diagnose("y ~ x", data, links).to_dict()["verdict"]["steps"][-1]
    assert "negatively correlated" in step
    assert "shows no differences" not in step
