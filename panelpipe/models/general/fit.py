"""One fitted model, and the tests that it serves."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes
from panelpipe.inference.hypotheses import SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG, Hypothesis
from panelpipe.inference.least_squares import regress
from panelpipe.inference.newton import with_slopes
from panelpipe.inference.outcomes import Estimate, Outcome
from panelpipe.inference.remarks import Remark
from panelpipe.inference.score import Scores
from panelpipe.models.cells import Factors
from panelpipe.models.general.equation import Equation
from panelpipe.models.general.factors import Components
from panelpipe.models.general.instruments import Instruments
from panelpipe.models.general.moments import Polynomials, Root
from panelpipe.models.general.sample import CellSample
from panelpipe.models.general.variance import variance
from panelpipe.panel.arrays import Array

MOST_ROUNDS, MOST_FACTOR_ROUNDS = 8, 15
"""Every round's moments are valid. A further round only sharpens the instruments."""
SETTLED = 1e-3
FACTORS_SETTLED = 3e-3
WEAK_ERROR = 0.2
"""A standard error from which a spatial lag and a spatial error are hard to tell apart."""
NO_ROOT = (
    "The moments have no stable root, so this model has no estimates. It may not fit the data, or its regressors may "
    "be too weak to tell a spatial lag from a spatial error."
)
UNIT_ROOT = (
    "The time lag cannot be told from one: its moment has no root. It is held where that moment is smallest, without a "
    "standard error, and the other effects are judged at that value. Consider a model of the growth rate."
)
WEAK = (
    "A spatial lag and a spatial error are told apart only through the regressors, and these do so weakly. Their "
    "separate estimates and tests are rough."
)
OUT_OF_RANGE = "An estimated spatial lag or spatial error is beyond the range in which the model is stable."


@dataclass(frozen=True)
class GeneralFit:
    polynomials: Polynomials
    root: Root
    variance: Array

    @classmethod
    def of(cls, equation: Equation, tested: Sequence[str] = ()) -> Passes[Self]:
        """`tested` are the effects whose moments are wanted besides those of the estimated ones."""
        polynomials, root = yield from settled(equation, [*equation.searched, *tested])
        return cls(polynomials, root, (yield from variance(polynomials, root.effects)))

    @property
    def sample(self) -> CellSample:
        return self.polynomials.instruments.sample

    @property
    def fitted(self) -> Instruments:
        return self.polynomials.instruments.combined(self.root.effects)

    @property
    def error_variance(self) -> Array:
        """Its mean over the cells."""
        residual, sample = self.sample.projection.rows @ self.fitted.residuals.mT, self.sample
        return np.asarray((residual**2).sum(axis=(-2, -1)) / (sample.projection.size - len(sample.regressors)))

    def outcome(self, hypothesis: Hypothesis, method: str) -> Outcome:
        names, searched = self.polynomials.names, self.sample.equation.searched
        moments, jacobian, kept = self._linearised()
        square = np.zeros((*moments.shape, len(names)))
        square[..., : len(searched)] = jacobian
        square[..., len(searched) :, len(searched) :] = np.eye(len(names) - len(searched))
        spread = self.variance[..., : len(names), : len(names)] * kept[..., :, None] * kept[..., None, :]
        test = Scores(names, moments * kept, square, spread).test(hypothesis.tested, searched)
        # With ones for the tested effects' slopes that estimate is Rd. One step takes V/σ² instead, like a likelihood.
        step = self.error_variance * test.statistic / np.where(test.estimate == 0, np.inf, test.estimate)
        test = replace(test, estimate=step)
        outcome = Outcome.of(hypothesis, method, method, test, sum(name in hypothesis.tested for name in names))
        details = {"cells": self.sample.projection.n_cells, "units": self.sample.projection.n_units}
        failure, *remarks = self._remarks(self._covariance())
        return replace(outcome, details=details).warning(*remarks).failing(failure)

    def estimate(self) -> Estimate:
        equation, covariance = self.sample.equation, self._covariance()
        values = np.concatenate([self.fitted.slopes[..., 0, :], self.root.effects, self.error_variance[..., None]], -1)
        names, failed = (*self.sample.regressors, *equation.searched, "variance"), ~self.root.converged[..., None]
        values, covariance = np.where(failed, np.nan, values), np.where(failed[..., None], np.nan, covariance)
        remarks = self._remarks(covariance)
        held = self.root.unit_root[..., None] & (np.array(names[:-1], dtype=object) == TIME_LAG)
        covariance = np.where(held[..., :, None] | held[..., None, :], np.nan, covariance)
        return Estimate(equation.estimated, "moments", names, values, covariance, remarks=remarks)

    def _linearised(self) -> tuple[Array, Array, Array]:
        """d, H and which moments count. A time lag without a root is held, and a moment may be mere rounding."""
        names, n_searched = self.polynomials.names, len(self.sample.equation.searched)
        moments, slopes = with_slopes(self.polynomials.moments, self.root.effects, step=0.1)
        held = self.root.unit_root[..., None] & np.array([name == TIME_LAG for name in names], dtype=bool)
        # What a moment's variance would be if nothing in it cancelled.
        natural = np.ones(held.shape) * self.error_variance[..., None]
        for effect in dict.fromkeys(names):
            places, plain = [place for place, name in enumerate(names) if name == effect], self.sample.plain.get(effect)
            scale = self.sample.equation.model.scale(effect) ** 2
            natural[..., places] *= plain.mean_squares if plain else self.error_variance[..., None] * scale
        variances = np.diagonal(self.variance, axis1=-2, axis2=-1)[..., : len(names)]
        kept = ~held & (np.abs(variances) > 1e-22 * natural * self.sample.projection.size[..., None])
        return moments, -slopes * kept[..., :, None] * ~held[..., None, :n_searched], kept

    def _covariance(self) -> Array:
        """H⁻¹ V H⁻¹', of the slopes and then the effects."""
        instruments, n_moments = self.polynomials.instruments, len(self.polynomials.names)
        _, jacobian, kept = self._linearised()
        n_searched, picks = jacobian.shape[-1], np.eye(self.variance.shape[-1])
        kept = kept[..., :n_searched] & self.root.converged[..., None]
        jacobian = np.where(kept[..., :, None], jacobian[..., :n_searched, :], np.eye(n_searched))
        effects = np.linalg.solve(jacobian, picks[:n_searched] * kept[..., None])
        through = instruments.slopes.mT @ with_slopes(instruments.weights, self.root.effects, step=0.1)[1]
        inverse = np.linalg.inv(np.linalg.qr(self.sample.projection.rows @ instruments.regressors.mT, mode="r"))
        influence = np.concatenate([inverse @ inverse.mT @ picks[n_moments:] + through @ effects, effects], axis=-2)
        return np.asarray(influence @ self.variance @ influence.mT)

    def _remarks(self, covariance: Array) -> tuple[Remark, ...]:
        """The first is the reason for having no estimates."""
        equation, converged = self.sample.equation, self.root.converged
        scales, searched = weight_scales(equation), equation.searched
        spatial = [searched.index(effect) for effect in (SPATIAL_LAG, SPATIAL_ERROR) if effect in searched]
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)[..., len(self.sample.regressors) :] * scales**2
        return (
            Remark(NO_ROOT, ~converged),
            Remark(UNIT_ROOT, self.root.unit_root),
            Remark(WEAK, converged & (len(spatial) == 2) & (variances[..., spatial] > WEAK_ERROR**2).any(axis=-1)),
            Remark(OUT_OF_RANGE, converged & ((self.root.effects * scales)[..., spatial] >= 1).any(axis=-1)),
        )


def settled(equation: Equation, effects: Sequence[str]) -> Passes[tuple[Polynomials, Root]]:
    """Solve, renew the instruments and any factors, and solve again. Each replication stops on its own."""
    scales = weight_scales(equation)
    if equation.n_factors:
        start, root = yield from settled(replace(equation, n_factors=0), equation.searched)
        fitted = start.instruments.combined(root.effects)
        components = yield from Components.read(fitted)
        factors, held = components.leading(fitted, equation.n_factors), root.effects
    else:
        sample = yield from CellSample.read(equation, effects)
        held = _least_squares(sample)

    biased = TIME_LAG in equation.searched and equation.from_initial
    going = np.ones(held.shape[:-1], dtype=bool)
    for number in range(MOST_FACTOR_ROUNDS if equation.n_factors else MOST_ROUNDS):
        if equation.n_factors:
            sample = yield from CellSample.read(equation, effects, factors)
        # After a biased start the first round is seldom the last, and only the last needs the tested moments.
        wanted = equation.searched if biased and not number else effects
        polynomials = yield from Polynomials.read(Instruments.at(sample, held), wanted)
        root = polynomials.root(scales)
        moving = (np.abs(root.effects - held) * scales > SETTLED).any(axis=-1)
        if equation.n_factors:
            improved, turn = components.improved(factors, polynomials.instruments.combined(root.effects))
            moving |= turn > FACTORS_SETTLED
        going &= moving & (root.converged | (number < 2))
        if not going.any():
            break
        held = np.where(going[..., None], root.effects, held)
        if equation.n_factors:
            pairs = ((getattr(improved, part.name), getattr(factors, part.name)) for part in fields(Factors))
            factors = Factors(*(np.where(going.T, new.T, old.T).T for new, old in pairs))
    if len(wanted) < len(effects):
        polynomials = yield from Polynomials.read(polynomials.instruments, effects)
    return polynomials, root


def weight_scales(equation: Equation) -> Array:
    return np.array([equation.model.scale(effect) for effect in equation.searched])


def _least_squares(sample: CellSample) -> Array:
    """Zeros, but for the time lag's biased estimate, which is near enough for the first instruments."""
    searched, rows = sample.equation.searched, sample.projection.rows
    effects = np.zeros((*rows.shape[:-2], len(searched)))
    if TIME_LAG in searched:
        place = searched.index(TIME_LAG)
        now, before = np.moveaxis(
            regress(rows[..., list(sample.regressors.values())], rows[..., [0, 1 + place]])[1], -1, 0
        )
        effects[..., place] = np.vecdot(now, before) / np.maximum(np.vecdot(before, before), 1e-300)
    return effects
