"""Passes that do a tile's interior first, and its border from a copy of its rim."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from panelpipe.engine.passes import tasks
from panelpipe.engine.passes.series import ByPeriod, Earlier, Field, Lag, Reach, by_unit, combine
from panelpipe.engine.passes.tiles import Engine
from panelpipe.errors import InputError
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import INTERCEPT, Column
from panelpipe.panel.expressions import Call, Name
from tests.samples import draw, lattice, panel_of, row_standardised, run, statistics

Y, X = Column("y", Name("y")), Column("x1", Name("x1"))
UNITS, BLOCK = 900, 300


def chain(steps, shuffled=False, hub=False):
    """Uneven links to the units some steps on. Shuffling within blocks scatters their borders."""
    random, units = np.random.default_rng(0), np.arange(UNITS)
    links = sum(sparse.diags_array(random.uniform(0.2, 0.5, UNITS - abs(k)), offsets=k) for k in steps).toarray()
    links[:BLOCK, -1] = 0.1 * hub
    links[40] = 0
    order = np.concatenate([random.permutation(part) for part in np.split(units, 3)]) if shuffled else units
    return links[order][:, order]


GRAPHS = {
    "band": chain([-1, 2]),
    "one way": chain([3]),
    "scattered": chain([-2, 1], shuffled=True),
    "hub": chain([-1, 1], hub=True),
    "a block alone": sparse.block_diag([chain([-1, 1])[:BLOCK, :BLOCK], chain([-1, 2])[BLOCK:, BLOCK:]]).toarray(),
}


@pytest.fixture
def rims(monkeypatch):
    """The widths of the rims that are made."""
    widths, run_interior = [], tasks.run_interior

    def recording(*arguments):
        widths.append((rim := run_interior(*arguments)).tile.width)
        return rim

    monkeypatch.setattr(tasks, "run_interior", recording)
    return widths


def products(series):
    *values, near = series
    rows = np.reshape(values, (len(values), -1))
    return rows @ rows.T, near.link_products(near.values, near.values**2) @ near.links.data


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("compiled", [False, True])
def test_sums_three_lags_deep_are_the_dense_ones(graph, compiled, rims):
    weights, other = GRAPHS[graph], GRAPHS["one way"] if graph == "band" else GRAPHS[graph].T
    sample = draw(weights, 6, 0)
    engine = Engine(panel_of(sample, weights, other, tile=(6, BLOCK)))
    engine.compiled, (lag, error) = compiled, engine.panel.weights.values()
    field = Field(np.split(sample["x2"], 3, axis=1))
    inner = combine([Lag(lag, Y), X, field, ByPeriod(np.arange(6.0))], [2, -1, 1, 3])
    twice = Lag(error, by_unit(np.tanh, Earlier(inner)))
    series = [Lag(lag, twice), inner, Lag(error, INTERCEPT), Reach(lag, twice)]
    found, linked = engine.compute(engine.sums(series, products, first_period=1))[0]

    inner = 2 * sample["y"] @ weights.T - sample["x1"] + sample["x2"] + 3 * np.arange(6)[:, None]
    twice = np.tanh(inner[:-1]) @ other.T
    rows = np.reshape([twice @ weights.T, inner[1:], np.tile(other.sum(axis=1), (5, 1))], (3, -1))
    assert_allclose(found, rows @ rows.T, rtol=1e-11)
    assert linked == pytest.approx((weights * (twice.T @ twice**2)).sum(), rel=1e-11)
    assert len(rims) == 3 * (graph != "hub")


def test_a_tile_that_is_all_border_is_not_kept(rims):
    sample = draw(weights := GRAPHS["hub"], 4, 0)
    engine = Engine(panel_of(sample, weights, tile=(4, BLOCK)))
    (total,) = engine.compute(engine.sums([Lag(engine.panel.matrix("lag"), Y)], np.sum))
    assert total == pytest.approx((sample["y"] @ weights.T).sum(), rel=1e-12)
    assert sorted(rims) == [3, 4, BLOCK]


def test_a_pass_of_sums_reads_each_value_once():
    reads = Counter()

    class Counted(MemoryGrid):
        def read(self):
            reads["cells"] += self.values.size
            return super().read()

    panel = panel_of(sample := draw(GRAPHS["band"], 4, 0), GRAPHS["band"], tile=(4, BLOCK))
    engine = Engine(replace(panel, variables={"y": replace(panel.variables["y"], values=Counted(sample["y"]))}))
    engine.compute(engine.sums([Lag(panel.matrix("lag"), Lag(panel.matrix("lag"), Y))], np.sum))
    assert reads["cells"] == 4 * UNITS


def test_a_cut_link_is_not_taken_for_bad_data():
    weights, y = GRAPHS["band"] + np.eye(UNITS, k=1) + np.eye(UNITS, k=-1), np.ones((4, UNITS))
    weights[BLOCK - 1, :BLOCK] = 0
    engine = Engine(panel_of({"y": y}, weights, tile=(4, BLOCK)))
    logged = Column("log(W(y))", Call("log", (Call("W", (Name("y"),)),)))
    (total,) = engine.compute(engine.sums([Lag(engine.panel.matrix("lag"), logged)], np.sum))
    assert total == pytest.approx((np.log(y @ weights.T) @ weights.T).sum(), rel=1e-12)


@pytest.mark.parametrize("unit", [BLOCK - 1, BLOCK + 77])
def test_bad_data_is_named_by_its_own_unit(unit):
    (y := np.ones((4, UNITS)))[2, unit] = -1
    engine = Engine(panel_of({"y": y}, GRAPHS["scattered"], tile=(4, BLOCK)))
    logged = Column("log(y)", Call("log", (Name("y"),)))
    with pytest.raises(InputError, match=f"for unit {unit} in period 2"):
        engine.compute(engine.sums([Lag(engine.panel.matrix("lag"), logged)], np.sum))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("dynamic", {}),
        ("static", {"conditional": False}),
        ("general", {"tested": "spacetime_lag", "estimated": "time_lag,spatial_lag,spatial_error"}),
    ],
)
def test_the_families_agree_with_one_tile(family, options, rims, monkeypatch):
    weights = row_standardised(lattice(UNITS // 2, 2))
    sample = draw(weights, 6, 0, lag=0.2)
    expected = statistics(run(family, sample, weights, **options))
    monkeypatch.setattr("panelpipe.engine.passes.tiles.COMPILED_CELLS", 1)
    assert_allclose(statistics(run(family, sample, weights, tile=(6, BLOCK), **options)), expected, rtol=1e-8)
    assert 0 < max(rims) < BLOCK / 4
