import subprocess
import sys

import dask
import numpy as np
import pytest
from scipy import sparse

from panelpipe.engine.passes import evaluation, halos
from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.requests import Request, serve
from panelpipe.engine.passes.series import ByPeriod, Earlier, Lag, Reach, by_unit, combine
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import Name
from tests.samples import directed, draw, panel_of

Y, X = Column("y", Name("y")), Column("x1", Name("x1"))
W, M = directed(23, 0), directed(23, 1, islands=3)
SAMPLE = draw(W, 7, 0)
TILES = [(7, 23), (1, 1), (3, 5), (2, 23), (7, 10)]


def moments_of(engine, series):
    return serve(engine, [moments(engine, series)], 0, "")[0]


@pytest.mark.parametrize("tile", TILES)
def test_nested_lags_equal_dense_products(tile, loops):
    engine = Engine(panel_of(SAMPLE, W, M, tile))
    lag, error = engine.panel.weights.values()
    mixed = combine([Earlier(Lag(lag, Y)), X, ByPeriod(np.arange(7.0))], [2, -1, 1])
    strips = engine.compute(*engine.by_unit([Lag(error, mixed), Y], np.stack, first_period=1))
    y, x = SAMPLE["y"], SAMPLE["x1"]
    expected = (2 * y[:-1] @ W.T - x[1:] + np.arange(1, 7)[:, None]) @ M.T
    np.testing.assert_allclose(np.concatenate(strips, axis=-1), [expected, y[1:]], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("tile", TILES)
def test_moments_are_the_parts_of_a_two_way_analysis_of_variance(tile, loops):
    found = moments_of(Engine(panel_of(SAMPLE, W, tile=tile)), [Y, X])
    values = np.stack([SAMPLE["y"], SAMPLE["x1"]], axis=-1)
    level = values.mean(axis=(0, 1))
    units, periods = values.mean(axis=0, keepdims=True) - level, values.mean(axis=1, keepdims=True) - level
    parts = {"level": level, "between_units": units, "between_periods": periods}
    for name, part in (parts | {"interaction": values - level - units - periods}).items():
        rows, factor = np.broadcast_to(part, values.shape).reshape(-1, 2), getattr(found, name)
        np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, rtol=1e-11)


def test_nearly_collinear_columns_keep_their_digits(loops):
    close = {"y": SAMPLE["x1"] + 1e-7 * SAMPLE["y"], "x1": SAMPLE["x1"]}
    left = [moments_of(Engine(panel_of(s, W, tile=(3, 5))), [X, Y]).interaction[1, 1] for s in (close, SAMPLE)]
    assert abs(left[0]) == pytest.approx(1e-7 * abs(left[1]), rel=1e-7)


def test_building_a_pass_reads_no_data_and_finds_a_matrix_halos_once():
    """The shape of a lag's graph depends on which blocks are neighbours, and only the weights can tell that."""
    engine = Engine(panel_of(SAMPLE, W, tile=(3, 5)))
    graphs, lag = [], Lag(engine.panel.matrix("lag"), Y)

    def counting(graph, keys, **kwargs):
        tasks = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph  # older Dask passes them bare
        graphs.append({key.rpartition("-")[0] for key in tasks})
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        pending = engine.by_unit([Y], np.sum)
        assert not graphs
        assert engine.compute(engine.graph.total(pending))[0] == pytest.approx(SAMPLE["y"].sum())
        assert len(graphs) == 1
        pending = engine.by_unit([lag], np.sum)
        engine.by_unit([Lag(lag.matrix, lag)], np.sum)
        assert graphs[1:] == [{"survey", "add_up", "results"}]
        assert engine.total(pending, label="") == pytest.approx((W @ SAMPLE["y"].T).sum())


def test_a_task_on_a_power_law_graph_receives_only_its_own_halo(monkeypatch):
    random, n = np.random.default_rng(0), 20_000
    popularity = 1 / random.permutation(np.arange(1, n + 1))
    sources, targets = np.repeat(np.arange(n), 3), random.choice(n, 3 * n, p=popularity / popularity.sum())
    weights = sparse.csr_array((1.0 * (sources != targets), (sources, targets)), shape=(n, n))
    y, received = random.normal(size=(2, n)), []
    lag = halos.BlockLinks.lag

    def recording(links, units, own, halo, *others):
        received.append(own.shape[-1] - 1000 + halo.shape[-1])
        return lag(links, units, own, halo, *others)

    monkeypatch.setattr(halos.BlockLinks, "lag", recording)
    monkeypatch.setattr("panelpipe.engine.passes.exchange.SHARED_VALUES", n - 1)
    engine = Engine(panel_of({"y": y}, weights, tile=(2, 1000)))
    strips = engine.compute(*engine.by_unit([Lag(engine.panel.matrix("lag"), Y)], np.stack))
    np.testing.assert_allclose(np.concatenate(strips, axis=-1)[0], (weights @ y.T).T, atol=1e-12)
    assert len(received) == 20
    assert max(received) < n / 10


@pytest.mark.parametrize(("exchanged", "shared"), [(120, 0), (0, 46)])
def test_thick_halos_are_exchanged_a_few_periods_at_a_time(monkeypatch, loops, exchanged, shared):
    monkeypatch.setattr("panelpipe.engine.passes.exchange.EXCHANGED_VALUES", exchanged)
    monkeypatch.setattr("panelpipe.engine.passes.exchange.SHARED_VALUES", shared)
    engine, order = Engine(panel_of(SAMPLE, W, tile=(7, 5))), []
    series = [Lag(engine.panel.matrix("lag"), Y)]
    assert len(engine.tiles(series, np.stack)[0]) == 4
    evaluate = evaluation._Strip.value
    monkeypatch.setattr(
        evaluation._Strip,
        "value",
        lambda self, *a, **k: order.append(self.evaluation.tile.periods.start) or evaluate(self, *a, **k),
    )
    strips = engine.compute(*engine.by_unit(series, np.stack))
    np.testing.assert_allclose(np.concatenate(strips, axis=-1)[0], SAMPLE["y"] @ W.T, atol=1e-12)
    assert order == sorted(order)


def ring(n):
    """Links to the units one before and two after, with unequal weights, so that halos are thin."""
    weights = np.random.default_rng(0).uniform(0.2, 1, (2, n))
    return weights[0] * np.roll(np.eye(n), -1, axis=1) + weights[1] * np.roll(np.eye(n), 2, axis=1)


def side_by_side(strips):
    return np.concatenate(strips, axis=-1)


@pytest.mark.parametrize("weights", [ring(200), directed(200, 0, islands=3)], ids=["thin", "thick"])
@pytest.mark.parametrize("tile", [(7, 200), (7, 70), (3, 70)])
def test_strips_and_borders_give_the_dense_products_three_lags_deep(weights, tile, loops):
    sample = draw(weights, 7, 0)
    engine = Engine(panel_of(sample, weights, tile=tile))
    matrix = engine.panel.matrix("lag")
    inner = combine([Lag(matrix, Y), X], [2, -1])
    series = [Lag(matrix, Earlier(Lag(matrix.transposed, combine([inner, Y], [1, 3])))), inner]
    found = side_by_side(engine.compute(*engine.by_unit(series, np.stack, 1, side_by_side)))
    dense = 2 * sample["y"] @ weights.T - sample["x1"]
    expected = [(dense + 3 * sample["y"])[:-1] @ weights @ weights.T, dense[1:]]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("weights", [ring(200), directed(200, 0, islands=3)], ids=["thin", "thick"])
def test_requests_share_a_pass_and_its_series(weights, loops):
    sample, seen = draw(weights, 7, 0), []
    engine = Engine(panel_of(sample, weights, tile=(7, 70)))
    doubled = by_unit(lambda values: seen.append(values.shape[-1]) or 2 * values, Y)

    def on_links(series):
        (near,) = series
        return near.link_products(near.values, near.values**2) @ near.links.data

    requests = [Request([doubled], np.sum, float), Request.known(5), Request([doubled, X], np.sum, float)]
    y = 2 * sample["y"]
    assert serve(engine, requests, 0, "") == pytest.approx([y.sum(), 5, y.sum() + sample["x1"].sum()], rel=1e-12)
    assert sum(seen) == 200
    (linked,) = serve(engine, [Request([Reach(engine.panel.matrix("lag"), doubled)], on_links, float)], 0, "")
    assert linked == pytest.approx((weights * (y.T @ y**2)).sum(), rel=1e-11)


def test_only_the_border_of_a_block_is_evaluated_for_its_neighbours():
    engine, seen = Engine(panel_of(draw(ring(200), 7, 0), ring(200), tile=(7, 100))), []
    noted = by_unit(lambda values: seen.append(values.shape[-1]) or values, Y)
    engine.compute(*engine.by_unit([Lag(engine.panel.matrix("lag"), noted)], np.sum))
    assert sorted(seen) == [3, 3, 100, 100]


def test_very_many_series_narrow_the_tiles():
    panel = panel_of({"y": np.broadcast_to(0.0, (10, 100_000))}, sparse.eye_array(100_000, k=1))
    assert Engine(panel, n_series=18).block_size == 100_000
    assert Engine(panel, n_series=3000).block_size * 10 * 3000 * 8 < 300e6


def test_a_small_job_never_loads_numba():
    script = (
        "import sys, panelpipe as pp; from panelpipe.example import DATA, FORMULA, WEIGHTS\n"
        "for test in pp.dynamic_tests, pp.diagnose: test(FORMULA, DATA, WEIGHTS, unit='state', time='year')\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
