from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from panelpipe.inference.hypotheses import Hypothesis
from tests.families.network.samples import CONTEXTUAL, ERROR, LAG, irregular, regular, statistics


@pytest.mark.parametrize("seed", range(12))
def test_corollary_one(seed):
    """The joint test is the plain test of one effect plus the adjusted test of the other."""
    random = np.random.default_rng(seed)
    sizes = (2, *random.integers(1, 20, 12))
    sample = (irregular if seed % 3 == 0 else regular)(seed, bool(seed % 2), sizes)
    held = dict(zip((LAG, ERROR), random.uniform(-0.3, 0.3, 2), strict=True)) if seed % 4 < 2 else None
    found = {(o.hypothesis, o.method): o.statistic for o in sample.evaluate(conditional=False, held=held).outcomes}
    for method in ["gmm"] if seed % 3 == 0 else ["gmm", "lm"]:
        for own, other in ((LAG, ERROR), (ERROR, LAG)):
            parts = found[Hypothesis.of(own), method] + found[Hypothesis.of(other, adjusted_for=own), method]
            assert found[Hypothesis.of([LAG, ERROR]), method] == pytest.approx(parts, rel=1e-9)


def test_the_robust_contextual_test_has_its_size_when_every_regressor_is_contextual():
    sizes = np.random.default_rng(0).integers(10, 16, 60)
    sample = regular(sizes=sizes, lag=0, error=0, contextual=0, n_contextual=2, lead=(3000,), skewed=False)
    for outcome in sample.evaluate(Hypothesis.of(CONTEXTUAL, adjusted_for=[LAG, ERROR])).outcomes:
        assert (outcome.df == 1).all()
        assert 0.04 <= np.mean(outcome.statistic > stats.chi2.isf(0.05, 1)) <= 0.065


@pytest.mark.parametrize("sizes", [(2, 5, 9, 12, 25, 30), (2, *[9, 12, 14] * 12)], ids=["few", "many"])
def test_a_replication_does_not_depend_on_its_batch(sizes):
    sample = regular(two_matrices=True, sizes=sizes, lead=(3,))
    batch, alone = sample.evaluate(), replace(sample, y=sample.y[1]).evaluate()
    assert statistics(batch)[:, 1] == pytest.approx(statistics(alone), rel=1e-7)
    for together, apart in zip(batch.fits, alone.fits, strict=True):
        assert together.values[1] == pytest.approx(apart.values, rel=1e-7)


@pytest.mark.parametrize("sample", [regular(two_matrices=True), irregular()], ids=["regular", "irregular"])
def test_blocks_and_order_change_nothing(sample):
    """The last group is split between blocks, and after the shuffle nearly all are."""
    expected = pytest.approx(statistics(sample.evaluate()), rel=1e-7, nan_ok=True)
    assert statistics(sample.evaluate(tile=20)) == expected
    shuffled = sample.take(np.random.default_rng(0).permutation(len(sample.y)))
    assert statistics(shuffled.evaluate(tile=40)) == expected


def test_levels_and_units_change_nothing():
    sample = regular(n_contextual=2)
    moved = replace(sample, y=1e4 * sample.y + 1e9 * (1 + sample.groups), X=sample.X * [1e3, 1e-4] + [1e8, 0])
    assert statistics(moved.evaluate()) == pytest.approx(statistics(sample.evaluate()), rel=1e-6)


def test_a_nearly_perfect_fit_keeps_its_digits():
    sample, plain = regular(lag=0), Hypothesis.of(ERROR)
    strong = replace(sample, y=sample.y + 1e7 * sample.X[:, 1])
    assert statistics(strong.evaluate(plain)) == pytest.approx(statistics(sample.evaluate(plain)), rel=1e-6)
