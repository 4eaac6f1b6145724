"""The one score test. Every array may have leading replication axes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from panelpipe.panel.arrays import Array

RANK_TOLERANCE = 1e-9
"""A direction counts when adjusting for the nuisance parameters leaves it more than this share of its variance."""


@dataclass(frozen=True)
class ScoreTest:
    statistic: Array
    """Chi-square under the null; NaN when `df` is 0 or the variance is not valid."""
    df: Array
    invalid_variance: Array
    signed_root: Array
    """NaN unless one parameter is tested, like `estimate`."""
    estimate: Array
    """The tested parameter's distance from its null value after one step of scoring."""


@dataclass(frozen=True)
class Scores:
    """A score d, its expected negative Jacobian H and its variance V, at the estimates under a null.

    Parameters whose score is zero there, such as slopes, may already have been partialled out of H and V.
    """

    parameters: tuple[Hashable, ...]
    """One name for each entry. An effect with several parameters repeats its name."""
    score: Array
    jacobian: Array
    variance: Array

    def test(self, tested: Sequence[Hashable], nuisance: Sequence[Hashable]) -> ScoreTest:
        """(Rd)'(RVR')⁺(Rd), with R = I[t] - H[t,o] H[o,o]⁻¹ I[o], on the rank of RVR'.

        Marginal, joint, conditional and locally robust tests differ only in what t and o hold. Parameters in neither
        are left out. V = H gives the Lagrange multiplier test.
        """
        own = [place for place, name in enumerate(self.parameters) if name in tested]
        places = np.array(own + [place for place, name in enumerate(self.parameters) if name in nuisance])
        block = (..., places[:, None], places)
        return _score_test(self.score[..., places], self.jacobian[block], self.variance[block], len(own))


def _score_test(score: Array, jacobian: Array, variance: Array, n_tested: int) -> ScoreTest:
    with np.errstate(all="ignore"):
        finite = np.isfinite(score.sum(axis=-1) + jacobian.sum(axis=(-2, -1)) + variance.sum(axis=(-2, -1)))
        if not finite.all():
            score = np.where(finite[..., None], score, 0.0)
            jacobian, variance = (np.where(finite[..., None, None], matrix, 0.0) for matrix in (jacobian, variance))
        deviations = np.sqrt(np.abs(np.diagonal(variance, axis1=-2, axis2=-1)))
        scale = 1 / np.where(deviations > 0, deviations, 1.0)
        outer = scale[..., :, None] * scale[..., None, :]
        score, jacobian, variance = score * scale, jacobian * outer, variance * outer

        loadings = jacobian[..., :n_tested, n_tested:] @ _inverse(jacobian[..., n_tested:, n_tested:])
        identity = np.broadcast_to(np.eye(n_tested), (*loadings.shape[:-1], n_tested))
        adjust = np.concatenate([identity, -loadings], axis=-1)
        adjusted, spread = adjust @ score[..., None], adjust @ variance @ adjust.mT
        if n_tested == 1:
            variances, components = spread[..., 0], adjusted[..., 0]
        else:
            variances, directions = np.linalg.eigh(spread)
            components = (directions.mT @ adjusted)[..., 0]

        kept = variances > RANK_TOLERANCE
        df = kept.sum(axis=-1)
        invalid = ~finite | (variances < -RANK_TOLERANCE).any(axis=-1)
        statistic = np.where((df > 0) & ~invalid, np.where(kept, components**2 / variances, 0.0).sum(axis=-1), np.nan)
        single = np.where(np.isnan(statistic) | (n_tested > 1), np.nan, adjusted[..., 0, 0])
        slope = (adjust @ jacobian[..., :1])[..., 0, 0]
        estimate = np.where(slope > 0, single / slope * scale[..., 0], np.nan)
        return ScoreTest(statistic, df, invalid, np.sign(single) * np.sqrt(statistic), estimate)


def _inverse(matrix: Array) -> Array:
    """The inverse, or the pseudo-inverse where nuisance parameters cannot be told apart."""
    if matrix.shape[-1] <= 1:
        return np.where(matrix != 0, 1 / matrix, 0.0)
    sizes = np.linalg.norm(matrix, axis=-1).prod(axis=-1)
    delicate = ~(np.abs(np.linalg.det(matrix)) > 1e-6 * sizes)
    inverse = np.linalg.inv(np.where(delicate[..., None, None], np.eye(matrix.shape[-1]), matrix))
    if delicate.any():
        inverse[delicate] = np.linalg.pinv(matrix[delicate], rtol=RANK_TOLERANCE / 100)
    return inverse
