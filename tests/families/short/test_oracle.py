"""Against the dense oracle, which forms every Kronecker matrix of the paper."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from tests.families.short.samples import EFFECTS, Data, directed, others, rook, run
from tests.oracles import short as oracle

THREE = tuple(directed(36, seed) for seed in range(3))
GRID = rook(6, 7)


def assert_rows_match(data, evaluation, fixed_effects):
    expected = {}
    for outcome in evaluation.outcomes:
        null = outcome.hypothesis
        if null not in expected:
            expected[null] = oracle.statistics(*data.dense, null.tested, null.estimated, fixed_effects=fixed_effects)
        statistic, df = expected[null][outcome.method]
        assert (outcome.statistic, outcome.df) == (pytest.approx(statistic, rel=1e-6), df), (null, outcome.method)
        assert np.isnan(outcome.approximation_error)


@pytest.mark.parametrize(
    ("weights", "T", "fixed_effects"),
    [(THREE, 3, "both"), (THREE, 6, "unit"), (GRID, 4, "both")],
    ids=["three matrices, T=3", "three matrices, T=6", "one symmetrisable matrix"],
)
def test_the_nine_nulls(weights, T, fixed_effects):
    data = Data.simulate(weights, T)
    evaluation = run(data.model(), fixed_effects=fixed_effects)
    assert [outcome.method for outcome in evaluation.outcomes] == ["sandwich"] * 9 + ["saqs"] * 9 + ["aqs"] * 9
    assert_rows_match(data, evaluation, fixed_effects)


@pytest.mark.parametrize("sharing", [(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)], ids=str)
def test_matrices_that_serve_several_effects(sharing):
    data = Data.simulate(tuple(THREE[place] for place in sharing), 3, seed=1)
    for tested, estimated in ((["time_lag"], others("time_lag")), (others("time_lag"), ["time_lag"])):
        assert_rows_match(data, run(data.model(), tested, estimated), "both")


@pytest.mark.parametrize(
    ("tested", "estimated"),
    [
        (["time_lag"], []),
        (["spatial_error"], ["time_lag"]),
        (["spatial_lag"], ["spacetime_lag"]),
        (["time_lag", "spacetime_lag"], ["spatial_error"]),
    ],
)
def test_nulls_with_effects_absent(tested, estimated):
    data = Data.simulate(THREE, 4, effects=(0.2, 0.1, 0.1, 0.2))
    assert_rows_match(data, run(data.model(), tested, estimated), "both")


@pytest.mark.parametrize(
    "weights",
    [sparse.block_diag([rook(4, 5), [[0.0]], rook(3, 5), [[0.0]]], format="csr"), sparse.tril(GRID, format="csr")],
    ids=["islands and components", "no cycles"],
)
def test_awkward_graphs(weights):
    data = Data.simulate(weights, 3)
    assert_rows_match(data, run(data.model(), ["spacetime_lag"], others("spacetime_lag")), "both")


@pytest.mark.parametrize("weights", [THREE, GRID], ids=["three", "one"])
def test_no_regressors(weights):
    data = Data.simulate(weights, 5, effects=(0, 0.2, 0, 0), strength=0)
    data = replace(data, X=data.X[..., :0])
    for estimated in (["time_lag"], ["time_lag", "spatial_lag"]):
        assert_rows_match(data, run(data.model(), ["spacetime_lag"], estimated, fixed_effects="unit"), "unit")


def test_a_locally_robust_sandwich_test():
    data = Data.simulate(THREE, 4, effects=(0.3, 0.05, 0.05, 0))
    (found,) = run(
        data.model(), ["spatial_lag"], ["time_lag"], adjusted_for=["spacetime_lag", "spatial_error"]
    ).outcomes
    point, _ = oracle.estimate(oracle.Panel(*data.dense), oracle.axes(["time_lag"]))
    expected = oracle.sandwich_form(point, oracle.axes(["spatial_lag"]), oracle.axes(others("spatial_lag")))
    assert found.statistic == pytest.approx(expected, rel=1e-8)


def test_unrestricted_estimates():
    data = Data.simulate(THREE, 3)
    fit, expected = run(data.model(), methods=["sandwich"]).fits[-1], oracle.fit(*data.dense)
    assert fit.names == ("period 2", "period 3", "x1", "x2", *EFFECTS, "variance")
    values = [*expected.slopes[[2, 3, 0, 1]], *expected.effects.values(), expected.variance]
    assert_allclose(fit.values, values, atol=1e-8)


def test_standard_errors_are_the_sandwich_of_the_whole_system():
    data = Data.simulate(THREE, 3)
    panel = oracle.Panel(*data.dense, "unit")
    point, _ = oracle.estimate(panel, np.eye(4))
    at = np.r_[point.slopes, point.variance, point.delta]
    jacobian = oracle.jacobian(lambda psi: oracle.Point(panel, psi[-4:], psi[:2], psi[2]).score, at, np.eye(7))

    # Each unit's scores in levels, and then the pairs of units, which the oracle's concentrated variance holds.
    within = np.eye(3) - 1 / 3
    lags = np.stack([data.y[:-1], data.y[1:] @ panel.W1.T, data.y[:-1] @ panel.W2.T], axis=-1)
    columns = np.concatenate([data.X[1:], lags], axis=-1)
    u = within @ (data.y[1:] - columns @ np.r_[point.slopes, point.delta[:3]])
    v, h = u @ point.B3.T, np.concatenate([point.B3 @ columns, (u @ panel.W3.T)[..., None]], axis=-1)
    paths = [
        point.B3 @ W @ point.power(j) @ point.B1_inv @ point.B3_inv
        for W in np.array([np.eye(36), panel.W1, panel.W2])
        for j in range(3)
    ]
    delays = np.array([[-2 / 3, -1 / 3, 0], [2, -2 / 3, -1 / 3], [-2 / 3, -1 / 3, 0]])
    own = np.c_[np.einsum("rj,rjii->ir", delays, np.reshape(paths, (3, 3, 36, 36))), 2 * np.diag(point.G3)]
    products, excess = np.einsum("ti,tik->ik", v, h) / point.variance, (v**2).sum(axis=0) / point.variance - 2
    g = np.c_[products[:, :2], excess / (2 * point.variance), products[:, 2:] - own]
    partialling = np.c_[-jacobian[3:, :3] @ np.linalg.inv(jacobian[:3, :3]), np.eye(4)]
    design = np.einsum("st,tik->sik", within, h).reshape(-1, 6)
    partialling[:, :2] = -np.linalg.lstsq(design[:, :2], design[:, 2:])[0].T
    variance = g.T @ g
    variance[3:, 3:] += oracle.sandwich_parts(point)[1] - partialling @ g.T @ g @ partialling.T

    expected = np.sqrt(np.diag(np.linalg.solve(jacobian, np.linalg.solve(jacobian, variance).T)))
    fit = run(data.model(), methods=["sandwich"], fixed_effects="unit").fits[-1]
    assert_allclose(fit.standard_errors, expected[[0, 1, 3, 4, 5, 6, 2]], rtol=1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]],
        [[0, 0, 1, -2, 0, 0]],
        [[1, 1, 0, 0, 0, 0]],
        [[1, 0, -2, 0, 0, -0.5], [0, 0, 0, 1, 1, 0]],
    ],
    ids=["equal spatial effects", "time and space", "slopes", "slopes tied to effects"],
)
def test_linear_hypotheses(rows):
    data = Data.simulate(THREE, 4, effects=(0.4, 0.15, 0.1, 0.2))
    restrictions = [dict(zip(("x1", "x2", *EFFECTS), row, strict=True)) for row in rows]
    outcomes = run(data.model(), restrictions=restrictions).outcomes
    assert [o.method for o in outcomes] == (["aqs"] if np.any(np.array(rows)[:, :2]) else ["sandwich", "saqs", "aqs"])
    for outcome in outcomes:
        statistic, df = oracle.linear_hypothesis(*data.dense, rows, outcome.method)
        assert (outcome.statistic, outcome.df) == (pytest.approx(statistic, rel=1e-6), df)
