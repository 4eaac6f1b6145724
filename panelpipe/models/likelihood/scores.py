"""The score, expected information and quasi-likelihood variance at a restricted fit (He and Lin's Appendix A).

Every score is a linear form plus a quadratic form in the errors. The slopes are partialled out, and both variances
are in units of the estimated innovation variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelpipe.inference.hypotheses import RANDOM_EFFECTS
from panelpipe.inference.least_squares import regress
from panelpipe.inference.score import Scores
from panelpipe.models.likelihood.gaussian import SPATIAL, Likelihood, Point
from panelpipe.panel.arrays import Array

VARIANCE = "variance"
PARAMETERS = (*SPATIAL, RANDOM_EFFECTS, VARIANCE)
"""The first entries of every vector here. Any omitted regressors follow."""


@dataclass(frozen=True)
class Means:
    """How the mean of the standardised errors moves with each parameter: B W A⁻¹ X β for the lag, B Z for an omitted
    regressor Z, and not at all for the rest."""

    slopes: Array
    """(..., regressor, parameter): the part that B X explains."""
    residualised: Array
    """(..., row, parameter): the rest."""

    @classmethod
    def of(cls, design: Array, lagged_fit: Array, omitted: Array) -> "Means":
        nothing = np.zeros((*lagged_fit.shape[:-1], len(PARAMETERS) - 1))
        return cls(*regress(design, np.concatenate([lagged_fit, nothing, omitted], axis=-1)))


def gaussian_scores(
    likelihood: Likelihood,
    point: Point,
    means: Means,
    omitted_names: tuple[str, ...],
    omitted_scores: Array,
    traces: Array,
    products: Array,
) -> Scores:
    """`traces` is (..., 2), tr(J C_r); `products` is (..., 2, 2), ½ tr(J S_r J S_q)."""
    strata = likelihood.strata
    sizes, copies = (np.array([getattr(stratum, name) for stratum in strata]) for name in ("size", "copies"))
    loadings = np.array([[stratum.loading, 1] for stratum in strata])
    precisions = np.exp((loadings[:, 0] > 0) * point.log_ratio[..., None])
    # The derivative of each stratum's log variance in the two variances.
    shares = precisions[..., None] * loadings
    squares = np.stack(
        [(point.residual**2)[..., likelihood.stratum_of_row == s].sum(axis=-1) for s in range(len(strata))], -1
    )

    lead = np.broadcast_shapes(point.variance.shape, traces.shape[:-1], products.shape[:-2])
    score = np.zeros((*lead, len(PARAMETERS) + len(omitted_names)))
    score[..., :2] = (point.residual[..., None] * point.directions).sum(axis=-2) - likelihood.copies * traces
    score[..., 2:4] = ((squares - sizes)[..., None] * shares).sum(axis=-2) / 2
    score[..., 4:] = omitted_scores

    information = np.zeros((*score.shape, score.shape[-1])) + means.residualised.mT @ means.residualised
    information[..., :2, :2] += likelihood.copies * products
    information[..., :2, 2:4] = traces[..., None] * (copies[:, None] * shares).sum(axis=-2)[..., None, :]
    information[..., 2:4, :2] = information[..., :2, 2:4].mT
    information[..., 2:4, 2:4] = shares.mT @ (sizes[:, None] * shares) / 2
    return Scores((*PARAMETERS, *omitted_names), score, information, information)


def with_higher_moments(scores: Scores, means: Means, diagonals: Array, skewness: Array, excess: Array) -> Scores:
    """Fang, Park and Zhang's K, behind (4.3) and (4.5), for a cross-section.

    `diagonals` is (..., row, 3), on the rows of `means`: the diagonals of C_λ and C_ρ, and a column of ones.
    """
    quadratic = np.zeros(means.residualised.shape)
    quadratic[..., :2], quadratic[..., PARAMETERS.index(VARIANCE)] = diagonals[..., :2], diagonals[..., 2] / 2
    mixed = skewness[..., None, None] * (means.residualised.mT @ quadratic)
    extra = mixed + mixed.mT + excess[..., None, None] * (quadratic.mT @ quadratic)
    return replace(scores, variance=scores.variance + extra)


def covariance(scores: Scores, estimated: list[str]) -> Array:
    """The inverse information of the estimated parameters, NaN where they are not identified."""
    places = np.array([PARAMETERS.index(name) for name in estimated])
    block = scores.jacobian[..., places[:, None], places]
    scale = np.abs(np.diagonal(block, axis1=-2, axis2=-1)) ** -0.5
    outer = scale[..., :, None] * scale[..., None, :]
    scaled = np.nan_to_num(block * outer)
    singular = ~(np.linalg.eigvalsh(scaled)[..., :1, None] > 1e-10)
    return np.where(singular, np.nan, np.linalg.inv(np.where(singular, np.eye(len(places)), scaled)) * outer)
