"""The residual v and the instruments h, as recipes for a pass.

Both are linear in a vector a(θ) of weights on a few basic residuals: a = (1, -λ, -γ, -ρ) ⊗ (1, κ̃ - κ). So each moment
v'h is a quadratic form in a. A tilde marks what is held at the last estimate, which leaves every moment valid: γ̃ in the
running sum D, κ̃ in the regressors, and the fit f.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes
from panelpipe.engine.passes.series import Lag, Series, by_unit
from panelpipe.inference.hypotheses import SERIAL_ERROR, SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.least_squares import regress
from panelpipe.models.cells import Cells
from panelpipe.models.general.equation import Equation
from panelpipe.models.general.sample import CellSample, outcome_places
from panelpipe.panel.arrays import Array


@dataclass(frozen=True)
class Instruments:
    """The arrays are (..., basic residual, column) combinations of the sample's columns, unless they say otherwise."""

    sample: CellSample
    held: Array
    """θ̃, as (..., effect)."""
    residuals: Array
    outcomes: Array
    """The same before the regressors are taken off: those of e."""
    regressors: Array
    """(..., regressor, column): B̃X."""
    slopes: Array
    """(..., basic residual, regressor): what was taken off."""
    fit: Array
    """(..., 1, column): f."""
    spillovers: Array
    """(..., basic residual, 2): how W D f and W₂ S D f enter."""

    @classmethod
    def at(cls, sample: CellSample, held: Array) -> Self:
        equation, rows = sample.equation, sample.projection.rows
        n_plain, n_own, identity = len(equation.plain), 1 + len(equation.lags), np.eye(rows.shape[-1])
        filtered = np.broadcast_to(identity[:n_plain], (*held.shape[:-1], n_plain, len(identity)))
        if equation.filtered:
            filtered = filtered - held[..., -1, None, None] * identity[n_plain:]
        regressors = filtered[..., list(sample.regressors.values()), :]

        def residualised(combinations: Array) -> tuple[Array, Array]:
            slopes = regress(rows @ regressors.mT, rows @ combinations.mT)[0].mT
            return combinations - slopes @ regressors, slopes

        outcomes = filtered[..., :n_own, :]
        residuals, slopes = residualised(outcomes)
        fit = lag_weights(held, n_own - 1)[..., None, :] @ slopes @ regressors
        if equation.filtered:
            lagged, more = residualised(residuals[..., :n_plain] @ identity[n_plain:])
            residuals, slopes = (np.concatenate(pair, axis=-2) for pair in ((residuals, lagged), (slopes, more)))
            outcomes = np.concatenate([outcomes, outcomes[..., :n_plain] @ identity[n_plain:]], axis=-2)
        spillovers = np.zeros((residuals.shape[-2], 2))
        spillovers[1:n_own] = [
            -np.array([lag == SPATIAL_LAG, lag == SPACETIME_LAG], float) for lag in equation.lags
        ] or 0
        return cls(sample, held, residuals, outcomes, regressors, slopes, fit, spillovers)

    @classmethod
    def least_squares(cls, equation: Equation) -> Passes[Self]:
        """For an equation that estimates no effect but slopes."""
        sample = yield from CellSample.read(equation, ())
        return cls.at(sample, np.zeros((*sample.projection.rows.shape[:-2], 0)))

    def weights(self, effects: Array) -> Array:
        """a(θ)"""
        weights = lag_weights(effects, len(self.sample.equation.lags))
        if not self.sample.equation.filtered:
            return weights
        return np.concatenate([weights, weights * (self.held[..., -1:] - effects[..., -1:])], axis=-1)

    def combined(self, effects: Array) -> Self:
        """With one basic residual, the one at these effects."""
        weights = self.weights(effects)[..., None, :]
        parts = ("residuals", "outcomes", "slopes", "spillovers")
        return replace(self, **{name: weights @ getattr(self, name) for name in parts})

    @cached_property
    def persistence(self) -> Array:
        """γ̃, shaped to multiply one period of a stack. Beyond one, a long running sum would overflow."""
        searched = self.sample.equation.searched
        held = self.held[..., searched.index(TIME_LAG)] if TIME_LAG in searched else np.zeros(())
        return np.asarray(np.clip(held, -1, 1)[..., None, None])

    @cached_property
    def residual(self) -> Series:
        return self.projected(self.residuals)

    def projected(self, combinations: Array) -> Series:
        """Combinations of the regressors alone leave the outcome's lags out of the recipe."""
        equation = self.sample.equation
        own = outcome_places(equation)
        unused = own if equation.regressors and not combinations[..., own].any() else ()
        return self.sample.projection.projected(
            combinations, [p for p in range(combinations.shape[-1]) if p not in unused]
        )

    def of(self, effect: str) -> Series:
        """A stack with one series for each basic residual; or for plain instruments, one for each moment."""
        sample, cells = self.sample, self.sample.projection.columns.cells
        if effect in sample.plain:
            values = sample.plain[effect].values
            return by_unit(partial(_filtered, self.held[..., -1]), values) if sample.equation.filtered else values
        if effect == SERIAL_ERROR:
            return by_unit(partial(_own_past, np.zeros((1, 1))), cells, self.residual, self.residual)
        if effect == TIME_LAG:
            started = [sample.changes.started] if sample.changes else []
            return by_unit(partial(_own_past, self.persistence), cells, self.residual, self._isolated, *started)
        lagged = self._off_diagonal(effect, self.residual if effect == SPATIAL_ERROR else self._isolated)
        return by_unit(delayed, lagged) if effect == SPACETIME_LAG else lagged

    @cached_property
    def _isolated(self) -> Series:
        """z: the outcome that each unit would have had without its neighbours' errors."""
        sample, equation, changes = self.sample, self.sample.equation, self.sample.changes
        if changes is None or equation.model.panel.has_gaps:
            shocks = self.projected(self.outcomes)
        if changes is not None:
            since = changes.combined(self.outcomes[..., outcome_places(equation)])
            shocks = by_unit(np.where, changes.started, since, shocks) if equation.model.panel.has_gaps else since
        spilling = [effect for effect in (SPATIAL_LAG, SPACETIME_LAG) if effect in equation.lags and sample.regressors]
        fit = by_unit(partial(running_sum, self.persistence), self.projected(self.fit))
        weights = self.spillovers[..., [(SPATIAL_LAG, SPACETIME_LAG).index(effect) for effect in spilling]]
        lags: list[Series] = [Lag(equation.model.matrix(effect), fit) for effect in spilling]
        lags = [by_unit(delayed, lag) if e == SPACETIME_LAG else lag for e, lag in zip(spilling, lags, strict=True)]
        return by_unit(partial(_isolated, self.persistence, weights), shocks, *lags)

    def _off_diagonal(self, effect: str, series: Series) -> Series:
        """A spatial lag, less the diagonal that projecting each period puts on the weights."""
        model = self.sample.equation.model
        lag = Lag(model.matrix(effect), series)
        if (margins := self.sample.margins.get(lag.matrix)) is None:
            return lag
        own = series if self.sample.projection.columns.n_loadings else self.residual  # z holds the intercept
        return by_unit(_less_product, lag, margins.diagonal, own)


def lag_weights(effects: Array, n_lags: int) -> Array:
    return np.concatenate([np.ones((*effects.shape[:-1], 1)), -effects[..., :n_lags]], axis=-1)


def running_sum(persistence: Array, values: Array) -> Array:
    """D = (I - γS)⁻¹ applied to a stack."""
    if not persistence.any():
        return values
    sums = np.empty(np.broadcast_shapes(values.shape, (*persistence.shape, 1)))
    sums[..., 0, :] = values[..., 0, :]
    for period in range(1, values.shape[-2]):
        now = np.multiply(persistence, sums[..., period - 1, :], out=sums[..., period, :])
        now += values[..., period, :]
    return sums


def delayed(values: Array) -> Array:
    """S applied to a stack."""
    earlier = np.empty(values.shape)
    earlier[..., 0, :], earlier[..., 1:, :] = 0.0, values[..., :-1, :]
    return earlier


def _filtered(coefficient: Array, values: Array) -> Array:
    plain, lagged = np.split(values, 2, axis=-3)
    return np.asarray(plain - coefficient[..., None, None, None] * lagged)


def _isolated(persistence: Array, weights: Array, shocks: Array, *spillovers: Array) -> Array:
    for place, spillover in enumerate(spillovers):
        shocks = _less_product(shocks, -weights[..., place, None, None], spillover)
    return running_sum(persistence, shocks)


def _own_past(persistence: Array, cells: Cells, residual: Array, source: Array, started: Array | None = None) -> Array:
    """S source - w∘v. The source holds a unit's errors as D ε if it has its initial value, and otherwise as D P ε."""
    basis = cells.basis
    means = -basis * np.flip(delayed(running_sum(persistence, np.flip(basis, -2))), -2)
    if started is None or not cells.complete:
        late = basis * cells.within(delayed(running_sum(persistence, basis)))
        means = means - (late if started is None else late * ~started)
    weights, valid = cells.unbiasing(means.sum(axis=-3, keepdims=True))
    instrument = np.empty(np.broadcast_shapes(weights.shape, residual.shape, source.shape))
    np.multiply(-weights, residual, out=instrument)
    instrument[..., 1:, :] += source[..., :-1, :]
    return instrument if valid.all() else instrument * valid


def _less_product(first: Array, second: Array, third: Array) -> Array:
    product = second * third
    return np.asarray(np.subtract(first, product, out=product if product.shape == first.shape else None))
