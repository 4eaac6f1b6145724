"""The traces in (2.12), which centre the scores. They depend on the effects and the weights, never on the data.

They are the gradient of one function, with τ(m) = tr(J S^m):

    Σ_{m=1..T-1} τ(m) tr(𝓑^m) / m - (T - 1) log|B1| - (T - 1) log|B3|

So the M-estimator is a stationary point of the quasi likelihood (2.4) with that sum taken off, and the right root is a
peak of it. Period effects take a share of every trace, which `period_share` has.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.probes import N_ERRORS, Probed
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.short.effects import DELAYS, ERROR, LAG, SPACETIME
from panelpipe.families.short.nulls import LinearNull
from panelpipe.families.short.sample import Sample
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix

_STENCIL_STEP = 0.05


@dataclass(frozen=True)
class Expansion:
    """A function's value, gradient and Hessian in the four effects."""

    value: Array
    gradient: Array
    hessian: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)


@dataclass(frozen=True)
class Rule:
    """tr f(W1, W2) as a weighted sum of f over pairs of nodes.

    It is exact for one matrix whose spectrum is used. Otherwise a stencil about zero supplies the traces of the
    products of two matrices, which are all that the first two derivatives need where both coefficients are zero.
    """

    nodes: Array
    """(2, node)"""
    weights: Probed
    bounds: tuple[float, float]
    """Of the first matrix's coefficient."""

    @classmethod
    def of(cls, inverses: Inverses, pair: tuple[Matrix, Matrix], expanded: Matrix | None) -> Self:
        engine, covered = inverses.engine, np.array([matrix is expanded for matrix in pair])
        nodes, weights, bounds = np.zeros((2, 1)), Probed(np.full(1, float(pair[0].n_units))), (-np.inf, np.inf)
        if expanded is not None:
            spectrum = inverses.spectrum(expanded)
            nodes, weights = np.outer(covered, spectrum.nodes), spectrum.weights
            bounds = (spectrum.lower, spectrum.upper) if covered[0] else bounds
        if covered.all():
            return cls(nodes, weights, bounds)
        sums = [[pair_sums(engine, first, second) for second in pair] for first in pair]
        steps = np.array([_STENCIL_STEP * np.sqrt(sums[k][k].cross_product / pair[0].n_units) or 1.0 for k in (0, 1)])
        missing = np.array([[s.product for s in row] for row in sums]) * ~np.outer(covered, covered)
        (first, mixed), (_, second) = missing / np.outer(steps, steps)
        level, slope, curve = np.array([[0, 1, 0], [-0.5, 0, 0.5], [0.5, -1, 0.5]])
        added = (
            first * np.outer(curve, level) + mixed * np.outer(slope, slope) + second * np.outer(level, curve)
        ).ravel()
        stencil = (np.indices((3, 3)).reshape(2, -1) - 1) * steps[:, None]
        errors = None if weights.errors is None else np.pad(weights.errors, ((0, 0), (0, len(added))))
        return cls(np.hstack([nodes, stencil]), Probed(np.concatenate([weights.value, added]), errors), bounds)

    def by_delay(self, lags: Array, count: int) -> Array:
        """(replication, effect, delay): the trace of the M_rj that the three lags have at each delay."""
        inverse, transition, sides = self._at(lags)
        powers = transition[:, None] ** np.arange(count)[:, None] * inverse[:, None]
        traces = np.zeros((len(lags), 4, count))
        for effect, delay in enumerate(DELAYS[:ERROR]):
            traces[:, effect, delay:] = (powers[:, : count - delay] @ (sides[effect] * self.weights.value)).real
        return traces

    def _at(self, lags: Array) -> tuple[Array, Array, Array]:
        """B1⁻¹, 𝓑 and the three L_r, at the nodes."""
        first, second = self.nodes
        inverse = 1 / (1 - lags[:, LAG, None] * first)
        transition = (lags[:, :1] + lags[:, SPACETIME, None] * second) * inverse
        return inverse, transition, np.stack([np.ones_like(first), first, second])

    def expand(self, lags: Array, time_traces: Array, weights: Array) -> Expansion:
        """In (ρ, λ1, λ2). The weights may have a first axis of draws, which the result then has too."""
        inverse, transition, sides = self._at(lags)
        traces, counts = np.pad(time_traces, (0, 2)), np.arange(1, len(time_traces) + 1)

        def series(coefficients: Array) -> Array:
            return np.asarray(polyval(transition, np.trim_zeros(coefficients, "b") if coefficients.any() else [0.0]))

        def total(values: Array, side: Array | float = 1.0) -> Array:
            return np.asarray(np.einsum("rk,...k->...r", values, weights * side).real)

        value = total(transition * series(traces[counts] / counts) + traces[0] * np.log(inverse))
        slopes = [inverse * series(traces[delay:]) for delay in (0, 1)]
        curves = [inverse**2 * series(counts * traces[delay:][: len(counts)]) for delay in (0, 1, 2)]
        gradient, hessian = np.zeros((*value.shape, 4)), np.zeros((*value.shape, 4, 4))
        for r in range(ERROR):
            gradient[..., r] = total(slopes[DELAYS[r]], sides[r])
            for q in range(r + 1):
                hessian[..., r, q] = hessian[..., q, r] = total(curves[DELAYS[r] + DELAYS[q]], sides[r] * sides[q])
        return Expansion(value, gradient, hessian)


@dataclass(frozen=True)
class Correction:
    """What the nodes miss, as a quadratic about the effects at which it was measured."""

    centre: Array
    gradient: Array
    hessian: Array
    gradient_errors: Array
    hessian_errors: Array
    """Of the probes, with draws along a new first axis. They replace those of the nodes."""

    @classmethod
    def none(cls, count: int) -> Self:
        vector, matrix = (count, 4), (count, 4, 4)
        return cls(*map(np.zeros, (vector, vector, matrix, (N_ERRORS, *vector), (N_ERRORS, *matrix))))

    def at(self, effects: Array, chosen: Array | slice) -> Expansion:
        gap, gradient, hessian = effects - self.centre[chosen], self.gradient[chosen], self.hessian[chosen]
        change = ((hessian + hessian.mT) @ gap[..., None])[..., 0] / 2  # only a symmetric slope has a height to climb
        return Expansion(((gradient + change / 2) * gap).sum(axis=-1), gradient + change, hessian)


class Addition(Protocol):
    def at(self, effects: Array, chosen: Array | slice) -> Expansion: ...


@dataclass(frozen=True)
class Adjustment:
    time_traces: Array
    lags: Rule
    error: Rule
    correction: Correction | None = None
    """For W1 and W2 that differ."""
    share: Addition | None = None
    """What period effects add, which is negative."""

    @classmethod
    def of(cls, sample: Sample, inverses: Inverses, null: LinearNull) -> Self:
        matrices = sample.matrices
        expanded = next((matrices[effect] for effect in (LAG, SPACETIME) if null.moving[effect]), None)
        lags = Rule.of(inverses, (matrices[LAG], matrices[SPACETIME]), expanded)
        error = Rule.of(inverses, (matrices[ERROR],) * 2, matrices[ERROR] if null.moving[ERROR] else None)
        return cls(sample.periods.traces, lags, error)

    def conditional(self) -> Self:
        """The log-determinants alone, which give the conditional quasi likelihood (2.4)."""
        return replace(self, time_traces=self.time_traces[:1], correction=None, share=None)

    def allows(self, effects: Array) -> Array:
        """Whether B1 and B3 are invertible all the way from zero."""
        lower, upper = np.transpose([self.lags.bounds, self.error.bounds])
        return np.asarray(((lower < effects[:, [LAG, ERROR]]) & (effects[:, [LAG, ERROR]] < upper)).all(axis=1))

    def at(self, effects: Array, chosen: Array | slice = slice(None)) -> Expansion:
        total = self.by_nodes(effects)
        for addition in filter(None, (self.correction, self.share)):
            total += addition.at(effects, chosen)
        return total

    def by_nodes(self, effects: Array) -> Expansion:
        return self._weighted(effects, self.lags.weights.value, self.error.weights.value)

    def errors(self, effects: Array) -> Expansion | None:
        """Draws of the error in `at`, along a new first axis. None when it is exact."""
        lags, error = (rule.weights.perturbed() - rule.weights.value for rule in (self.lags, self.error))
        probed = self.correction is not None and self.correction.gradient_errors.any()
        if not (lags.any() or error.any() or probed):
            return None
        if self.correction is None:
            return self._weighted(effects, lags, error)
        measured = Expansion(np.zeros(1), self.correction.gradient_errors, self.correction.hessian_errors)
        return self._weighted(effects, 0 * lags, error) + measured

    def _weighted(self, effects: Array, lag_weights: Array, error_weights: Array) -> Expansion:
        # The spatial error's term is that of a spatial lag without dynamics.
        swap = np.eye(4)[[0, ERROR, SPACETIME, LAG]]
        error = self.error.expand(effects @ swap * np.eye(4)[LAG], self.time_traces[:1], error_weights)
        lags = self.lags.expand(effects, self.time_traces, lag_weights)
        return lags + Expansion(error.value, error.gradient @ swap, swap @ error.hessian @ swap)
