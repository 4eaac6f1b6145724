"""The layouts, laws and equations, against their definitions."""

import numpy as np
import pytest
from scipy import stats

from panelpipe import InputError
from panelpipe.simulation import laws
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.layouts import LAYOUTS, layout_of
from panelpipe.simulation.process import Process
from panelpipe.simulation.sampling import World, draw
from panelpipe.simulation.streams import Streams


def layout(name, units, **more):
    return layout_of(Process(units=units, weights=name, **more), 0, {})


def links(name, units, **more):
    return layout(name, units, **more).links["lag"].toarray()


def sample(replications=3, **process):
    design = read_experiment({"family": "dynamic", "process": process}).designs[0]
    world = World.of(design, {})
    dense = {role: matrix.rows.read().toarray() for role, matrix in world.matrices.items()}
    return draw(design, world, range(replications)), dense


@pytest.mark.parametrize(("units", "width"), [(49, 7), (50, 5), (200, 10), (23, 4)])
def test_lattices_link_adjacent_squares(units, width):
    row, column = np.divmod(np.arange(units), width)
    down, across = abs(row[:, None] - row), abs(column[:, None] - column)
    assert np.array_equal(links("rook", units), down + across == 1)
    assert np.array_equal(links("queen", units), np.maximum(down, across) == 1)


def test_circular_weights_are_two_ahead_and_two_behind():
    gap = (np.arange(9)[:, None] - np.arange(9)) % 9
    assert np.array_equal(links("circular", 9), np.isin(gap, [1, 2, 7, 8]))


def test_group_interaction_links_all_members_of_root_n_groups():
    groups = layout("groups", 200).groups
    sizes = np.bincount(groups)
    assert len(sizes) == 14
    assert 7 <= sizes.min() < sizes.max() <= 21
    assert np.array_equal(links("groups", 200), (groups[:, None] == groups) & ~np.eye(200, dtype=bool))


def test_members_of_a_network_name_the_next_one_to_four():
    groups, matrix = layout("network", 750).groups, links("network", 750)
    assert len(np.bincount(groups)) == 60
    assert set(np.bincount(groups)) == set(range(10, 16))
    assert set(matrix.sum(axis=1)) == {1, 2, 3, 4}
    for unit, row in enumerate(matrix):
        members = np.flatnonzero(groups == groups[unit])
        assert set(np.flatnonzero(row)) == set(np.roll(members, members[0] - unit - 1)[: int(row.sum())])


def test_a_power_law_graph_has_hubs_and_a_random_one_has_none():
    named = {name: layout(name, 20_000).links["lag"].sum(axis=0).max() for name in ("random", "power-law")}
    assert named["random"] < 25
    assert named["power-law"] == pytest.approx(4 * 20_000**0.5, rel=0.2)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_every_unit_a_neighbour_other_than_itself(name):
    for units in range(3, 40):
        matrix = links(name, units)
        assert matrix.shape == (units, units)
        assert matrix.sum(axis=1).all()
        assert not matrix.diagonal().any()


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        ("normal", stats.norm().cdf),
        ("student", stats.t(5, scale=0.6**0.5).cdf),
        ("exponential", stats.chi2(2, loc=-1, scale=0.5).cdf),
        ("gamma", stats.gamma(2, loc=-(2**0.5), scale=2**-0.5).cdf),
        ("lognormal", lambda v: stats.lognorm(1).cdf(v * stats.lognorm(1).std() + stats.lognorm(1).mean())),
        ("mixture", lambda v: 0.9 * stats.norm.cdf(v * 1.3**0.5) + 0.1 * stats.norm.cdf(v * 1.3**0.5, 0, 2)),
        ("contaminated", lambda v: 0.9 * stats.norm.cdf(v * 2.5**0.5) + 0.1 * stats.norm.cdf(v * 2.5**0.5, 0, 4)),
        ("outliers", lambda v: np.dot([20, 1], stats.norm.cdf(v * (40 / 21) ** 0.5, 0, [[1], [20**0.5]])) / 21),
        ("bimodal", lambda v: (stats.norm.cdf(4 * v, -3, 1) + stats.norm.cdf(4 * v, 3, 13**0.5)) / 2),
    ],
)
def test_errors_follow_the_papers_laws(law, distribution):
    values = laws.errors(law, Streams("key", range(2_000)), 5, 10).ravel()
    assert stats.kstest(values, distribution).pvalue > 0.001
    assert values.var() == pytest.approx(1, abs=0.1)


def test_he_and_lins_regressor_follows_its_recursion():
    x = laws.regressor("trending", Streams("key", [0]), 7, 5_000, 0)[0]
    shocks = x[1:] - 0.5 * x[:-1] - 0.1 * np.arange(2, 8)[:, None]
    assert stats.kstest(shocks.ravel(), stats.uniform(-0.5, 1).cdf).pvalue > 0.001
    assert x[0].mean() == pytest.approx(2.6, abs=0.06)


def test_leiluos_regressor_is_an_arma_around_a_level():
    x = laws.regressor("arma", Streams("key", [0]), 31, 20_000, 20)[0]
    changes = np.diff(x[1:] - 0.5 * x[:-1], axis=0)  # e(t) - e(t-1)/2 - e(t-2)/2, with variance 2 for e
    covariances = [(changes[lag:] * changes[: len(changes) - lag]).mean() for lag in range(4)]
    assert covariances == pytest.approx([3, -0.5, -1, 0], abs=0.03)


@pytest.mark.parametrize("units", [30, 240])  # a dense inverse, and the power series
def test_the_model_equation_gives_back_the_errors(units):
    effects = {"spatial_lag": 0.3, "spatial_error": -0.5, "time_lag": 0.25, "spacetime_lag": 0.15}
    shape = {"units": units, "periods": 4, "regressors": ["normal", "smooth"], "slopes": [2, -1], "intercept": 5}
    shape |= {"contextual": [0.4, 0.7], "error_weights": "rook", "spacetime_weights": "circular"}
    drawn, dense = sample(40, variance=1e-12, **shape, **effects)
    y, x1, x2 = (drawn[name] for name in ("y", "x1", "x2"))
    rest = (y - 0.3 * y @ dense["lag"].T - 5 - 2 * x1 + x2 - (0.4 * x1 + 0.7 * x2) @ dense["lag"].T)[:, 1:]
    rest -= 0.25 * y[:, :-1] + 0.15 * y[:, :-1] @ dense["spacetime"].T
    errors = (rest + 0.5 * rest @ dense["error"].T).reshape(-1, units) * 1e6
    assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001
    assert abs((errors * (errors @ dense["error"].T)).mean()) < 0.04


def test_random_effects_have_the_given_variance():
    y = sample(400, units=100, periods=2, regressors=0, random_effects=0.5)[0]["y"]
    assert np.cov(y[:, 0].ravel(), y[:, 1].ravel()) == pytest.approx(np.array([[1.5, 0.5], [0.5, 1.5]]), abs=0.04)


def test_variances_follow_the_neighbours_or_the_regressor():
    drawn, dense = sample(3_000, units=9, periods=4, slopes=0, heteroskedasticity="neighbours")
    counts = (dense["lag"] > 0).sum(axis=1)
    assert drawn["y"].var(axis=(0, 1)) == pytest.approx(counts / counts.mean(), rel=0.05)
    drawn, _ = sample(300, units=50, periods=4, slopes=0, heteroskedasticity="regressor")
    sizes = abs(np.diff(drawn["x1"], axis=1)[:, 1:].sum(axis=1, keepdims=True))
    assert (
        stats.kstest((drawn["y"] / np.sqrt(sizes / sizes.mean(axis=2, keepdims=True))).ravel(), "norm").pvalue > 0.001
    )


def test_a_process_that_explodes_only_on_its_weights_is_refused():
    with pytest.raises(InputError, match="explodes"):
        sample(units=16, periods=40, weights="rook", spatial_lag=-0.8, time_lag=0.6)
