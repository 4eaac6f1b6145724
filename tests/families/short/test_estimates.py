"""Roots, standard errors, sizes and approximate traces, on simulated panels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import panelpipe as pp
from panelpipe.engine.traces import inverses
from panelpipe.example import WEIGHTS
from panelpipe.families.short.family import EXPLOSIVE, NO_ROOT, ONE_VARIANCE, RIVALLED
from panelpipe.models import stability
from tests.families.short.samples import EFFECTS, Data, directed, others, remarks, rook, run, statistics
from tests.oracles import short as oracle

GRID = rook(10, 10)


def mask(item, text):
    return np.any([remark.where for remark in item.remarks if remark.text == text] or [False], axis=0)


@pytest.mark.parametrize("time_lag", [0.5, 0.8])
def test_the_root_is_near_the_truth_and_its_errors_are_right(time_lag):
    truth = (time_lag, 0.1, 0.0, 0.3)
    model = Data.simulate(GRID, 3, truth, count=200).model()
    (fit,) = run(model, ["spacetime_lag"], others("spacetime_lag"), ["sandwich"]).fits
    assert fit.names[2:-1] == ("x1", "x2", "time_lag", "spatial_lag", "spatial_error")
    gaps = fit.values[:, 2:-1] - [1, -1, time_lag, 0.1, 0.3]
    assert np.abs(gaps[:, 2]).max() < 0.15
    assert_allclose(gaps.mean(axis=0), 0, atol=0.03)
    assert_allclose(fit.standard_errors[:, 2:-1].mean(axis=0), gaps.std(axis=0), rtol=0.15)


def skewed(random, shape):
    return random.exponential(size=shape) - 1


def skewed_and_unequal(random, shape):
    return skewed(random, shape) * np.linspace(0.3, 2, shape[0])[:, None]


@pytest.mark.parametrize(
    ("effects", "noise"),
    [((0, 0, 0, 0), skewed_and_unequal), ((0.5, 0, 0, 0), skewed_and_unequal), ((0.3, 0.3, 0, 0), skewed)],
)
def test_the_sandwich_has_the_right_mean_and_does_not_over_reject(effects, noise):
    estimated = [effect for effect, value in zip(EFFECTS, effects, strict=True) if value]
    model = Data.simulate(GRID, 3, effects, count=1000, noise=noise).model()
    (outcome,) = run(model, others(*estimated), estimated, ["sandwich"]).outcomes
    # Three standard errors each. With 100 units, heavy tails shorten the statistic's own upper tail but keep its mean.
    assert np.mean(outcome.log_p < np.log(0.05)) < 0.05 + 0.021
    assert outcome.statistic.mean() == pytest.approx(outcome.df[0], abs=3 * np.sqrt(2 * outcome.df[0] / 1000))


@pytest.mark.parametrize(
    ("binary", "effects", "T"), [(False, (0, 0, 0, 0), 59), (False, (0.5, 0, 0, 0), 16), (True, (0, 0.1, 0, 0), 16)]
)
def test_period_effects_leave_the_signed_root_centred_on_the_states(binary, effects, T):
    """With traces over all n units, the three means are about -1.6, -0.8 and -0.7."""
    links = pp.Weights.read(WEIGHTS).matrix
    weights = sparse.csr_array(links if binary else sparse.diags_array(1 / links.sum(axis=1)) @ links)
    estimated = [effect for effect, value in zip(EFFECTS, effects, strict=True) if value]
    model = Data.simulate(weights, T, effects, count=200).model()
    for outcome in run(model, ["spatial_error"], estimated, ["sandwich"] + ["aqs", "saqs"] * (T < 20)).outcomes:
        assert outcome.signed_root.mean() == pytest.approx(0, abs=0.3), outcome.method


def test_the_cigarette_panel_has_the_estimates_of_the_transformed_likelihood(shared_data):
    data = pd.read_csv(shared_data / "cigar.csv").sort_values(["year", "state"])
    links = pp.Weights.read(shared_data / "cigar.gal")
    order = np.argsort(links.ids.astype(int))
    weights = links.matrix.toarray()[np.ix_(order, order)]
    for name in ("price", "ndi"):
        data[name] = np.log(data[name] / data.cpi)
        data[f"w_{name}"] = (data[name].to_numpy().reshape(-1, 46) @ weights.T / weights.sum(axis=1)).ravel()
    results = pp.short_tests(
        "log(sales) ~ price + ndi + w_price + w_ndi",
        data,
        links,
        unit="state",
        time="year",
        method="sandwich",
        tested="spatial_error",
        estimated="time_lag,spatial_lag,spacetime_lag",
    )
    estimates = {p["name"]: p["estimate"] for p in results.to_dict()["fits"][0]["parameters"]}
    assert (estimates["spatial_lag"], estimates["spacetime_lag"]) == pytest.approx((0.073, -0.015), abs=0.01)


def test_a_missing_root_withholds_its_replication_only():
    data = Data.simulate(rook(5, 6), 3, (0.8, 0, 0, 0), count=8, strength=0.3)
    evaluation = run(data.model(), ["spatial_lag"], ["time_lag"])
    missing = mask(evaluation.fits[0], NO_ROOT)
    assert 0 < missing.sum() < 8
    assert np.isnan(evaluation.fits[0].values[missing]).all()
    for outcome in evaluation.outcomes:
        assert (np.isnan(outcome.statistic) == missing).all()
        assert (mask(outcome, NO_ROOT) == missing).all()

    alone = replace(data, y=data.y[missing.argmax()])
    assert {remarks(outcome) for outcome in run(alone.model(), ["spatial_lag"], ["time_lag"]).outcomes} == {NO_ROOT}
    with pytest.raises(ArithmeticError):
        oracle.fit(*alone.dense, ["time_lag"])


@pytest.mark.parametrize("dense_units", [0, 400])
@pytest.mark.parametrize(
    ("effects", "expected"),
    [((1.1, 0, 0, 0), True), ((0.7, 0.4, 0, 0), True), ((0.6, 0.3, 0.3, 0), True), ((0.7, 0.4, -0.4, 0), False)],
)
def test_an_explosive_root_is_kept_and_flagged(effects, expected, dense_units, monkeypatch):
    monkeypatch.setattr(stability, "DENSE_UNITS", dense_units)
    weights = rook(6, 6)
    data = Data.simulate((weights, weights.copy(), weights), 3, effects, strength=10)
    estimated = [effect for effect, value in zip(EFFECTS, effects, strict=True) if value]
    evaluation = run(data.model(), ["spatial_error"], estimated, ["aqs"])
    assert np.isfinite(statistics(evaluation)).all()
    assert mask(evaluation.fits[0], EXPLOSIVE) == mask(evaluation.outcomes[0], EXPLOSIVE) == expected


@pytest.mark.parametrize(("strength", "expected"), [(0.01, True), (2, False)])
def test_a_lag_and_an_error_that_can_trade_places_are_flagged(strength, expected):
    model = Data.simulate(GRID, 4, (0, 0.6, 0, -0.4), strength=strength).model()
    evaluation = run(model, ["time_lag"], ["spatial_lag", "spatial_error"], ["sandwich"])
    assert mask(evaluation.outcomes[0], RIVALLED) == expected
    assert evaluation.notes == [ONE_VARIANCE]


def test_one_matrix_and_no_regressors_lose_a_degree_of_freedom():
    """The spatial lag's score is then the spatial error's plus a multiple of the space-time lag's."""
    data = Data.simulate(GRID, 4, (0.2, 0, 0, 0), strength=0)
    model = replace(data, X=data.X[..., :0]).model()
    assert [outcome.df for outcome in run(model, others("time_lag"), ["time_lag"]).outcomes] == [2, 2, 2]


@pytest.mark.parametrize("separate", [False, True])
def test_approximate_traces_report_their_error(separate, monkeypatch):
    """Random links bring units of one colour close together, so the error is large enough to see."""
    monkeypatch.setattr(inverses, "CHEAP_VALUES", 0)
    links = sparse.random_array((300, 300), density=0.01, rng=0) + rook(15, 20)
    links = sparse.csr_array(links + links.T)
    links.setdiag(0)
    weights = sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)
    data = Data.simulate((weights, directed(300, 0), weights) if separate else weights, 3, (0.3, 0.4, 0.1, 0.3))
    null = (["time_lag"], others("time_lag"))
    exact, rough = (run(data.model(), *null, traces=traces) for traces in ("exact", "approximate"))
    errors = np.array([outcome.approximation_error for outcome in rough.outcomes])
    gaps = np.abs(np.sqrt(statistics(rough)) - np.sqrt(statistics(exact)))
    assert (gaps > 0).all()
    assert (gaps < errors).all()
    assert (errors < 0.02).all()
