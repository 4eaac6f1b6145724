"""The paper's bias-corrected scores (Appendix B), Hessian Σ and outer product Ω (Appendix A), times the sample size.

The slopes are partialled out, and the variance is in units of its estimate. The paper's constants -1 and 1 are
tr(JW) and 1'W1/n here, so that weights need not be row-standardised.
"""

from dataclasses import replace

import numpy as np

from panelpipe.families.dynamic.null_model import EFFECTS, DynamicNull
from panelpipe.inference.score import Scores
from panelpipe.panel.arrays import Array

VARIANCE = "variance"
_SPATIAL, _VARIANCE = 2, 3


def gaussian_scores(null: DynamicNull, direct: bool) -> Scores:
    """The scores behind LM and LM(P)."""
    n, periods, weights = null.n_units, null.n_periods, null.weights
    trace = weights.trace(demeaned=True)
    assert null.lagged_fit is not None

    # (B.1) to (B.3). The spatial lag's T 1'W1/n is Δ₃ in the direct approach and part of (A.14) in the other.
    bias = np.array([n - 1, trace, (1 - periods) * trace, (n - 1 + periods * direct) / 2])
    score = bias + np.concatenate([null.raw_scores, np.zeros_like(null.raw_scores[..., :1])], axis=-1)

    directions = np.concatenate([null.lags[..., :_SPATIAL], null.lagged_fit[..., None]], axis=-1)
    hessian = np.zeros((*score.shape, 4))
    hessian[..., :3, :3] = directions.mT @ directions / null.variance[..., None, None]
    # (A.7) and (A.20), then (A.8) and (A.21).
    traces = weights.cross_product - weights.columns_by_columns / n + weights.product - (not direct)
    hessian[..., _SPATIAL, _SPATIAL] += periods * traces
    hessian[..., _SPATIAL, _VARIANCE] = hessian[..., _VARIANCE, _SPATIAL] = periods * trace
    hessian[..., _VARIANCE, _VARIANCE] = periods * (n + (not direct)) / 2
    return Scores((*EFFECTS, VARIANCE), score, hessian, hessian)


def with_kurtosis(scores: Scores, null: DynamicNull, fourth_powers: Array, direct: bool) -> Scores:
    """The scores behind LM(D) and LM(DP): (A.13), (A.25) and (A.26), whose printed 1/(4σ²) must be 1/(4σ⁴)."""
    n, periods, weights = null.n_units, null.n_periods, null.weights
    n_cells = n * periods
    inflation = n_cells / null.regression.residual_df
    # The paper's estimator of the fourth moment, below (A.13).
    naive_variance = null.variance / inflation
    fourth_moment = inflation**4 * (fourth_powers / n_cells - 3 * (1 - inflation**-2) * naive_variance**2)
    excess = fourth_moment / null.variance**2 - 3

    diagonals = np.zeros((4, 4))
    diagonals[_VARIANCE, _VARIANCE] = (n - (not direct)) / 4
    if not direct:
        diagonals[_SPATIAL, _SPATIAL] = weights.columns_by_columns / n**2
        diagonals[_SPATIAL, _VARIANCE] = diagonals[_VARIANCE, _SPATIAL] = weights.trace(demeaned=True) / 2
    return replace(scores, variance=scores.variance + periods * excess[..., None, None] * diagonals)


def drifting(scores: Scores, null: DynamicNull) -> Scores:
    """The scores' mean under a true null.

    The time lag's bias term n - 1 belongs with the maximum likelihood variance. With the variance that the paper
    uses, it overshoots by (n - 1)/T.
    """
    return replace(scores, score=np.array([(null.n_units - 1) / null.n_periods, 0.0, 0.0, 0.0]))
