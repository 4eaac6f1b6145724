"""The GMM estimate (3.7) under a null, and the gradient tests that it serves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.families.network.moments import Span, WeightedMoments, weighted_moments
from panelpipe.families.network.quadratics import POWERS
from panelpipe.families.network.sample import Network
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, WORDS, Hypothesis
from panelpipe.inference.least_squares import COLLINEAR, regress
from panelpipe.inference.newton import maximise
from panelpipe.inference.outcomes import INVALID_VARIANCE, Estimate, Outcome
from panelpipe.inference.remarks import Remark
from panelpipe.inference.score import RANK_TOLERANCE, Scores
from panelpipe.models.likelihood.fit import Null
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.panel.arrays import Array

FITTED = "fitted"
"""The name of every estimated parameter's score."""
FARTHEST = 40.0
"""Where the search gives up, in units that move the residual by its own length."""
STALE_VARIANCE = 0.9
UNCONVERGED = "The GMM fit under the null found no minimum near least squares."
UNIDENTIFIED = "Not identified: these weights and regressors give too few moments to estimate the null model by GMM."
CONSERVATIVE = (
    "The moments are weighted with least-squares residuals, whose variance the estimated effects lower by over a "
    "tenth. GMM p-values and standard errors then tend to be too large."
)
UNDERSTATED_VARIANCE = 0.1
TINY_GROUPS = (
    "In groups this small the residuals understate the errors' fourth moment, and GMM tests of the spatial effects "
    "reject too often."
)
UNSTABLE = "The estimated {} is not between -1 and 1, where the model is stable."


@dataclass(frozen=True)
class _Start:
    """Least squares with the estimated spatial effects at zero: the source of Ω, and where the search begins."""

    parameters: Array
    free: list[int]
    steps: Array
    """(..., parameter, free parameter): directions that each move the residual by about its own length."""
    residual: Array

    @classmethod
    def of(cls, span: Span, null: Null) -> Self:
        held, n_slopes = null.held or {}, len(null.regressors)
        values = [*(held.get(e, 0.0) for e in SPATIAL), *[0.0] * n_slopes, *[null.omitted_slope] * len(null.omitted)]
        parameters = np.zeros((*span.columns.shape[:-2], 1)) + values
        slopes = list(range(2, 2 + n_slopes))
        design = span.derivatives(parameters)[..., slopes]
        parameters[..., slopes] = regress(design, span.residual(parameters))[0][..., 0]
        residual, derivatives = span.residual(parameters), span.derivatives(parameters)

        linear = slopes + [0] * (SPATIAL_LAG in null.estimated)
        free = linear + [1] * (SPATIAL_ERROR in null.estimated)
        lengths = np.linalg.norm(derivatives[..., free], axis=-2)[..., None, :]
        triangle = lengths * np.eye(len(free))
        ridge = COLLINEAR * triangle[..., : len(linear), : len(linear)]
        stacked = np.concatenate([derivatives[..., linear], ridge], axis=-2)
        triangle[..., : len(linear), : len(linear)] = np.linalg.qr(stacked, mode="r")
        steps = np.zeros((*parameters.shape, len(free)))
        steps[..., free, :] = np.linalg.inv(triangle) * np.sqrt(residual.mT @ residual)
        return cls(parameters, free, steps, residual)

    def moved(self, distances: Array) -> Array:
        return np.asarray(self.parameters + (self.steps @ distances[..., None])[..., 0])


@dataclass(frozen=True)
class MomentModel:
    scores: Scores
    """G'Ω⁻¹g and G'Ω⁻¹G, where G is minus the observed derivative of g, as in the paper's (B.5)."""
    fit: Estimate
    failures: tuple[Remark, ...]
    remarks: tuple[Remark, ...]

    @classmethod
    def fit_all(cls, network: Network, nulls: Sequence[Null]) -> list[Self]:
        if not nulls:
            return []
        assert network.quadratics is not None
        span = Span.of(network)
        starts = [_Start.of(span, null) for null in nulls]
        moments = weighted_moments(network, network.quadratics, span, [start.residual for start in starts])
        return [cls._fit(network, span, *parts) for parts in zip(nulls, starts, moments, strict=True)]

    @classmethod
    def _fit(cls, network: Network, span: Span, null: Null, start: _Start, moments: WeightedMoments) -> Self:
        size, n_free = network.projection.size, len(start.free)
        parameters, converged = _minimum(span, moments, start, size)
        residual = span.residual(parameters)
        values = moments.values(residual)
        jacobian = span.derivatives(parameters, moments.derivatives(residual, np.eye(values.shape[-2])))
        names = [*SPATIAL, *null.regressors, *[CONTEXTUAL] * len(null.omitted)]
        fixed = [place for place in range(len(names)) if place not in start.free]
        jacobian = np.concatenate([jacobian @ start.steps, jacobian[..., fixed]], axis=-1)
        information = jacobian.mT @ jacobian
        labels = (FITTED,) * n_free + tuple(names[place] for place in fixed)
        scores = Scores(labels, (jacobian.mT @ values)[..., 0], information, information)

        precisions, directions = np.linalg.eigh(np.nan_to_num(information[..., :n_free, :n_free]))
        identified = (precisions > RANK_TOLERANCE * precisions[..., -1:]).all(axis=-1)
        failures = (
            Remark(INVALID_VARIANCE, moments.invalid),
            Remark(UNIDENTIFIED, ~identified & ~moments.invalid),
            Remark(UNCONVERGED, ~converged & identified & ~moments.invalid),
        )
        failed = (moments.invalid | ~identified | ~converged)[..., None]
        root = (
            start.steps[..., start.free, :] @ directions / np.sqrt(np.where(failed, np.nan, precisions))[..., None, :]
        )
        squares, first_squares = ((vector**2).sum(axis=(-2, -1)) for vector in (residual, start.residual))
        remarks = [Remark(CONSERVATIVE, squares < STALE_VARIANCE * first_squares)]
        if not any(network.projection.uneven_rows):
            remarks += [
                Remark(UNSTABLE.format(WORDS[effect]), np.abs(parameters[..., SPATIAL.index(effect)]) >= 1)
                for effect in null.estimated
            ]
        variance = squares[..., None] / size
        fit = Estimate(
            estimated=null.estimated,
            method="GMM",
            names=(*(names[place] for place in start.free), "variance"),
            values=np.where(failed, np.nan, np.concatenate([parameters[..., start.free], variance], axis=-1)),
            covariance=root @ root.mT,
            remarks=(*failures, *(Remark(r.text, r.where & ~failed[..., 0]) for r in remarks)),
        )
        return cls(scores, fit, failures, tuple(remarks))

    def outcome(self, hypothesis: Hypothesis, label: str, n_observations: int) -> Outcome:
        outcome = Outcome.testing(self.scores, hypothesis, "gmm", label, n_observations, [FITTED]).warning(
            *self.remarks
        )
        for failure in self.failures:
            outcome = outcome.failing(failure)
        return outcome


def tiny_groups(network: Network) -> Remark:
    """Where J leaves a share s of the observations, normal errors show an excess kurtosis of about -3(1 - s²)."""
    assert network.quadratics is not None
    share = network.projection.size / network.projection.n_informative
    understated = 3 * (1 - share**2) * network.quadratics.diagonal_shares[::POWERS].max()
    return Remark(TINY_GROUPS, understated > UNDERSTATED_VARIANCE)


def _minimum(span: Span, moments: WeightedMoments, start: _Start, size: int) -> tuple[Array, Array]:
    """The parameters at the minimum that descent from least squares reaches, and whether it got there."""
    lead, bounds = start.parameters.shape[:-1], np.full(len(start.free), FARTHEST)
    if not start.free:
        return start.parameters, np.ones(lead, dtype=bool)

    def objective(distances: Array) -> tuple[Array, Array]:
        parameters = start.moved(distances)
        residual = span.residual(parameters)
        values = moments.values(residual)
        gradient = span.derivatives(parameters, moments.derivatives(residual, values.mT)) @ start.steps
        return -(values**2).sum(axis=(-2, -1)) / (2 * size), gradient[..., 0, :] / size

    lowest = maximise(objective, np.zeros((1, *lead, len(bounds))), -bounds, bounds)
    return start.moved(lowest.point), lowest.converged & (np.abs(lowest.point) < FARTHEST).all(axis=-1)
