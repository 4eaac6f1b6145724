"""Sums within groups, and traces of squared weights."""

import numpy as np
import pytest
from scipy import sparse

from panelpipe.engine.groups.projector import side_by_side
from panelpipe.engine.groups.sums import Groups, components
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.powers import power_products
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix, Panel


def engine_of(n_units, block):
    return Engine(Panel.from_arrays({"y": np.zeros((1, n_units))}, {}, (1, block)))


def test_only_straddling_groups_are_exchanged():
    sizes = [4, 3, 3, 4, 4, 19, 3]
    engine = engine_of(40, 10)
    groups = Groups.of(engine, np.repeat([6, 2, 5, 1, 0, 3, 4], sizes))
    assert groups.partners == [[], [1, 2, 3], [1, 2, 3], [1, 2, 3]]
    assert [list(members.straddling_labels) for members in engine.compute(*groups.members)] == [[], [5], [5], [5]]
    totals = engine.compute(*groups.totals(side_by_side(engine, [INTERCEPT])))
    assert list(np.hstack(totals)[0]) == list(np.repeat(sizes, sizes))


def test_components_join_both_matrices_and_ignore_direction():
    first, second = np.zeros((2, 6, 6))
    first[0, 2] = first[4, 2] = second[1, 3] = 1
    second[0, 2] = -1
    assert list(components(engine_of(6, 6), [Matrix.of(first), Matrix.of(second)])) == [0, 1, 0, 1, 0, 2]


@pytest.mark.parametrize(("block", "batch"), [(50, 2**22), (17, 2000)])
def test_traces_of_powers(block, batch, monkeypatch):
    monkeypatch.setattr("panelpipe.engine.traces.powers.BATCH_PATHS", batch)
    random = np.random.default_rng(0)
    dense = random.normal(size=(2, 50, 50)) * (random.random((2, 50, 50)) < 0.1)
    dense[0, 7], dense[0, :, 7], dense[1, :, 30] = random.random((3, 50))
    dense *= 1 - np.eye(50)
    powers = [power for matrix in dense for power in (matrix, matrix @ matrix)]
    expected = np.array([[np.trace(a @ b + a.T @ b) for b in powers] for a in powers])
    assert power_products(engine_of(50, block), [Matrix.of(m) for m in dense]) == pytest.approx(expected)


def test_a_star_whose_square_would_have_ten_billion_entries():
    """Row-standardised, W² links the hub to itself with 1 and every pair of leaves with 1/n."""
    n = 100_000
    links = sparse.block_array([[None, sparse.csr_array(np.full((1, n), 1 / n))], [np.ones((n, 1)), None]])
    found = power_products(engine_of(n + 1, 30_000), [Matrix.of(links)])
    assert found == pytest.approx(np.array([[2 + n + 1 / n, 0], [0, 4]]))
