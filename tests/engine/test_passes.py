import dask
import numpy as np
import pytest
from scipy import sparse

from panelpipe.engine.passes import program
from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import ByPeriod, Earlier, Lag, combine
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import Name
from tests.samples import directed, draw, panel_of

Y, X = Column("y", Name("y")), Column("x1", Name("x1"))
W, M = directed(23, 0), directed(23, 1, islands=3)
SAMPLE = draw(W, 7, 0)
TILES = [(7, 23), (1, 1), (3, 5), (2, 23), (7, 10)]


@pytest.mark.parametrize("tile", TILES)
def test_nested_lags_equal_dense_products(tile):
    engine = Engine(panel_of(SAMPLE, W, M, tile))
    lag, error = engine.panel.weights.values()
    mixed = combine([Earlier(Lag(lag, Y)), X, ByPeriod(np.arange(7.0))], [2, -1, 1])
    strips = engine.compute(*engine.by_unit([Lag(error, mixed), Y], np.stack, first_period=1))
    y, x = SAMPLE["y"], SAMPLE["x1"]
    expected = (2 * y[:-1] @ W.T - x[1:] + np.arange(1, 7)[:, None]) @ M.T
    np.testing.assert_allclose(np.concatenate(strips, axis=-1), [expected, y[1:]], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("tile", TILES)
def test_moments_are_the_parts_of_a_two_way_analysis_of_variance(tile):
    found = moments(Engine(panel_of(SAMPLE, W, tile=tile)), [Y, X])
    values = np.stack([SAMPLE["y"], SAMPLE["x1"]], axis=-1)
    level = values.mean(axis=(0, 1))
    units, periods = values.mean(axis=0, keepdims=True) - level, values.mean(axis=1, keepdims=True) - level
    parts = {"level": level, "between_units": units, "between_periods": periods}
    for name, part in (parts | {"interaction": values - level - units - periods}).items():
        rows, factor = np.broadcast_to(part, values.shape).reshape(-1, 2), getattr(found, name)
        np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, rtol=1e-11)


def test_nearly_collinear_columns_keep_their_digits():
    close = {"y": SAMPLE["x1"] + 1e-7 * SAMPLE["y"], "x1": SAMPLE["x1"]}
    left = [moments(Engine(panel_of(s, W, tile=(3, 5))), [X, Y]).interaction[1, 1] for s in (close, SAMPLE)]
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
        assert graphs[1:] == [{"owners", "results"}]
        assert engine.total(pending, label="") == pytest.approx((W @ SAMPLE["y"].T).sum())


def test_a_task_on_a_power_law_graph_receives_only_its_own_halo(monkeypatch):
    random, n = np.random.default_rng(0), 20_000
    popularity = 1 / random.permutation(np.arange(1, n + 1))
    sources, targets = np.repeat(np.arange(n), 3), random.choice(n, 3 * n, p=popularity / popularity.sum())
    weights = sparse.csr_array((1.0 * (sources != targets), (sources, targets)), shape=(n, n))
    y, received = random.normal(size=(2, n)), []
    lag = program.halos.lag

    def recording(links, values, halo):
        received.append(sum(piece.shape[-1] for piece in halo))
        return lag(links, values, halo)

    monkeypatch.setattr(program.halos, "lag", recording)
    engine = Engine(panel_of({"y": y}, weights, tile=(2, 1000)))
    strips = engine.compute(*engine.by_unit([Lag(engine.panel.matrix("lag"), Y)], np.stack))
    np.testing.assert_allclose(np.concatenate(strips, axis=-1)[0], (weights @ y.T).T, atol=1e-12)
    assert len(received) == 20
    assert max(received) < n / 10


def test_thick_halos_are_exchanged_a_few_periods_at_a_time(monkeypatch):
    monkeypatch.setattr("panelpipe.engine.passes.tiles.EXCHANGED_VALUES", 120)
    engine, order = Engine(panel_of(SAMPLE, W, tile=(7, 5))), []
    series = [Lag(engine.panel.matrix("lag"), Y)]
    assert len(engine.time_blocks(series, 0)) == 4
    evaluate = program._Evaluation.value
    monkeypatch.setattr(
        program._Evaluation,
        "value",
        lambda self, *a, **k: order.append(self.tile.periods.start) or evaluate(self, *a, **k),
    )
    strips = engine.compute(*engine.by_unit(series, np.stack))
    np.testing.assert_allclose(np.concatenate(strips, axis=-1)[0], SAMPLE["y"] @ W.T, atol=1e-12)
    assert order == sorted(order)


def test_very_many_series_narrow_the_tiles():
    panel = panel_of({"y": np.broadcast_to(0.0, (10, 100_000))}, sparse.eye_array(100_000, k=1))
    assert Engine(panel, n_series=18).block_size == 100_000
    assert Engine(panel, n_series=3000).block_size * 10 * 3000 * 8 < 300e6
