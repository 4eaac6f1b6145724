"""The order that a large map has in a store."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse, spatial

import panelpipe as pp
from panelpipe.io.store.reader import Store
from panelpipe.io.update import update_store
from panelpipe.io.weights import order
from panelpipe.panel import tiling
from panelpipe.simulation import simulate
from tests.samples import FORMULA, draw, lattice, row_standardised, statistics, tables

KEYS = {"unit": "unit", "time": "time"}


def triangulated(n_units, seed):
    """An irregular map, without the long links along its edge."""
    points = np.random.default_rng(seed).random((n_units, 2))
    starts, ends = spatial.Delaunay(points).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(ends)), ends, starts)).tocoo()
    short = np.linalg.norm(points[links.row] - points[links.col], axis=1) < 4 / n_units**0.5
    return sparse.csr_array((links.data[short], (links.row[short], links.col[short])), shape=links.shape)


def halo_per_unit(links, block):
    rows, columns = links.nonzero()
    return (
        len({*zip(*(part[rows // block != columns // block] for part in (rows // block, columns)), strict=True)})
        / links.shape[0]
    )


@pytest.mark.parametrize("seed", [0, 3])
def test_halos_grow_in_step_with_the_units(monkeypatch, seed):
    monkeypatch.setattr(order, "SLAB_STEPS", 16)
    shares = []
    for n_units in (40_000, 160_000):
        links = triangulated(n_units, seed)
        bands = order.take(links, order.unit_order([links], np.arange(n_units)))
        shares.append(
            [halo_per_unit(one, 1000) for one in (bands, order.take(bands, order.compact_order([bands], None, 1000)))]
        )
    in_bands, compact = np.divide(*shares[::-1])
    assert in_bands > 1.5
    assert compact < 1.1
    assert shares[1][1] < shares[1][0] / 2


def test_the_units_near_a_border_come_last_in_their_block(monkeypatch):
    monkeypatch.setattr(order, "SLAB_STEPS", 16)
    links = lattice(96, 96, queen=True)
    links = order.take(links, order.compact_order([links], None, 1024))
    blocks, reach = np.arange(96**2) // 1024, sparse.eye_array(96**2)
    for _ in range(3):
        rows, columns = (reach := reach @ links + reach).nonzero()
        near = np.bincount(rows[blocks[rows] != blocks[columns]], minlength=96**2).reshape(9, 1024) > 0
        assert (np.diff(near * 1) >= 0).all()
        assert not near[:, 0].any()


def test_islands_and_separate_maps_each_get_one_place(monkeypatch):
    monkeypatch.setattr(order, "SLAB_STEPS", 8)
    links = sparse.block_diag([np.zeros((3, 3)), lattice(40, 40), np.zeros((1, 1)), lattice(30, 50)], format="csr")
    compact = order.compact_order([sparse.csr_array(links)], None, 200)
    assert sorted(compact) == list(range(links.shape[0]))
    assert halo_per_unit(order.take(links, compact), 200) < halo_per_unit(links, 200)


def test_a_graph_without_locality_and_a_narrow_map_keep_their_order(monkeypatch):
    monkeypatch.setattr(order, "SLAB_STEPS", 4)
    assert order.compact_order([sparse.random_array((500, 500), density=0.02, format="csr", rng=0)], None, 100) is None
    assert order.compact_order([sparse.csr_array(lattice(100, 5))], None, 100) is None


def test_a_store_in_bands_keeps_its_order_and_its_results(tmp_path, monkeypatch):
    weights = row_standardised(lattice(20, 20))
    data, edges = tables(draw(weights, 5, 0), weights)
    pp.ingest(data[data.time < 4], tmp_path / "old", weights=edges, **KEYS)
    ids = Store.open(tmp_path / "old").unit_ids()
    monkeypatch.setattr(order, "SLAB_STEPS", 4)
    pp.ingest(data[data.time < 4], tmp_path / "new", weights=edges, **KEYS)
    assert [update_store(data, tmp_path / name, edges, KEYS).action for name in ("old", "new")] == ["appended"] * 2
    assert list(Store.open(tmp_path / "old").unit_ids()) == list(ids) != list(Store.open(tmp_path / "new").unit_ids())
    old, new = (statistics(pp.dynamic_tests(FORMULA, tmp_path / name).to_dict()) for name in ("old", "new"))
    assert new == pytest.approx(old, rel=1e-9)


@pytest.mark.parametrize("process", [{}, {"time_lag": 0.4, "missing": 0.1}, {"spatial_lag": 0.3, "time_lag": 0.4}])
def test_the_order_changes_no_simulated_value(tmp_path, monkeypatch, process):
    monkeypatch.setattr(tiling, "MOST_UNITS", 100)
    monkeypatch.setattr(simulate, "SLAB_CELLS", 1_500)
    found = []
    for steps in (order.SLAB_STEPS, 4):
        monkeypatch.setattr(order, "SLAB_STEPS", steps)
        pp.simulate(path := tmp_path / str(steps), units=400, periods=6, **process)
        store, values = Store.open(path), xr.open_zarr(path, consolidated=False)
        places = np.argsort(store.unit_ids().astype(int))
        found.append(
            (
                places,
                [values[name].to_numpy()[:, places] for name in ("y", "x1", "x2")],
                order.take(store.raw_matrix("lag"), places).toarray(),
            )
        )
    (first, *in_bands), (second, *compact) = found
    assert list(first) != list(second)
    np.testing.assert_equal(compact, in_bands)
