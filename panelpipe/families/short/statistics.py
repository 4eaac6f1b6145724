"""From a root and the variance of its scores to the tests and the standard errors."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from panelpipe.engine.traces.probes import N_ERRORS
from panelpipe.families.short.effects import EFFECT_ROWS, EFFECTS, SLOPE_ROWS, VARIANCE_ROW
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.variances import Sums
from panelpipe.inference.outcomes import Estimate
from panelpipe.inference.score import RANK_TOLERANCE, Scores, ScoreTest
from panelpipe.models.precision import approximation_error
from panelpipe.panel.arrays import Array

TESTED, NUISANCE = "tested", "nuisance"


def sandwich_test(sample: Sample, root: Root, sums: Sums, tested: Array, nuisance: Array) -> tuple[ScoreTest, Array]:
    """The test and its approximation error. `tested` and `nuisance` are (effect, direction)."""
    axes = np.hstack([tested, nuisance])
    scores, onto_range = _along(root, sums, tested, nuisance)
    if root.errors is None and sums.errors is None:
        return _tested(sample, scores, None)
    perturbed = replace(scores, score=np.broadcast_to(scores.score, (N_ERRORS, *scores.score.shape)))
    if root.errors is not None:
        jacobian = scores.jacobian + onto_range @ root.errors.hessian @ axes
        perturbed = replace(perturbed, score=scores.score - root.errors.gradient @ axes, jacobian=jacobian)
    if sums.errors is not None:
        perturbed = replace(
            perturbed, variance=scores.variance + axes.T @ sums.errors[..., EFFECT_ROWS, EFFECT_ROWS] @ axes
        )
    return _tested(sample, scores, perturbed)


def drift_test(sample: Sample, root: Root, sums: Sums, tested: Array, nuisance: Array) -> ScoreTest:
    """The test of the scores' drift in place of the scores."""
    scores = replace(_along(root, sums, tested, nuisance)[0], score=sums.drift @ np.hstack([tested, nuisance])[None])
    return _tested(sample, scores, None)[0]


def _along(root: Root, sums: Sums, tested: Array, nuisance: Array) -> tuple[Scores, Array]:
    """The scores in some directions, and what takes a Jacobian's rows there."""
    names, axes = (TESTED,) * tested.shape[1] + (NUISANCE,) * nuisance.shape[1], np.hstack([tested, nuisance])
    variance = axes.T @ sums.variance[:, EFFECT_ROWS, EFFECT_ROWS] @ axes
    onto_range = _range_projector(variance) @ axes.T
    return Scores(names, root.score @ axes, onto_range @ root.jacobian @ axes, variance), onto_range


def block_test(sample: Sample, root: Root, sums: Sums, tested: Array) -> tuple[ScoreTest, Array]:
    """(3.15) and (4.8): the tested block of the score, with that block of the inverse of Σ g_i g_i'."""
    axes = block_diag(np.hstack([tested, root.null.basis]), np.eye(sums.score.shape[-1] - len(EFFECTS)))
    kept = np.arange(axes.shape[1]) < tested.shape[1]
    test, error = _outer_product_test(sample, root, sums, axes, kept)
    return replace(test, estimate=np.full_like(test.statistic, np.nan)), error


def whole_test(sample: Sample, root: Root, sums: Sums, n_restrictions: int) -> tuple[ScoreTest, Array]:
    """(3.12) and (4.6): the whole score, with as many degrees of freedom as restrictions."""
    size = sums.score.shape[-1]
    test, error = _outer_product_test(sample, root, sums, np.eye(size), np.ones(size, dtype=bool))
    df = np.maximum(test.df - (size - n_restrictions), 0)
    return replace(test, statistic=np.where(df > 0, test.statistic, np.nan), df=df), error


def estimates(sample: Sample, root: Root, sums: Sums | None) -> Estimate:
    """With standard errors when there is a sandwich variance."""
    fit, moving = root.regression, root.null.moving
    values = np.hstack([fit.slopes, fit.effects[:, moving], fit.variance[:, None]])
    covariance = np.zeros((len(values), 0, 0))
    if sums is not None:
        # How each estimate answers the scores of the slopes, the variance and the effects.
        picks = np.eye(sums.variance.shape[-1])
        effects = root.sensitivity() @ (picks[EFFECT_ROWS] - fit.pull.mT @ picks[SLOPE_ROWS])
        slopes = fit.to_slopes @ (picks[SLOPE_ROWS] - (fit.explained + fit.pull) @ effects)
        variance = (
            (picks[VARIANCE_ROW] - 2 * fit.score[:, None] @ effects) * fit.variance[:, None, None] / sample.n_free
        )
        influence = np.concatenate([slopes, effects[:, moving], variance], axis=1)
        covariance = influence @ sums.variance @ influence.mT
    names = (*sample.names, *(effect for effect, kept in zip(EFFECTS, moving, strict=True) if kept), "variance")
    values[~root.converged], covariance[~root.converged] = np.nan, np.nan
    return Estimate(root.null.estimated, "M-estimation", names, sample.shaped(values), sample.shaped(covariance))


def _range_projector(variance: Array) -> Array:
    """Takes out the combinations of scores that have no variance.

    With one matrix and no regressors, the spatial lag's score is the error's plus ρ times the space-time lag's. The
    expected Jacobian shares such a tie, but the observed one does not, and would hide the lost degree of freedom.
    """
    deviations = np.sqrt(np.abs(np.diagonal(variance, axis1=-2, axis2=-1)))[..., None]
    deviations = np.where(deviations > 0, deviations, 1.0)
    sizes, directions = np.linalg.eigh(np.nan_to_num(variance / deviations / deviations.mT))
    ties = directions * (np.abs(sizes) < RANK_TOLERANCE)[:, None]
    return np.asarray(np.eye(variance.shape[-1]) - deviations * (ties @ ties.mT) / deviations.mT)


def _outer_product_test(sample: Sample, root: Root, sums: Sums, axes: Array, kept: Array) -> tuple[ScoreTest, Array]:
    variance = axes.T @ sums.variance @ axes
    scores = Scores(tuple(TESTED if k else NUISANCE for k in kept), sums.score @ axes * kept, variance, variance)
    if root.errors is None:
        return _tested(sample, scores, None)
    # The g_i are exact, but an error in the traces moved the estimates at which they were taken.
    moved = (root.jacobian @ root.sensitivity() @ root.errors.gradient[..., None])[..., 0]
    return _tested(sample, scores, replace(scores, score=scores.score + moved @ axes[EFFECT_ROWS] * kept))


def _tested(sample: Sample, scores: Scores, perturbed: Scores | None) -> tuple[ScoreTest, Array]:
    test = scores.test([TESTED], [NUISANCE])
    error = np.full_like(test.statistic, np.nan)
    if perturbed is not None:
        jacobian, variance = (
            np.broadcast_to(matrix, (N_ERRORS, *scores.variance.shape))
            for matrix in (perturbed.jacobian, perturbed.variance)
        )
        perturbed = replace(perturbed, jacobian=jacobian, variance=variance)
        error = approximation_error(scores, perturbed, [TESTED], [NUISANCE])
    return ScoreTest(**{name: sample.shaped(values) for name, values in vars(test).items()}), sample.shaped(error)
