"""Direct, indirect and total impacts (LeSage and Pace), with standard errors by the delta method.

A lasting change of one in a regressor moves y by R (βI + θW), where θ is the slope of its spatial lag. At once,
R = (I - λW)⁻¹. In the long run R = ((1 - γ)I - λW - ρW₂)⁻¹, and the slopes of the regressor's lags in time count too.
The direct impact is that matrix's mean diagonal entry, and the total impact its mean row sum.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from panelpipe.engine.passes.series import Earlier, Lag, Series
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import structure
from panelpipe.engine.traces.sums import weighted_sum
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.outcomes import Estimate
from panelpipe.models.specification import Regressors, Specification
from panelpipe.models.stability import transition_radius
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import SPATIAL, Call, Expression, current, is_spatial, names

EFFECTS = (TIME_LAG, SPATIAL_LAG, SPACETIME_LAG)
KINDS = ("direct", "indirect", "total")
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


@dataclass(frozen=True)
class _Role:
    """How one regressor derives from the term whose impact it is part of."""

    term: Expression
    label: str
    spatial: bool
    past: bool


def impacts(model: Specification, estimate: Estimate, regressors: Regressors) -> tuple[list[Impact], list[str]]:
    """And sentences on those that are withheld. `regressors` has the series behind the estimate's slopes."""
    roles = {place: _role(regressors[name]) for place, name in enumerate(estimate.names) if name in regressors}
    roles = {place: role for place, role in roles.items() if set(names(role.term)) - model.period_columns}
    terms, refused = _separable(roles)
    notes = [
        f"There are no impacts for {', '.join(refused)}: an interaction, or a column that is in several terms, has an "
        "impact that differs from cell to cell."
    ] * bool(refused)
    if not terms or np.isnan(estimate.values).any():
        return [], notes
    n_known = len(estimate.values)
    covariance = np.zeros((n_known, n_known))
    covariance[: len(estimate.covariance), : len(estimate.covariance)] = estimate.covariance
    picks = (
        np.array(
            [
                [place >= len(estimate.names) - 5 and name == e for place, name in enumerate(estimate.names)]
                for e in EFFECTS
            ]
        )
        * 1.0
    )
    dynamic = picks[[0, 2]].any() or any(role.past for role in roles.values())
    rows, inverses = [], Inverses.of(model.engine)
    for horizon in ("short", "long")[: 1 + dynamic]:
        active = picks * (np.array([[0], [1], [0]]) if horizon == "short" else 1)
        reason = _obstacle(model, inverses, estimate, active, horizon)
        means = np.full((2, 2, 4), np.nan) if reason else _mean_responses(model, inverses, active @ estimate.values)
        notes += [reason] if reason else _caveat(model, estimate, covariance, active) * (horizon == "long")
        for term, label in terms.items():
            slopes = np.zeros((2, n_known))
            for place, role in roles.items():
                slopes[int(role.spatial), place] = role.term == term and (horizon == "long" or not role.past)
            # Each is a gradient in the parameters, for the direct and then the total impact.
            direct, total = (
                means[..., 0] @ slopes + np.einsum("s,kse->ke", slopes @ estimate.values, means[..., 1:]) @ active
            )
            values = means[..., 0] @ slopes @ estimate.values
            for kind, value, gradient in zip(
                KINDS, (values[0], values[1] - values[0], values[1]), (direct, total - direct, total), strict=True
            ):
                used = gradient != 0
                variance = gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used]
                rows.append(Impact(label, horizon, kind, float(value), float(np.sqrt(np.maximum(variance, 0.0)))))
    return rows, list(dict.fromkeys(notes))


def _role(series: Series) -> _Role:
    spatial, past = isinstance(series, Lag), isinstance(series, Earlier)
    column = series.inner if isinstance(series, Lag | Earlier) else series
    assert isinstance(column, Column)
    term, label = column.expression, column.name
    if isinstance(term, Call) and term.function == SPATIAL and not spatial:
        term, spatial = term.arguments[0], True
    while wrapped := re.fullmatch(r"(?:W|lag)\((.*?)(?:, \d+)?\)", label):
        if ":" in label or wrapped[1].count("(") != wrapped[1].count(")"):
            break
        label = wrapped[1]
    return _Role(current(term), label, spatial, past or current(term) != term)


def _separable(roles: Mapping[int, _Role]) -> tuple[dict[Expression, str], list[str]]:
    """The terms that can change while the others stay put, with their labels; and the labels of the rest."""
    labels = {role.term: role.label for role in reversed([*roles.values()])}

    def source(term: Expression) -> Expression:
        """The dummies of one factor are each a change from its first level, so they count as one."""
        return term.arguments[0] if isinstance(term, Call) and term.function == "equal" else term

    uses = Counter(name for one in set(map(source, labels)) for name in names(one))
    terms, refused = {}, []
    for term in dict.fromkeys(role.term for role in roles.values()):
        product = isinstance(term, Call) and term.function == "multiply" and ":" in labels[term]
        if product or is_spatial(term) or all(uses[name] > 1 for name in names(term)):
            refused.append(labels[term])
        else:
            terms[term] = labels[term]
    return terms, refused


def _obstacle(model: Specification, inverses: Inverses, estimate: Estimate, picks: Array, horizon: str) -> str | None:
    time, lag, spacetime = (picks @ estimate.values).tolist()
    matrices = model.matrix(SPATIAL_LAG), model.matrix(SPACETIME_LAG)
    if horizon == "long" and picks[0].any() and np.isnan(estimate.standard_errors[picks[0].argmax()]):
        return UNIT_ROOT
    if not (lag or spacetime):
        return UNSTABLE if abs(time) >= 1 else None
    radius = max(max(kind.highest, -kind.lowest) for kind in (structure(model.engine, matrix) for matrix in matrices))
    if abs(time) + radius * (abs(lag) + abs(spacetime)) < 1:
        return None
    if not (spectrum := inverses.spectrum(matrices[0])).lower < lag < spectrum.upper:
        return SINGULAR
    operators = map(inverses.operator, matrices)
    return (
        UNSTABLE
        if model.engine.run(transition_radius, *operators, time, lag, spacetime, label="Stability") >= 1
        else None
    )


def _caveat(model: Specification, estimate: Estimate, covariance: Array, picks: Array) -> list[str]:
    persistence = np.array([model.scale(effect) for effect in EFFECTS]) @ picks
    error = np.sqrt(max(persistence @ np.nan_to_num(covariance) @ persistence, 0.0))
    return [NEARLY_UNSTABLE] * bool(persistence @ estimate.values + 2 * error >= 1)


def _mean_responses(model: Specification, inverses: Inverses, effects: Array) -> Array:
    """(diagonal or row sum, R or RW, value or derivative in γ, λ and ρ), as means over the units."""
    time, lag, spacetime = effects.tolist()
    weights, carried = model.matrix(SPATIAL_LAG), model.matrix(SPACETIME_LAG)
    if not (lag or spacetime):  # R is a multiple of the identity, and no derivative in a spatial effect is read
        sums = np.array([[1, 0], [1, model.sums(SPATIAL_LAG).first_total / weights.n_units]])
        return np.asarray(sums[..., None] * [1 / (1 - time), 1 / (1 - time) ** 2, 0, 0])
    separate = carried is not weights and bool(spacetime)
    combined = weighted_sum(weights, carried, (lag, spacetime)) if separate else weights
    kernel = partial(_responses, (1 if separate else lag + spacetime) / (1 - time), 1 - time)
    matrices = [combined, weights, carried if separate else weights]
    totals = model.engine.graph.task(_row_sums, kernel, [inverses.operator(matrix) for matrix in matrices])
    traces, totals = model.engine.compute(inverses.probe(matrices, kernel, cost=4)[0], totals, label="Impacts")
    return np.asarray(np.reshape([traces.value, totals], (2, 2, 4)) / weights.n_units)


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


def _row_sums(kernel: Callable[..., Callable[[Array], tuple[Array, None]]], operators: list[Operator]) -> Array:
    return np.asarray(kernel(operators)(np.ones((operators[0].n_units, 1)))[0][:, 0])
