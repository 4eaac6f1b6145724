import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from tests.oracles import short

TRUTH = np.array([0.5, 0.2, -0.15, 0.3])


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


def read_texas(folder):
    table = pd.read_csv(folder / "texas.csv").sort_values(["YEAR", "FIPS"])
    position = {unit: i for i, unit in enumerate(table["FIPS"].unique())}
    n, lines = len(position), (folder / "texas.gal").read_text().splitlines()[1:]
    W = np.zeros((n, n))
    for head, neighbours in zip(lines[::2], lines[1::2], strict=True):
        W[position[int(head.split()[0])], [position[int(unit)] for unit in neighbours.split()]] = 1
    W /= W.sum(axis=1, keepdims=True)
    return table["HR"].to_numpy().reshape(-1, n), table[["RD", "PS", "UE"]].to_numpy().reshape(-1, n, 3), W, W, W


def simulate(n, T, delta=TRUTH, seed=0):
    """A panel with slopes (1, -1), unit variance and three different asymmetric matrices."""
    rng, eye = np.random.default_rng(seed), np.eye(n)
    weights = np.zeros((3, n, n))
    for r, i in np.ndindex(3, n):
        weights[r, i, (i + rng.choice(np.arange(1, 7), 3, replace=False) - 3.5).astype(int) % n] = rng.dirichlet(
            [3] * 3
        )
        weights[r, i, i] = 0
    X, level, y = 2 * rng.normal(size=(T + 6, n, 2)), rng.normal(size=n), [np.zeros(n)]
    for x in X:
        error = np.linalg.solve(eye - delta[3] * weights[2], rng.normal(size=n))
        past = delta[0] * y[-1] + delta[2] * weights[1] @ y[-1]
        y.append(np.linalg.solve(eye - delta[1] * weights[0], past + x @ [1, -1] + level + error))
    return np.array(y[-T - 1 :]), X[-T - 1 :], *weights


@pytest.mark.parametrize("null", [0, 1, 2, 6, 7])  # the other four take a second each and reach no new code
def test_texas_rows(shared_data, null):
    commands = json.loads((shared_data.parent / "expected.json").read_text())
    (rows,) = [entry["tests"] for entry in commands if entry["command"].startswith("panelpipe test short ")]
    rows = rows[3 * null : 3 * null + 3]
    found = short.statistics(*read_texas(shared_data), rows[0]["tested"], rows[0]["estimated"], fixed_effects="unit")
    assert len(rows) == len(found)
    for row in rows:
        assert found[row["method"]] == (pytest.approx(row["statistic"], rel=1e-4 if null else 1e-6), row["df"])


def test_texas_has_an_unrestricted_root_beside_its_start(shared_data):
    point, start = short.estimate(short.Panel(*read_texas(shared_data), "unit"), np.eye(4))
    assert_allclose(point.score, 0, atol=1e-8)
    assert point.delta[1] < 0 < point.delta[3]  # a second root has these signs reversed
    assert start[1] < 0 < start[3]


@pytest.mark.parametrize("T", [3, 6])
@pytest.mark.parametrize("fixed_effects", ["unit", "both"])
def test_three_derivations_give_one_score(T, fixed_effects):
    point = short.Point(short.Panel(*simulate(20, T), fixed_effects), TRUTH)
    for score, g in (short.aqs_parts(point), short.saqs_parts(point)):
        assert_allclose(g.sum(axis=0), score, atol=1e-9)
    assert_allclose(short.sandwich_parts(point)[0], point.score[-4:], atol=1e-9)


def test_only_the_printed_tests_depend_on_the_order_of_units():
    y, X, *weights = simulate(30, 3)
    order, null = np.random.default_rng(1).permutation(30), (["spacetime_lag"], ["time_lag", "spatial_error"])
    before = short.statistics(y, X, *weights, *null)
    after = short.statistics(y[:, order], X[:, order], *(W[np.ix_(order, order)] for W in weights), *null)
    same = {method: np.isclose(before[method].statistic, after[method].statistic, rtol=1e-8) for method in before}
    assert same == {"aqs": False, "saqs": False, "sandwich": True}


def test_estimates_are_near_the_truth():
    found = short.fit(*simulate(100, 3))
    errors = np.array([found.standard_errors[name] for name in short.EFFECTS])
    assert np.all(abs(list(found.effects.values()) - TRUTH) < 3 * errors)
    assert np.all(errors < 0.15)
    assert found.radius < 1


@pytest.mark.parametrize("method", ["aqs", "sandwich"])
def test_zero_restrictions_are_linear_hypotheses(method):
    data = simulate(30, 4)
    general = short.linear_hypothesis(*data, [[0, 1, 1, 0], [0, 2, -1, 0]], method, absent=["spatial_error"])
    assert general == pytest.approx(short.statistic(*data, ["spatial_lag", "spacetime_lag"], ["time_lag"], method))


def test_a_restriction_that_the_estimate_meets_scores_zero():
    data = simulate(30, 4)
    found = short.fit(*data)
    rho, lag, _, error = found.effects.values()
    met = [[rho, 0, -found.slopes[0], 0, 0, 0], [0, 0, 0, error, 0, -lag]]
    assert short.linear_hypothesis(*data, met) == (pytest.approx(0, abs=1e-12), 2)
    assert short.linear_hypothesis(*data, [1, 0.7, 0, 0, 0, 0]).statistic > 10
