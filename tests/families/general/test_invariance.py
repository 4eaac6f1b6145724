"""What must not move a result, and what must not grow with the data."""

import logging

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import panelpipe as pp
from panelpipe.engine.passes.tiles import Engine
from panelpipe.models.general import fit
from panelpipe.panel import tiling
from panelpipe.panel.arrays import MemoryGrid, MemoryRows
from tests.families.general.samples import MAIN, ROOK, draw, numbers, outcome_of, run
from tests.samples import FORMULA, directed, lattice, row_standardised, statistics, tables

EVERY_EFFECT = {"tested": "contextual,lagged_regressors,serial_error", "estimated": MAIN}
WITH_A_FACTOR = {"tested": "spatial_lag,spatial_error", "estimated": "time_lag", "factors": 1}
CASES = pytest.mark.parametrize(
    ("gaps", "options"), [(None, EVERY_EFFECT), ("cells", EVERY_EFFECT), ("ends", WITH_A_FACTOR)]
)


def assert_same(found, expected, rtol=1e-7):
    assert np.isfinite(expected[0])
    assert_allclose(found, expected, rtol=rtol)


@CASES
def test_tiles(gaps, options, loops):
    weights = [directed(30, seed, islands=2) for seed in range(3)]
    sample = draw(weights[0], 7, gaps=gaps, factors=options.get("factors", 0))
    assert_same(numbers(run(sample, *weights, tile=(3, 11), **options)), numbers(run(sample, *weights, **options)))


@pytest.mark.parametrize("tile", [(7, 4), (2, 30)])
def test_tiles_and_the_companions(tile, loops):
    sample, options = draw(ROOK, 7, gaps="cells"), {"fixed_effects": "unit", "method": "hausman,cd"}
    assert_same(statistics(run(sample, ROOK, tile=tile, **options)), statistics(run(sample, ROOK, **options)))


def test_row_order_stores_and_a_cluster(tmp_path, monkeypatch):
    W, options = row_standardised(lattice(10, 13)), {"tested": "spatial_error,serial_error", "estimated": "time_lag"}
    sample = draw(W, 6, gaps="ends")
    expected = numbers(run(sample, W, **options))
    data, edges = (table.dropna().sample(frac=1, random_state=0) for table in tables(sample, W))
    assert_same(
        numbers(pp.general_tests(FORMULA, data, edges, unit="unit", time="time", **options).to_dict()), expected
    )

    monkeypatch.setattr(tiling, "MOST_UNITS", 65)
    pp.ingest(data, tmp_path / "store", weights=edges, unit="unit", time="time", missing="keep")
    on_threads = numbers(pp.general_tests(FORMULA, tmp_path / "store", **options).to_dict())
    assert_same(on_threads, expected)
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with LocalCluster(host="127.0.0.1", silence_logs=logging.CRITICAL, **addresses, **workers) as local, Client(local):
        assert_same(numbers(pp.general_tests(FORMULA, tmp_path / "store", **options).to_dict()), on_threads, 1e-12)


@CASES
def test_units_of_measurement_and_constants(gaps, options):
    sample = draw(ROOK, 7, gaps=gaps, factors=options.get("factors", 0))
    expected = statistics(run(sample, ROOK, **options))
    rescaled = {"y": 1e6 * sample["y"], "x1": 1e9 * (sample["x1"] + 5), "x2": 1e-3 * sample["x2"]}
    assert_same(statistics(run(rescaled, 20 * ROOK, **options)), expected, 1e-6)
    for cells in (np.s_[:, 4], np.s_[0], np.s_[3]):
        moved = sample["y"].copy()
        moved[cells] += 1_000
        assert_same(statistics(run(sample | {"y": moved}, ROOK, **options)), expected, 1e-6)


@CASES
def test_a_replication_does_not_depend_on_its_batch(gaps, options):
    samples = [draw(ROOK, 7, seed, gaps=gaps, factors=options.get("factors", 0)) for seed in range(3)]
    batch = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}
    alone = [outcome_of(sample, ROOK, **options).statistic for sample in samples]
    assert_same(outcome_of(batch, ROOK, **options).statistic, alone)


def test_a_row_does_not_depend_on_the_others():
    sample = draw(ROOK, 7, gaps="cells")
    rows = run(sample, ROOK, method="sandwich")["tests"]
    alone = [run(sample, ROOK, tested=row["tested"], estimated=row["estimated"])["tests"][0] for row in rows]
    assert len(rows) == 9
    assert_same(statistics({"tests": alone}), statistics({"tests": rows}))


def test_passes_do_not_grow_with_the_data_and_a_standard_set_shares_them(monkeypatch):
    labels, compute = [], Engine.compute
    monkeypatch.setattr(Engine, "compute", lambda *given, label: labels.append(label) or compute(*given, label=label))
    monkeypatch.setattr(fit, "SETTLED", 0)
    monkeypatch.setattr(fit, "MOST_ROUNDS", 3)

    def passes(rows, n_periods, **options):
        labels.clear()
        W = row_standardised(lattice(rows, 6))
        run(draw(W, n_periods, gaps="ends"), W, **options)
        return labels.count("Fitting")

    assert (
        passes(5, 7, **EVERY_EFFECT) == passes(40, 21, **EVERY_EFFECT) == passes(5, 7, method="sandwich") == 2 + 3 + 1
    )


def test_no_task_reads_all_units_or_the_whole_weights(monkeypatch):
    W = row_standardised(lattice(30, 3))
    sample, widths = draw(W, 6, gaps="cells", factors=1), {MemoryGrid: [], MemoryRows: []}
    for kind, axis in ((MemoryGrid, -1), (MemoryRows, 0)):

        def read(self, kind=kind, axis=axis, original=kind.read):
            widths[kind].append((values := original(self)).shape[axis])
            return values

        monkeypatch.setattr(kind, "read", read)
    monkeypatch.setattr(fit, "MOST_FACTOR_ROUNDS", 2)
    monkeypatch.setattr("panelpipe.models.own_lags.SAMPLED_UNITS", 30)
    run(sample, W, tile=(6, 30), tested="spatial_lag,contextual", estimated="time_lag,spatial_error", factors=1)
    assert max(widths[MemoryGrid]) == max(widths[MemoryRows]) == 30


def test_a_model_that_settles_in_its_first_round_has_its_tested_moments(monkeypatch):
    sample, options = draw(ROOK, 7), {"tested": "spatial_error", "estimated": "time_lag"}
    settled = numbers(run(sample, ROOK, **options))
    monkeypatch.setattr(fit, "SETTLED", np.inf)
    rough = numbers(run(sample, ROOK, **options))
    assert rough[0] != settled[0]
    assert np.sqrt(rough[0]) == pytest.approx(np.sqrt(settled[0]), abs=0.1)
