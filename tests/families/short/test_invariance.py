"""What must not move a result: chunks, the order of units, batches, units of measurement and the route taken."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelpipe as pp
from panelpipe.engine.traces import eigenvectors, operators, probes
from panelpipe.engine.traces.polynomials import ChebyshevBasis
from panelpipe.families.short import probed, variances
from panelpipe.families.short.pairs import by_eigenvectors, by_solves
from tests.families.short.samples import Data, directed, others, rook, run, statistics

THREE = tuple(directed(40, seed) for seed in range(3))
BOTH_KINDS = pytest.mark.parametrize("weights", [THREE, rook(5, 8)], ids=["three matrices", "one matrix"])
NULLS = [(others("time_lag"), ["time_lag"]), (["spacetime_lag"], others("spacetime_lag"))]


def of_both_nulls(model):
    return np.concatenate([statistics(run(model, *null)) for null in NULLS])


@BOTH_KINDS
def test_tiles_and_the_order_of_units(weights, monkeypatch):
    data = Data.simulate(weights, 4)
    expected = of_both_nulls(data.model())
    monkeypatch.setattr(variances, "RUNNING_VALUES", 80)
    shuffled = data.model(tile=(2, 15), order=np.random.default_rng(0).permutation(40))
    assert_allclose(of_both_nulls(shuffled), expected, rtol=1e-8)


@BOTH_KINDS
def test_a_replication_does_not_depend_on_its_batch(weights, monkeypatch):
    monkeypatch.setattr(by_eigenvectors, "BATCH_VALUES", 1000)
    data = Data.simulate(weights, 3, count=4)
    together = of_both_nulls(replace(data, y=data.y.reshape(2, 2, 4, 40)).model())
    assert_allclose(together[:, 1, 0], of_both_nulls(replace(data, y=data.y[2]).model()), rtol=1e-8)


@pytest.mark.parametrize("by_polynomials", [False, True])
def test_sparse_solves_in_blocks_agree_with_eigenvectors(monkeypatch, by_polynomials):
    data, found, basis = Data.simulate(rook(5, 8), 4), [], ChebyshevBasis.of
    expected = statistics(run(data.model(), *NULLS[1]))
    most = 128 * by_polynomials
    monkeypatch.setattr(ChebyshevBasis, "of", lambda *given: found.append(basis(*given[:2], most)) or found[-1])
    for module, name, value in [
        (by_eigenvectors, "MOST_UNITS", 0),
        (eigenvectors, "Eigenbasis", None),
        (operators, "DENSE_UNITS", 0),
        (probes, "DENSE_UNITS", 0),
        (probed, "HELD_VALUES", 1),
        (by_solves, "BLOCK_VALUES", 1),
    ]:
        monkeypatch.setattr(module, name, value)
    assert_allclose(statistics(run(data.model(), *NULLS[1])), expected, rtol=1e-8)
    assert {one is not None for one in found} == {by_polynomials}


def test_units_of_measurement():
    data = Data.simulate(THREE, 3)
    rescaled = Data(1e6 * data.y + 1e9, data.X * [1e7, 1e-4] + [1e10, 0], tuple(50 * matrix for matrix in THREE))
    assert_allclose(of_both_nulls(rescaled.model()), of_both_nulls(data.model()), rtol=1e-6)


def test_files_and_stores_in_any_order_split_by_ascending_id(tmp_path):
    """Ids of 1 to 3 digits sort differently as text."""
    data = Data.simulate(rook(5, 8), 3)
    ids, links = 7 * np.arange(40), data.weights[0].tocoo()
    edges = pd.DataFrame({"source": ids[links.row], "target": ids[links.col]}).sample(frac=1, random_state=0)
    columns = {"y": data.y, "x1": data.X[..., 0], "x2": data.X[..., 1]}
    table = pd.DataFrame(
        {"id": np.tile(ids, 4), "t": np.repeat(range(4), 40)} | {k: v.ravel() for k, v in columns.items()}
    )
    table = table.sample(frac=1, random_state=1)
    pp.ingest(table, tmp_path / "store", weights=edges, unit="id", time="t")
    for tested, estimated in NULLS:
        null, expected = {"tested": tested, "estimated": estimated}, statistics(run(data.model(), tested, estimated))
        for results in (
            pp.short_tests("y ~ x1 + x2", table, edges, unit="id", time="t", **null),
            pp.short_tests("y ~ x1 + x2", tmp_path / "store", **null),
        ):
            assert_allclose(results.to_frame()["statistic"], expected, rtol=1e-8)
