"""The dense network oracle against reference values, and against identities where there are none."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from tests.oracles import network

ERROR, LAG, CONTEXTUAL = network.EFFECTS
EXAMPLES = {
    "classes": ("pupil", "classroom", "y", ["x1", "x2"], ["x1", "x2"]),
    "villages": ("uid", "village", "toa", ["sons", "wifeed"], ["wifeed"]),
}


def standardise(weights):
    sums = weights.sum(axis=1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)


def read_example(folder, name):
    unit, group, response, regressors, contextual = EXAMPLES[name]
    table, edges = pd.read_csv(folder / f"{name}.csv", index_col=unit), pd.read_csv(folder / f"{name}_edges.csv")
    weights = np.zeros((len(table), len(table)))
    weights[table.index.get_indexer(edges["source"]), table.index.get_indexer(edges["target"])] = 1
    return *(table[columns].to_numpy() for columns in (response, regressors, contextual, group)), standardise(weights)


def simulate(sizes=(2, 5, 6, 7, 8, 9, 10, 11, 12), seed=0, lag=0.3, error=0.2):
    """(y, X, contextual, groups, W, M) with directed, weighted ties and M different from W."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    n = len(groups)
    W, M = (
        standardise(linalg.block_diag(*[rng.random((m, m)) ** 8 * (1 - np.eye(m)) for m in sizes])) for _ in range(2)
    )
    X = rng.normal(size=(n, 2))
    shocks = np.linalg.solve(np.eye(n) - error * M, rng.normal(size=n))
    y = np.linalg.solve(np.eye(n) - lag * W, X @ [1.2, 0.6] + 0.5 * W @ X[:, 0] + groups % 3 + shocks)
    return y, X, X[:, :1], groups, W, M


@pytest.mark.parametrize(("name", "count"), [("classes", 20), ("villages", 10)])
def test_reference_values(shared_data, name, count):
    commands = json.loads((shared_data.parent / "expected.json").read_text())
    (rows,) = [entry["tests"] for entry in commands if f"test network {name}.csv" in entry["command"]]
    assert len(rows) == count
    data = read_example(shared_data, name)
    for row in rows:
        value, df = network.statistic(*data, **{key: row[key] for key in row if key not in ("statistic", "df")})
        assert df == row["df"], row
        assert value == pytest.approx(row["statistic"], rel=1e-4 if row["estimated"] else 1e-6), row


@pytest.mark.parametrize("method", ["lm", "gmm"])
def test_corollary_one_at_non_zero_values(method):
    def value(tested, adjusted_for=()):
        held = {LAG: 0.2, ERROR: -0.1}
        return network.statistic(*simulate(), tested=tested, adjusted_for=adjusted_for, method=method, held=held)[0]

    assert value([LAG, ERROR]) == pytest.approx(value([LAG]) + value([ERROR], [LAG]))
    assert value([LAG, ERROR]) == pytest.approx(value([ERROR]) + value([LAG], [ERROR]))


def test_the_likelihood_score_vanishes_at_the_full_estimate():
    data = simulate()
    estimates = network.fit(*data, estimated=[LAG, ERROR]).estimates
    held = {effect: estimates[effect] for effect in network.EFFECTS}
    assert network.statistic(*data, tested=network.EFFECTS, held=held) == (pytest.approx(0, abs=1e-9), 3)


def test_likelihood_standard_errors_equal_those_of_the_transformed_gaussian_model():
    """Model (4.1) is y* ~ N(mean, covariance), whose information needs none of Appendix C."""
    y, X, contextual, groups, W, M = data = simulate()
    full = network.fit(*data, estimated=[LAG, ERROR])
    F = linalg.null_space((groups == np.unique(groups)[:, None]).astype(float))
    identity, Z = np.eye(F.shape[1]), F.T @ np.column_stack([X, W @ contextual])

    def law(parameters):
        spread = np.linalg.inv(identity - parameters[1] * F.T @ W @ F)
        root = spread @ np.linalg.inv(identity - parameters[0] * F.T @ M @ F)
        return np.column_stack([spread @ Z @ parameters[2:-1], parameters[-1] * root @ root.T])

    estimate = np.hstack(list(full.estimates.values()))
    residual, covariance = F.T @ y - law(estimate)[:, 0], law(estimate)[:, 1:]
    precision = np.linalg.inv(covariance)
    slopes = [(law(estimate + step) - law(estimate - step)) / 2e-6 for step in 1e-6 * np.eye(len(estimate))]
    information = [
        [a[:, 0] @ precision @ b[:, 0] + np.trace(precision @ a[:, 1:] @ precision @ b[:, 1:]) / 2 for b in slopes]
        for a in slopes
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.hstack(list(full.standard_errors.values())) == pytest.approx(errors, rel=1e-6)
    deviance = np.linalg.slogdet(2 * np.pi * covariance)[1] + residual @ precision @ residual
    assert full.objective == pytest.approx(-deviance / 2)


def test_gmm_ignores_group_effects_and_order_on_an_irregular_network():
    y, X, contextual, groups, W, M = simulate(sizes=(1, 2, 2, 6, 7, 9, 12, 20))
    W[[1, 8]], M[[1, 15]] = 0, 0
    W, M = W * np.linspace(0.5, 1.5, len(y))[:, None], M * np.linspace(1.5, 0.5, len(y))[:, None]
    options = {"tested": [LAG], "estimated": [ERROR], "method": "gmm", "held": {LAG: 0.2}}
    before = network.statistic(y, X, contextual, groups, W, M, **options)
    order = np.random.default_rng(1).permutation(len(y))
    both = np.ix_(order, order)
    after = network.statistic(y[order] * 1e3, X[order], contextual[order], groups[order], W[both], M[both], **options)
    assert after == pytest.approx(before, rel=1e-6)
    options = {"tested": [ERROR], "method": "gmm", "held": {ERROR: 0.3}}
    assert network.statistic(y + 5 * groups, X, contextual, groups, W, M, **options) == pytest.approx(
        network.statistic(y, X, contextual, groups, W, M, **options), rel=1e-6
    )
    with pytest.raises(ValueError, match="sum to one"):
        network.statistic(y, X, contextual, groups, W, M, tested=[LAG])


@pytest.mark.parametrize("method", ["lm", "gmm"])
def test_complete_groups_of_equal_size_identify_nothing(method):
    y, X, _, groups, _, _ = simulate(sizes=[5] * 8)
    W = standardise((groups[:, None] == groups) - np.eye(len(y)))
    for effect in (LAG, ERROR):
        value, df = network.statistic(y, X, None, groups, W, tested=[effect], method=method)
        assert np.isnan(value) and df == 0
        with pytest.raises(ValueError, match="not identified"):
            network.fit(y, X, None, groups, W, estimated=[effect], method=method)


def test_f_is_a_function_of_the_plain_contextual_score_test():
    data = simulate()
    value, numerator, denominator = network.f_test(*data[:5])
    within = len(data[0]) - len(np.unique(data[3]))
    assert (numerator, denominator) == (1, within - 3)
    assert network.statistic(*data, tested=[CONTEXTUAL])[0] == pytest.approx(within * value / (denominator + value))


def test_f_with_row_sums_ignores_the_level_of_members_who_name_nobody():
    y, X, contextual, groups, W, _ = simulate()
    W[[3, 10, 30]] = 0
    sums = W.sum(axis=1)
    value, *df = network.f_test(y, X, contextual, groups, W, row_sums=sums)
    assert df == [1, len(y) - 9 - 3 - 3]
    assert network.f_test(y + 4 * sums, X, contextual, groups, W, row_sums=sums)[0] == pytest.approx(value)
