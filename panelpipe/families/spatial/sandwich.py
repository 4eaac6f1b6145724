"""Spatial tests after least squares that allow any variance in each unit, and any correlation within a unit.

docs/methods/static.md derives the formulas.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np

from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import Lag, Reach, Series
from panelpipe.engine.traces.sums import pair_sums, reciprocal
from panelpipe.families.residuals import Demeaning, unit_products
from panelpipe.families.spatial.likelihood import SPATIAL
from panelpipe.families.spatial.ordinary import Ordinary
from panelpipe.inference.least_squares import regress
from panelpipe.inference.score import Scores
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks

_LINK_VALUES = 2**18


def sandwich_scores(fit: Ordinary) -> Scores:
    engine, projection, matrices = fit.model.engine, fit.projection, fit.sample.matrices
    outcome = fit.model.design.response
    series: list[Series] = [outcome, Lag(matrices[0], outcome), Lag(matrices[1], fit.residual)]
    found = moments(engine, [*fit.regressors, *series])
    projected = projection.project(found)
    rows = regress(projected.rows(fit.regressors), projected.rows(series))[1]
    variance = (rows[..., :1].mT @ rows[..., :1]) / fit.residual_df
    products = rows.mT @ rows / variance

    own_sums = [pair_sums(engine, matrix, matrix) for matrix in matrices]
    centres = projection.copies * np.array([sums.trace(projection.period_effects) for sums in own_sums])
    residuals = fit.residuals(series, found)
    pairs = list(dict.fromkeys(itertools.combinations_with_replacement(matrices, 2)))
    reaches = [Reach(reciprocal(*pair), residuals.series[0]) for pair in pairs]
    kernel = partial(_block_sums, residuals.demeaning, centres / projection.size)
    total = engine.graph.total(engine.by_unit([*residuals.series, *reaches], kernel))
    outer_products, link_sums = engine.compute(total, label="Residual sums")[0]

    mutual, curvature = np.zeros_like(outer_products), np.zeros_like(outer_products)
    for first, second in itertools.combinations_with_replacement(range(2), 2):
        squared, at_source, at_target = link_sums[pairs.index((matrices[first], matrices[second]))]
        mutual[..., first, second] = mutual[..., second, first] = squared
        curvature[..., first, second], curvature[..., second, first] = at_source, at_target
    jacobian = products[..., 1:, 1:] + curvature / variance - 2 * np.outer(centres, centres) / projection.size
    if projection.period_effects:  # tr(J A B) = tr(A B) - 1'AB1/n
        margins = [[pair_sums(engine, first, second).columns_by_rows for second in matrices] for first in matrices]
        jacobian -= projection.copies * np.array(margins) / engine.panel.n_units
    return Scores(SPATIAL, products[..., 0, 1:] - centres, jacobian, (outer_products + mutual) / variance**2)


def _block_sums(demeaning: Demeaning, shares: Array, series: list[Any]) -> tuple[Array, tuple[Any, ...]]:
    residual, *directions = demeaning(series[:3])
    return unit_products(residual, directions, shares)[1], tuple(_link_sums(demeaning, reach) for reach in series[3:])


def _link_sums(demeaning: Demeaning, reach: Neighbourhood) -> tuple[Array, Array, Array]:
    """Σ C_ij (v_i'v_j)², Σ C_ij v_i'v_i and Σ C_ij v_j'v_j, over the links C_ij = A_ij B_ji that are returned."""
    by_unit = np.ascontiguousarray(demeaning([reach.values])[0].mT)
    links = reach.links.tocoo()
    squares = np.einsum("...it,...it->...i", by_unit, by_unit)
    squared = np.zeros(by_unit.shape[:-2])
    for some in blocks(links.nnz, max(_LINK_VALUES // by_unit.shape[-1], 1)):
        ends = (np.take(by_unit, end[some], axis=-2) for end in (links.row, links.col))
        squared += (links.data[some] * np.einsum("...et,...et->...e", *ends) ** 2).sum(axis=-1)
    at_source, at_target = (
        (links.data * np.take(squares, end, axis=-1)).sum(axis=-1) for end in (links.row, links.col)
    )
    return squared, at_source, at_target
