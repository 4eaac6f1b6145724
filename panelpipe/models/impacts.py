"""Direct, indirect and total impacts (LeSage and Pace), with standard errors by the delta method.

A lasting change of one in a regressor moves y by R (βI + θW), where θ is the slope of its spatial lag. At once,
R = (I - λW)⁻¹. In the long run R = ((1 - γ)I - λW - ρW₂)⁻¹, and the slopes of the regressor's lags in time count too.
The direct impact is that matrix's mean diagonal entry, and the total impact its mean row sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Probed
from panelpipe.engine.traces.structure import structure
from panelpipe.engine.traces.sums import weighted_sum
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.outcomes import Estimate
from panelpipe.models.specification import Regressors, Specification
from panelpipe.models.stability import explosive, invertible
from panelpipe.models.terms import Part, separable_terms
from panelpipe.panel.arrays import Array

EFFECTS = (TIME_LAG, SPATIAL_LAG, SPACETIME_LAG)
SHORT, LONG = "short", "long"
KINDS = ("direct", "indirect", "total")
_CONTRASTS = np.array([[1, 0], [-1, 1], [0, 1]])
"""The kinds, from the mean diagonal entry and the mean row sum."""
INSEPARABLE = (
    "There are no impacts for {}: in an interaction, a column that is in several terms, or a function of a spatial "
    "lag, a change has no single impact."
)
SINGULAR = "There are no impacts: the spatial lag is beyond the range in which the model is stable."
UNSTABLE = "There are no long-run impacts: the model is not stable, so a shock never dies out."
UNIT_ROOT = "There are no long-run impacts: the time lag cannot be told from one, so a shock may never die out."
NEARLY_UNSTABLE = (
    "The model is within two standard errors of being unstable, so the long-run impacts could be far larger than their "
    "standard errors suggest."
)


class Impact(NamedTuple):
    term: str
    horizon: str
    kind: str
    estimate: float
    standard_error: float


def impacts(
    model: Specification, estimate: Estimate, regressors: Regressors, traces: str = "auto"
) -> tuple[list[Impact], list[str]]:
    """And sentences on those that are withheld, which are NaN.

    `regressors` has the series behind the estimate's slopes, none of which may have the name of an effect.
    """
    slopes = {name: regressors[name] for name in estimate.names if name in regressors}
    terms, refused = separable_terms(slopes, model.period_columns)
    notes = [INSEPARABLE.format(", ".join(refused))] * bool(refused)
    if not terms or np.isnan(estimate.values).any():
        return [], notes
    in_time = any(not (part.at_once and part.lastingly) for parts in terms.values() for part in parts)
    dynamic = in_time or TIME_LAG in estimate.names or SPACETIME_LAG in estimate.names
    rows, inverses = [], Inverses.of(model.engine, traces)
    for horizon in (SHORT, LONG)[: 1 + dynamic]:
        if reason := _obstacle(model, inverses, estimate, horizon):
            rows += [Impact(label, horizon, kind, np.nan, np.nan) for label in terms for kind in KINDS]
            notes.append(reason)
            continue
        multipliers = _Multipliers.of(model, inverses, estimate, horizon)
        rows += [impact for label, parts in terms.items() for impact in multipliers.impacts(label, parts)]
        notes += [NEARLY_UNSTABLE] * (horizon == LONG and _nearly_unstable(model, estimate))
    return rows, list(dict.fromkeys(notes))


@dataclass(frozen=True)
class _Multipliers:
    """What turns slopes into impacts at one horizon."""

    estimate: Estimate
    horizon: str
    means: Array
    """(kind, R or RW, value or derivative in γ, λ and ρ)"""
    errors: Array
    """(draw, kind, R or RW): how far other probes might have moved the values."""

    @classmethod
    def of(cls, model: Specification, inverses: Inverses, estimate: Estimate, horizon: str) -> Self:
        traces, totals = _sums(model, inverses, *(_picks(estimate, horizon) @ estimate.values).tolist())
        means = np.einsum("kd,dse->kse", _CONTRASTS, np.reshape([traces.value, totals], (2, 2, 4)))
        errors = _CONTRASTS[:, :1] * (traces.perturbed() - traces.value)[:, None, ::4]
        return cls(estimate, horizon, means / model.panel.n_units, errors / model.panel.n_units)

    def impacts(self, label: str, parts: Sequence[Part]) -> list[Impact]:
        estimate = self.estimate
        moved = [part for part in parts if (part.at_once if self.horizon == SHORT else part.lastingly)]
        sides = np.zeros((2, len(estimate.names)))
        for part in moved:
            sides[int(part.spatial), estimate.names.index(part.name)] = 1
        slopes = sides @ estimate.values  # β and θ
        values = self.means[..., 0] @ slopes
        gradients = self.means[..., 0] @ sides + slopes @ self.means[..., 1:] @ _picks(estimate, self.horizon)
        probing = ((self.errors @ slopes) ** 2).mean(axis=0)
        errors = np.sqrt([_variance(estimate, gradient) for gradient in gradients] + probing)
        return [Impact(label, self.horizon, *row) for row in zip(KINDS, values.tolist(), errors.tolist(), strict=True)]


def _picks(estimate: Estimate, horizon: str) -> Array:
    """Takes γ, λ and ρ from the parameters. Only λ acts at once."""
    acting = EFFECTS if horizon == LONG else (SPATIAL_LAG,)
    return np.array([[name == effect and effect in acting for name in estimate.names] for effect in EFFECTS], float)


def _variance(estimate: Estimate, gradient: Array) -> float:
    """A parameter whose variance is unknown matters only where the gradient has it."""
    used = np.flatnonzero(gradient)
    variance = gradient[used] @ estimate.whole_covariance[np.ix_(used, used)] @ gradient[used]
    return float(variance) if variance >= 0 else np.nan


def _obstacle(model: Specification, inverses: Inverses, estimate: Estimate, horizon: str) -> str | None:
    effects = _picks(estimate, horizon) @ estimate.values
    time, lag, spacetime = np.abs(effects).tolist()
    matrices = model.matrix(SPATIAL_LAG), model.matrix(SPACETIME_LAG)
    if lag and not invertible(inverses, matrices[0], float(effects[1])):
        return SINGULAR
    if horizon == SHORT:
        return None
    if TIME_LAG in estimate.names and np.isnan(estimate.standard_errors[estimate.names.index(TIME_LAG)]):
        return UNIT_ROOT
    if not (time or spacetime):
        return None
    return UNSTABLE if explosive(inverses, *matrices, effects[None])[0] else None


def _nearly_unstable(model: Specification, estimate: Estimate) -> bool:
    """Judged where the weights' eigenvalue is at its largest, and where it is zero."""
    picks = _picks(estimate, LONG)
    largest = [
        structure(model.engine, model.matrix(effect)).highest if effect in estimate.names else 0.0
        for effect in (SPATIAL_LAG, SPACETIME_LAG)
    ]
    persistences = np.array([[1, *largest], [1, 0, 0]]) @ picks
    return any(one @ estimate.values + 2 * np.sqrt(_variance(estimate, one)) >= 1 for one in persistences)


def _sums(model: Specification, inverses: Inverses, time: float, lag: float, spacetime: float) -> tuple[Probed, Array]:
    """The traces, and the sums of all entries, of the matrices of `_responses`."""
    weights, carried = model.matrix(SPATIAL_LAG), model.matrix(SPACETIME_LAG)
    if not (lag or spacetime):  # R is a multiple of the identity, and no derivative in a spatial effect is read
        own = np.array([1 / (1 - time), 1 / (1 - time) ** 2, 0, 0])
        link_total = model.sums(SPATIAL_LAG).first_total
        return Probed(np.kron([weights.n_units, 0], own)), np.kron([weights.n_units, link_total], own)
    if carried is weights or not spacetime:
        matrices, coefficient = [weights] * 3, lag + spacetime
    else:
        matrices, coefficient = [weighted_sum(weights, carried, (lag, spacetime)), weights, carried], 1.0
    kernel = partial(_responses, coefficient / (1 - time), 1 - time)
    totals = model.engine.graph.task(_entry_sums, kernel, [inverses.operator(matrix) for matrix in matrices])
    traces, totals = model.engine.compute(inverses.probe(matrices, kernel, cost=4)[0], totals, label="Impacts")
    return traces, totals


def _responses(coefficient: float, divisor: float, operators: list[Operator]) -> Callable[[Array], tuple[Array, None]]:
    """z'Az for A = R, RR, RWR and RW₂R, and for each of those times W."""
    combined, weights, carried = operators
    inverse = combined.inverse(coefficient)

    def apply(vectors: Array) -> tuple[Array, None]:
        left = inverse.mT @ vectors / divisor
        sides = vectors, left, weights.mT @ left, carried.mT @ left
        images = (inverse @ source / divisor for source in (vectors, weights @ vectors))
        return np.array([np.einsum("ij,ij->j", side, image) for image in images for side in sides]), None

    return apply


def _entry_sums(kernel: Callable[..., Callable[[Array], tuple[Array, None]]], operators: list[Operator]) -> Array:
    return np.asarray(kernel(operators)(np.ones((operators[0].n_units, 1)))[0][:, 0])
