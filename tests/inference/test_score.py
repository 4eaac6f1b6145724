import mpmath
import numpy as np
import pytest
from scipy import stats

from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.score import Scores
from panelpipe.inference.tails import ChiSquare, Fisher, Normal

RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(9, 4))
INFORMATION, SCORE = ROOT.T @ ROOT, RANDOM.normal(size=4)
NAMES = ("a", "b", "c", "d")


def quadratic(places):
    return SCORE[places] @ np.linalg.solve(INFORMATION[np.ix_(places, places)], SCORE[places])


def test_an_adjusted_test_is_the_joint_one_less_that_of_the_nuisance():
    test = Scores(NAMES, SCORE, INFORMATION, INFORMATION).test(["a", "c"], ["d"])
    assert (test.statistic, test.df) == pytest.approx((quadratic([0, 2, 3]) - quadratic([3]), 2))


def test_adjusting_changes_nothing_when_the_information_is_block_diagonal():
    blocks = INFORMATION * np.kron(np.eye(2), np.ones((2, 2)))
    scores = Scores(NAMES, SCORE, blocks, blocks)
    assert scores.test(["a", "b"], ["c", "d"]).statistic == pytest.approx(scores.test(["a", "b"], []).statistic)


def test_one_step_estimate_and_signed_root():
    test = Scores(NAMES, SCORE, INFORMATION, INFORMATION).test(["b"], ["a", "c", "d"])
    step = np.linalg.solve(INFORMATION, SCORE)[1]
    assert (test.estimate, test.signed_root) == pytest.approx((step, step / np.sqrt(np.linalg.inv(INFORMATION)[1, 1])))


@pytest.mark.parametrize("scale", [np.ones(4), np.array([1e-9, 1, 1e9, 1e3])])
def test_degrees_of_freedom_are_the_rank_in_any_units(scale):
    root = ROOT.copy()
    root[:, 0] = root[:, 1] - 2 * root[:, 2]
    root *= scale
    scores = Scores(NAMES, root.T @ RANDOM.normal(size=9), root.T @ root, root.T @ root)
    assert scores.test(["a", "b"], ["c"]).df == 1
    assert scores.test(["a", "b"], ["c"]).statistic == pytest.approx(scores.test(["b"], ["c"]).statistic)
    assert scores.test(["d"], ["a", "b", "c"]).statistic == pytest.approx(scores.test(["d"], ["b", "c"]).statistic)
    lost = scores.test(["a"], ["b", "c"])
    assert (lost.df, np.isnan(lost.statistic)) == (0, True)


def test_a_broken_replication_spoils_no_other():
    variances = np.stack([INFORMATION, -INFORMATION, INFORMATION * np.nan])
    test = Scores(NAMES, SCORE, INFORMATION, variances).test(["a", "b"], [])
    assert test.invalid_variance.tolist() == [False, True, True]
    np.testing.assert_allclose(test.statistic, [quadratic([0, 1]), np.nan, np.nan])


@pytest.mark.parametrize("df", [1, 2, 3, 40])
@pytest.mark.parametrize("statistic", [0.0, 3.0, 1200.0, 1700.0, 1e7])
def test_chi_square_tails_survive_underflow(statistic, df):
    expected = mpmath.log(mpmath.gammainc(df / 2, statistic / 2, regularized=True))
    assert ChiSquare().log_p(np.array(statistic), np.array(df)) == pytest.approx(float(expected), rel=1e-11)


@pytest.mark.parametrize(("statistic", "df", "residual_df"), [(2.5, 3, 40), (900.0, 3, 5000), (1e5, 1, 400)])
def test_f_tails_survive_underflow(statistic, df, residual_df):
    point = mpmath.mpf(residual_df) / (residual_df + df * statistic)
    expected = mpmath.log(mpmath.betainc(residual_df / 2, df / 2, 0, point, regularized=True))
    assert Fisher(residual_df).log_p(np.array(statistic), np.array(df)) == pytest.approx(float(expected), rel=1e-10)


def test_normal_tails():
    deviate, df = np.array(-1.3), np.array(0)
    assert np.exp(Normal(two_sided=False).log_p(deviate, df)) == pytest.approx(stats.norm.sf(-1.3))
    assert Normal(two_sided=True).log_p(deviate, df) == pytest.approx(stats.chi2.logsf(1.69, 1))


def test_hypotheses_in_words():
    assert Hypothesis.of("time_lag", adjusted_for="spatial_lag").in_words() == "time lag, allowing for a spatial lag"
    joint = Hypothesis.of(["spatial_error", "spatial_lag"], "random_effects")
    assert joint.in_words() == "spatial lag and spatial error jointly, with random effects estimated"
