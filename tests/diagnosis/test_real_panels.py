"""What real panels bring: effects that pass for spillovers, unit roots, feedback, gaps and a choice of weights."""

import json
import shlex

import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter

import panelpipe as pp
from tests.diagnosis.samples import rings, rook, sample, size_of

LINKS = rook(12)
SMOOTH = np.sin(np.arange(144) // 12 / 2) + np.cos(np.arange(144) % 12 / 2)


def verdict_of(data, formula="y ~ x", **options):
    return pp.diagnose(formula, data, LINKS, **options).to_dict()["verdict"]


def test_neighbours_regressors_are_not_a_spillover():
    assert verdict_of(sample(LINKS, 8, contextual=0.7))["effects"] == ["contextual"]


def test_serial_errors_are_a_time_lag_that_the_lagged_regressors_cancel():
    data = sample(LINKS, 12)
    data["y"] = data.x + lfilter([1.0], [1.0, -0.7], data.y - sample(LINKS, 12, deviations=0.0).y, axis=0)
    verdict = verdict_of(data)
    assert verdict["effects"] == ["lagged_regressors", "time_lag"]
    assert "cancel the time lag" in " ".join(verdict["steps"])


@pytest.mark.parametrize("strength", [0.3, 1.0])
def test_a_common_factor_is_not_a_spatial_error(strength):
    """The weaker one is too weak for the eigenvalue ratio."""
    data = sample(LINKS, 12)
    data["y"] += strength * np.random.default_rng(0).standard_normal((12, 1)) * SMOOTH
    assert verdict_of(data, factors=0)["effects"]
    record = pp.diagnose("y ~ x", data, LINKS).to_dict()
    assert (record["verdict"]["effects"], record["settings"]["factors"]) == ([], 1)


def test_a_unit_root_is_a_finding_and_the_spatial_question_is_still_answered():
    data = sample(LINKS, 12, spatial_error=0.5)
    data["y"] = data.x + (data.y - sample(LINKS, 12, deviations=0.0).y).cumsum("time")
    verdict = verdict_of(data)
    assert "model the growth rate" in verdict["text"]
    assert verdict["effects"] == ["lagged_regressors", "spatial_error", "time_lag"]
    assert verdict_of(data, "diff(y) ~ diff(x)")["effects"] == ["spatial_error"]


def test_feedback_to_later_regressors_is_a_doubt():
    data = sample(LINKS, 10)
    assert "feeds back" not in " ".join(verdict_of(data)["doubts"])
    shocks = (data.y - data.x).values
    data["x"][1:] += 0.5 * shocks[:-1]
    data["y"] = data.x + shocks
    assert "feeds back" in " ".join(verdict_of(data)["doubts"])


def test_gaps_are_kept():
    data = sample(LINKS, 10, spatial_lag=0.4, time_lag=0.3)
    data["y"] = data.y.where(np.random.default_rng(0).random((10, 144)) > 0.03)
    assert verdict_of(data)["effects"] == ["spatial_lag", "time_lag"]


def test_a_lag_of_the_outcome_in_the_formula_stays_in_the_model():
    record = pp.diagnose("y ~ lag(y) + x", sample(LINKS, 8), LINKS).to_dict()
    assert "time_lag" in record["verdict"]["effects"]
    assert abs(size_of(record, "time_lag")["estimate"]) < 0.1


@pytest.mark.parametrize(
    ("links", "n_periods", "truth"),
    [(LINKS, 8, {"spatial_lag": 0.4, "time_lag": 0.4}), (rings(60), 1, {"spatial_lag": 0.4, "contextual": 0.8})],
)
def test_the_command_that_it_ends_with_gives_its_table(cli, tmp_path, links, n_periods, truth):
    sample(links, n_periods, **truth).to_dataframe().to_csv(data := tmp_path / "my data.csv")
    sparse.save_npz(weights := tmp_path / "links.npz", links)
    options = {"unit": "unit", "time": "time", "positions_from": 0, "na_values": ["?", "n/a"], "periods": "0:6"}
    results = pp.diagnose("y ~ x", data, weights, **options)
    record = results.to_dict()
    assert record["verdict"]["effects"] == sorted(truth)
    again = json.loads(cli(*shlex.split(record["verdict"]["command"])[1:], "--format", "json").stdout)["fits"][0]
    assert (again["parameters"], again["impacts"]) == (record["fits"][0]["parameters"], record["fits"][0]["impacts"])
    assert results.impacts().set_index(["horizon", "kind"]).estimate["short", "indirect"] > 0.3


@pytest.mark.parametrize(("links", "n_periods"), [(LINKS, 6), (rings(60), 1)])
def test_dependence_remains_under_the_true_weights_only(links, n_periods):
    order = np.random.default_rng(0).permutation(links.shape[0])
    wrong = links[order][:, order] if n_periods > 1 else (links @ links).astype(bool).astype(float)
    wrong.setdiag(0)
    data = sample(links, n_periods, seed=3, spatial_lag=0.5)
    results = pp.diagnose("y ~ x", data, {"wrong": wrong, "true": links})
    first, second = results.to_dict()["comparison"]
    assert second["verdict"]["effects"] == ["spatial_lag"]
    assert second["remaining"][0]["test"]["p_value"] > 0.05
    assert n_periods == 1 or first["remaining"][0]["test"]["p_value"] < 1e-6
    assert "under true" in str(results)


def test_an_outcome_of_every_other_period_gets_a_static_verdict():
    data = sample(LINKS, 12, spatial_lag=0.5)
    data["y"] = data.y.where(data.time % 2 == 0)
    verdict = verdict_of(data)
    assert verdict["effects"] == ["spatial_lag"]
    assert "cannot rule out a time lag" in " ".join(verdict["doubts"]).replace("or a", "cannot rule out a")


def test_complete_groups_of_one_size_decide_nothing():
    links = sparse.csr_array(sparse.block_diag([np.ones((6, 6)) - np.eye(6)] * 20))
    verdict = pp.diagnose("y ~ x", sample(links, spatial_lag=0.5), links).to_dict()["verdict"]
    assert verdict["confidence"] == "undecided"
    assert "no effect can be tested" in verdict["text"]
