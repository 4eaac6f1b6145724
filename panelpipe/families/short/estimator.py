"""The M-estimator under a null: the root of (2.12) that lies uphill of the conditional QML estimate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.structure import structure
from panelpipe.families.short import probed
from panelpipe.families.short.adjustment import Adjustment, Correction, Expansion, Rule
from panelpipe.families.short.effects import ERROR, LAG, SPACETIME
from panelpipe.families.short.nulls import LinearNull
from panelpipe.families.short.period_share import ClosedShare, solved_share
from panelpipe.families.short.regression import Regression
from panelpipe.families.short.sample import Sample
from panelpipe.inference.newton import Proposal, newton, uphill
from panelpipe.panel.arrays import Array

# Lengths are in units of the effects, each times the spectral radius of its weights.
LONGEST_STEP = 0.1
"""Beyond the right root the adjusted likelihood falls and then rises for ever, so a long step can miss the peak."""
LONGEST_START_STEP = 0.3
FARTHEST = 2.0
"""How far from its start a root is sought. The bias of the start is well under one."""
RIVAL_GAP = 3.0
"""In log-likelihood: about what a test at 5% with two degrees of freedom cannot tell apart."""
MOST_ROUNDS = 30
SETTLED = {True: 1e-7, False: 1e-4}
"""The move after which the traces are not probed again, by whether probes are exact."""


@dataclass(frozen=True)
class Root:
    null: LinearNull
    converged: Array
    """By replication. Where there is no root, the effects are zero, so that later steps can run."""
    rivalled: Array
    """Whether the conditional likelihood has a second peak that is almost as high as the one it started from."""
    regression: Regression
    adjustment: Expansion
    errors: Expansion | None
    """Draws of the error in the adjustment."""
    rule: Rule
    """The nodes of the three lags' traces."""
    period_share: Array
    """(replication, effect, delay): what period effects take from the trace of each matrix."""

    @classmethod
    def of(cls, sample: Sample, inverses: Inverses, null: LinearNull) -> Self:
        adjustment, count = Adjustment.of(sample, inverses, null), len(sample.factor)
        effects, converged = np.zeros((count, 4)), np.ones(count, dtype=bool)
        rivalled = ~converged
        closed = ClosedShare.of(sample, null) if sample.period_effects else None
        adjustment = replace(adjustment, share=closed)
        by_solves = sample.period_effects and closed is None
        if null.moving.any():
            search = _Search.of(sample, null)
            start, rivalled = search.start(adjustment.conditional())
            effects, converged, _ = search.climb(adjustment, start, np.arange(count))
            if sample.matrices[LAG] is not sample.matrices[SPACETIME] and null.moving[[LAG, SPACETIME]].any():
                adjustment = replace(adjustment, correction=Correction.none(count))
            if by_solves:
                adjustment = replace(adjustment, share=Correction.none(count))
            if adjustment.correction or by_solves:
                # Where the nodes alone give no root, the true traces still may.
                effects, converged = search.corrected(
                    inverses, adjustment, np.where(converged[:, None], effects, start)
                )
            effects = np.where(converged[:, None], effects, 0.0)
        regression = Regression.at(sample, null, effects)
        share = np.zeros((count, 4, sample.periods.count))
        if sample.period_effects:
            share = closed.by_delay(effects) if closed else solved_share(sample, inverses, effects)[0]
        traces, errors = adjustment.at(effects), adjustment.errors(effects)
        return cls(null, converged, rivalled & converged, regression, traces, errors, adjustment.lags, share)

    @property
    def effects(self) -> Array:
        return self.regression.effects

    @property
    def score(self) -> Array:
        """(2.12)"""
        return np.asarray(self.regression.score - self.adjustment.gradient)

    @property
    def jacobian(self) -> Array:
        return np.asarray(self.regression.jacobian + self.adjustment.hessian)

    def sensitivity(self) -> Array:
        """(replication, effect, effect): how the estimates answer a change in the scores."""
        basis = self.null.basis
        curvature = np.where(self.converged[:, None, None], basis.T @ self.jacobian @ basis, np.eye(basis.shape[1]))
        return np.asarray(basis @ np.linalg.inv(curvature) @ basis.T)


@dataclass(frozen=True)
class _Search:
    sample: Sample
    null: LinearNull
    radii: Array
    basis: Array
    """The null's, made orthonormal in the units of length."""

    @classmethod
    def of(cls, sample: Sample, null: LinearNull) -> Self:
        radii = np.ones(4)
        for effect, matrix in sample.matrices.items():
            if null.moving[effect]:
                kind = structure(sample.engine, matrix)
                radii[effect] = max(kind.highest, -kind.lowest)
        triangle = np.linalg.qr(radii[:, None] * null.basis, mode="r")
        return cls(sample, null, radii, null.basis @ np.linalg.inv(triangle))

    def start(self, likelihood: Adjustment) -> tuple[Array, Array]:
        """The conditional QML estimate, and whether it has a rival: a spatial lag and error can trade places."""
        everyone, guesses = np.arange(len(self.sample.factor)), [np.zeros(4)]
        if self.null.moving[[LAG, ERROR]].all():
            opposed = self.basis @ self.basis.T @ (self.radii * (np.eye(4)[LAG] - np.eye(4)[ERROR]) / 2)
            guesses += [opposed, -opposed]
        starts = (np.tile(guess, (len(everyone), 1)) for guess in guesses)
        peaks = [self.climb(likelihood, start, everyone, LONGEST_START_STEP, np.inf) for start in starts]
        effects, converged, heights = (np.array(part) for part in zip(*peaks, strict=True))
        best = np.argmax(np.nan_to_num(heights, nan=-np.inf), axis=0), everyone
        close = (heights[best] - heights) * self.sample.n_free < RIVAL_GAP
        return effects[best], (converged & close & (self._distance(effects, effects[best]) > LONGEST_STEP)).any(axis=0)

    def climb(
        self,
        adjustment: Adjustment,
        start: Array,
        chosen: Array,
        longest: float = LONGEST_STEP,
        farthest: float = FARTHEST,
    ) -> tuple[Array, Array, Array]:
        """The effects, whether they are at a peak, and the height there. `chosen` are the starts' replications."""
        size = self.basis.shape[1]

        def propose(moves: Array, wanted: Array) -> Proposal:
            height, slope, curvature = np.zeros(len(start)), np.zeros(moves.shape), np.zeros((*moves.shape, size))
            effects = (start + moves @ self.basis.T)[wanted]
            height[wanted], slope[wanted], curvature[wanted] = self._likelihood(adjustment, effects, chosen[wanted])
            return uphill(height, slope, curvature)

        peak = newton(propose, np.zeros((len(start), size)), longest, farthest)
        return start + peak.point @ self.basis.T, peak.converged, peak.height

    def corrected(self, inverses: Inverses, adjustment: Adjustment, effects: Array) -> tuple[Array, Array]:
        """Measure at the root what the nodes miss, put that into the adjustment's corrections, and climb again."""
        active, converged = np.arange(len(effects)), np.zeros(len(effects), dtype=bool)
        for _ in range(MOST_ROUNDS):
            before, exact = effects[active], True
            if adjustment.correction:
                exact = self._probe(inverses, adjustment, adjustment.correction, before, active)
            if isinstance(share := adjustment.share, Correction):
                means, derivatives = solved_share(self.sample, inverses, before)
                share.centre[active], share.hessian[active] = before, -derivatives
                share.gradient[active] = -means @ adjustment.time_traces
            effects[active], converged[active], _ = self.climb(adjustment, before, active)
            active = active[converged[active] & (self._distance(effects[active], before) > SETTLED[exact])]
            if not len(active):
                break
        converged[active] = False
        return effects, converged

    def _probe(
        self, inverses: Inverses, nodes: Adjustment, correction: Correction, effects: Array, active: Array
    ) -> bool:
        """Set the correction from the true traces of W1 and W2 that differ. Says whether the probes were exact."""
        lazy = [probed.lag_derivatives(self.sample, inverses, point) for point in effects]
        measured, lags = self.sample.engine.compute(*lazy, label="Traces"), np.arange(4) != ERROR
        rows = np.array([estimate.value for estimate in measured])
        errors = np.stack([estimate.perturbed() for estimate in measured], axis=1) - rows
        expected = nodes.by_nodes(effects)
        correction.centre[active] = effects
        correction.gradient[active] = rows[:, 4] - expected.gradient * lags
        correction.hessian[active] = rows[:, :4] - expected.hessian * np.outer(lags, lags)
        correction.gradient_errors[:, active] = errors[:, :, 4]
        correction.hessian_errors[:, active] = errors[:, :, :4]
        return measured[0].errors is None

    def _likelihood(self, adjustment: Adjustment, effects: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Per observation: its value, its gradient and minus its Hessian along the basis. NaN where it has none."""
        allowed, n_free = adjustment.allows(effects), self.sample.n_free
        effects = np.where(allowed[:, None], effects, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            fit, traces = Regression.at(self.sample, self.null, effects, chosen), adjustment.at(effects, chosen)
            height = -np.log(fit.variance) / 2 - traces.value / n_free
        slope = (fit.score - traces.gradient) @ self.basis / n_free
        curvature = self.basis.T @ (fit.jacobian + traces.hessian) @ self.basis / n_free
        return np.where(allowed & np.isfinite(curvature.sum(axis=(1, 2))), height, np.nan), slope, curvature

    def _distance(self, first: Array, second: Array) -> Array:
        return np.asarray(np.linalg.norm((first - second) * self.radii, axis=-1))
