"""The compiled loops read through addresses, so they are tried on every layout of array."""

import numpy as np
import pytest
from numba.core import caching
from numpy.testing import assert_allclose
from scipy import sparse

from panelpipe.engine.passes import compiled
from panelpipe.engine.passes.halos import BlockLinks, Neighbourhood
from panelpipe.engine.passes.moments import unit_moments
from panelpipe.engine.passes.products import Operands, combined
from panelpipe.engine.passes.program import Program
from panelpipe.engine.passes.series import Earlier, Lag, Several, combine
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix

SHAPES = pytest.mark.parametrize("shape", [(1, 1), (2, 3), (7, 513), (9, 1400), (1100, 1), (3, 5, 600), (2, 2, 6, 9)])


def layouts(shape, seed=0):
    """Series of one shape: plain, a window, reversed, transposed, strided, and constant in each direction."""
    *lead, n_periods, n_units = shape
    values = np.random.default_rng(seed).normal(size=(7, *lead, n_periods + 1, 2 * n_units))
    own = values[..., 1:, :n_units]
    turned = np.ascontiguousarray(own[3].mT).mT
    series = [own[0].copy(), own[1], own[2][..., ::-1, ::-1], turned, values[4][..., 1:, ::2]]
    return series + [np.broadcast_to(one, shape) for one in (own[5][..., :1], own[6][..., :1, :])]


@SHAPES
@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("loops", [False, True])
def test_combinations(shape, within, loops):
    series, random = layouts(shape), np.random.default_rng(1)
    coefficients = random.normal(size=(*shape[:-2], 9, 7)) * np.tri(9, 7, -1)
    by_period = random.normal(size=(9, shape[-2]))
    expected = np.einsum("...jk,k...ti->...jti", coefficients, np.array(series)) - by_period[..., None]
    expected -= within * expected.mean(axis=-2, keepdims=True)
    assert_allclose(combined(Operands(series, loops), coefficients, within, by_period), expected, atol=1e-12)


@SHAPES
def test_two_way_products_beside_large_effects(shape):
    series, random = layouts(shape), np.random.default_rng(1)
    values = np.stack(series, axis=-3)
    values = values - values.mean(axis=-1, keepdims=True)
    values = values - values.mean(axis=-2, keepdims=True)
    expected = np.einsum("...ati,...bti->...ab", values, values)
    assert_allclose((rows := unit_moments([Operands(series, True)]).interaction).mT @ rows, expected, atol=1e-10)
    effects = 1e6 * (random.normal(size=shape[-1]) + random.normal(size=(shape[-2], 1)))
    found = unit_moments([Operands([one + effects for one in series[:5]], True)])
    assert_allclose(found.interaction.mT @ found.interaction, expected[..., :5, :5], atol=1e-6)
    assert_allclose(found.period_means[..., 0], (series[0] + effects).mean(axis=-1), rtol=1e-11)


@SHAPES
@pytest.mark.parametrize("n_halo", [0, 4])
def test_lags_and_link_products(shape, n_halo):
    n_units = shape[-1]
    rows = sparse.random_array((n_units, n_units + n_halo), density=min(3 / n_units, 1), format="csr", rng=0)
    links, some = BlockLinks(rows, 0, n_units, compiled=True), slice(n_units // 3, n_units)
    for own, halo in zip(layouts(shape), layouts((*shape[:-1], max(n_halo, 1))), strict=True):
        whole = np.concatenate([own, halo[..., :n_halo]], axis=-1)
        assert_allclose(links.lag(some, own, halo[..., :n_halo]), whole @ rows.toarray()[some].T, atol=1e-12)
        near = Neighbourhood(rows, whole, compiled=True)
        expected = (whole[..., near.sources] * whole[..., ::-1, rows.indices]).sum(axis=-2)
        assert_allclose(near.link_products(whole, whole[..., ::-1, :]), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(2, 3), (7, 800), (10, 1700), (1100, 2)])
@pytest.mark.parametrize("n_halo", [0, 40])
@pytest.mark.parametrize("repeated", [False, True], ids=["independent", "collinear"])
def test_loops_that_take_their_own_lags(shape, n_halo, repeated):
    n_units, random = shape[-1], np.random.default_rng(2)
    some, pending, dense = slice(n_units // 3, n_units), [], []
    for seed, (own, halo) in enumerate(zip(layouts(shape), layouts((shape[0], 40)), strict=True)):
        rows = sparse.random_array((n_units, n_units + n_halo), density=min(3 / n_units, 1), format="csr", rng=seed)
        later = BlockLinks(rows, 0, n_units, compiled=True).lag(some, own, halo[:, :n_halo], fused=True)
        assert isinstance(later, compiled.PendingLag)
        lags = later, np.hstack([own, halo[:, :n_halo]]) @ rows.toarray()[some].T
        for series, lag in zip((pending, dense), lags, strict=True):
            series += [lag[..., 1:, :], lag[..., :-1, :], own[1:, some]] + [lag[..., 1:, :]] * repeated
        if seed == 4:  # the constant layouts would make every case collinear
            break
    for lead in (), (2,):
        coefficients = random.normal(size=(*lead, 3, len(dense)))
        expected = np.einsum("...jk,kti->...jti", coefficients, np.array(dense))
        assert_allclose(combined(Operands(pending, True), coefficients), expected, atol=1e-11)
    found, values = unit_moments([Operands(pending, True)]), np.array(dense)
    assert_allclose(found.period_means, values.mean(axis=2).T, atol=1e-12)
    values -= values.mean(axis=2, keepdims=True)
    values -= values.mean(axis=1, keepdims=True)
    assert_allclose(found.interaction.T @ found.interaction, np.einsum("ati,bti->ab", values, values), atol=1e-9)


def test_a_lag_is_left_to_a_loop_only_if_nothing_else_reads_it():
    lag = Lag(Matrix.of(np.eye(2)[::-1]), Earlier(INTERCEPT))
    both = Several((lag, Earlier(lag)))

    def fused(*series):
        return [step.fused for step in Program(series, None).steps if step.kind is Lag]

    assert fused(both) == fused(combine([lag], [2])) == [True]
    for other in lag, Earlier(lag), combine([lag], [2]):
        assert fused(both, other) == [False]
    assert fused(Several((lag, Lag(lag.matrix, lag)))) == [False, True]


def test_loops_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])

    @compiled._compiled(compiled._1D)
    def doubled(values):
        values[0] *= 2

    doubled(values := np.ones(1))
    assert values[0] == 2
