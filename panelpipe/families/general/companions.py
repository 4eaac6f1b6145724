"""Hausman's test and Pesaran's CD, from the static regression on all the periods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from panelpipe.engine.passes.factors import factor_of, stacked
from panelpipe.engine.passes.lockstep import Merging, Passes
from panelpipe.engine.passes.products import stack
from panelpipe.engine.passes.requests import serve
from panelpipe.engine.passes.series import by_unit
from panelpipe.errors import InputError
from panelpipe.families import pesaran
from panelpipe.inference.hypotheses import RANDOM_EFFECTS, Hypothesis
from panelpipe.inference.least_squares import independent, regress
from panelpipe.inference.outcomes import Outcome
from panelpipe.inference.score import Scores
from panelpipe.models.cells import Cells
from panelpipe.models.general.equation import Equation
from panelpipe.models.general.instruments import Instruments
from panelpipe.models.general.setup import GeneralSetup, engine_for
from panelpipe.models.sandwich import inner
from panelpipe.panel.arrays import Array

HAUSMAN = Hypothesis.of(RANDOM_EFFECTS)


def outcomes(setup: GeneralSetup, methods: Sequence[str]) -> list[Outcome]:
    model = setup.model
    plain, within = (
        Equation(model.absorbing(a), (), {}) for a in (model.absorbed, replace(model.absorbed, units=True))
    )
    passes = [_hausman(within) if method == "hausman" else _cd(plain) for method in methods]
    return setup.run([within], passes, "Companion tests") if methods else []


def _cd(equation: Equation) -> Passes[Outcome]:
    fit = yield from Instruments.least_squares(equation)
    residual = by_unit(with_gaps, fit.sample.projection.columns.cells, fit.residual)
    engine = engine_for([equation])
    (outcome,) = serve(engine, [pesaran.cd(engine, residual)], 0, "Correlations")
    if not equation.model.absorbed.periods:
        return outcome
    return replace(outcome, details={**outcome.details, "cd": outcome.statistic}).failing(pesaran.PERIOD_EFFECTS)


def with_gaps(cells: Cells, residual: Array) -> Array:
    return np.where(cells.used, residual, np.nan)[..., 0, :, :]


def _hausman(equation: Equation) -> Passes[Outcome]:
    """The within slopes less the between slopes, with a variance that is clustered by unit.

    That is the Wald test of Mundlak's regression (Arellano, "On the testing of correlated effects with panel data").
    """
    try:
        fit = yield from Instruments.least_squares(equation)
    except InputError as error:
        return Outcome.impossible(HAUSMAN, "hausman", "Hausman", f"With unit effects: {error}")
    projection, places = fit.sample.projection, list(fit.sample.regressors.values())
    means = by_unit(
        partial(_unit_means, projection.period_effects), projection.columns.cells, projection.columns.values
    )
    (factor,) = yield [by_unit(_between_factor, means)]
    rows, n_columns = factor.value, projection.rows.shape[-1]
    order = [n_columns, *range(1, n_columns)]  # the constant, and then the regressors
    kept = [order[place] for place in independent(rows[..., order], np.linalg.norm(rows[..., order], axis=-2))]
    if not (compared := [place for place in places if place in kept]) or projection.n_units.min() <= len(kept):
        reason = "Hausman's test needs a regressor that varies both between units and over time."
        return Outcome.impossible(HAUSMAN, "hausman", "Hausman", reason)

    between = regress(rows[..., kept], rows[..., :1])[0].mT
    own, other = ([columns.index(place) for place in compared] for columns in (places, kept))
    breads = (
        np.linalg.inv(np.linalg.qr(design, mode="r")) for design in (projection.rows[..., places], rows[..., kept])
    )
    within_bread, between_bread = (inverse @ inverse.mT for inverse in breads)
    kernel = partial(_influences, within_bread[..., own, :], between_bread[..., other, :], kept, between)
    (variance,) = yield [by_unit(kernel, fit.residual, fit.projected(fit.regressors), means)]
    difference = fit.slopes[..., 0, own] - between[..., 0, other]
    test = Scores((RANDOM_EFFECTS,) * len(compared), difference, 0 * variance, variance).test(HAUSMAN.tested, ())
    return Outcome.of(HAUSMAN, "hausman", "Hausman", test, len(compared))


def _unit_means(period_effects: Array, cells: Cells, values: Array) -> Array:
    """(..., column + constant, unit), each unit weighted by the root of its number of cells."""
    values = stack([values - cells.spread(period_effects), np.ones((1, *values.shape[-2:]))])
    sums = cells.kept(values).sum(axis=-2)
    return np.asarray(sums / np.sqrt(np.maximum(sums[..., -1:, :], 1)))


def _between_factor(means: Array) -> Merging:
    return Merging(factor_of(means), stacked)


def _influences(
    within: Array, between: Array, kept: list[int], slopes: Array, residual: Array, regressors: Array, means: Array
) -> Array:
    own = means[..., kept, :]
    influences = within @ inner(residual, regressors) - between @ (own * (means[..., :1, :] - slopes @ own))
    return np.asarray(influences @ influences.mT)
