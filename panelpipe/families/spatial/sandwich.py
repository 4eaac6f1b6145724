"""Spatial tests after least squares that allow any variance in each unit, and any correlation within a unit.

docs/methods/static.md derives the formulas.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.requests import Request
from panelpipe.engine.passes.series import Lag, Reach
from panelpipe.engine.traces.sums import pair_sums, reciprocal
from panelpipe.inference.hypotheses import SPATIAL_LAG
from panelpipe.inference.score import Scores
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.projection import PanelProjection
from panelpipe.models.regression import LeastSquares
from panelpipe.models.sandwich import inner, unit_products
from panelpipe.panel.arrays import Array


def sandwich_scores(fit: LeastSquares, projection: PanelProjection) -> Request[Scores]:
    model, engine, matrices, residual = fit.model, fit.model.engine, fit.model.spatial_matrices, fit.residual
    series = [model.outcome, model.lag(SPATIAL_LAG), Lag(matrices[1], residual)]
    implied = projection.implied(fit.projected, [*fit.columns, *series])
    fit = replace(fit, projected=implied) if implied else fit.including(series)
    rows = fit.regress(series)[1]
    variance = (rows[..., :1].mT @ rows[..., :1]) / fit.residual_df
    products = rows.mT @ rows / variance
    centres = projection.copies * np.array([projection.trace(matrix) for matrix in matrices])
    pairs = list(dict.fromkeys(itertools.combinations_with_replacement(matrices, 2)))

    def finish(sums: tuple[Any, ...]) -> Scores:
        outer_products, link_sums = sums
        mutual, curvature = np.zeros_like(outer_products), np.zeros_like(outer_products)
        for first, second in itertools.combinations_with_replacement(range(2), 2):
            squared, at_source, at_target = link_sums[pairs.index((matrices[first], matrices[second]))]
            mutual[..., first, second] = mutual[..., second, first] = squared
            curvature[..., first, second], curvature[..., second, first] = at_source, at_target
        jacobian = products[..., 1:, 1:] + curvature / variance - 2 * np.outer(centres, centres) / projection.size
        if projection.absorbed.periods:  # tr(J A B) = tr(A B) - 1'AB1/n
            margins = [[pair_sums(engine, first, second).columns_by_rows for second in matrices] for first in matrices]
            jacobian -= projection.copies * np.array(margins) / engine.panel.n_units
        return Scores(SPATIAL, products[..., 0, 1:] - centres, jacobian, (outer_products + mutual) / variance**2)

    wanted = [residual, *fit.residuals(series[1:]), *(Reach(reciprocal(*pair), residual) for pair in pairs)]
    return Request(*projection.reading(wanted, partial(_block_sums, centres / projection.size)), finish)


def _block_sums(shares: Array, series: list[Any]) -> tuple[Array, tuple[Any, ...]]:
    return unit_products(series[0], series[1:3], shares)[1], tuple(map(_link_sums, series[3:]))


def _link_sums(reach: Neighbourhood) -> tuple[Array, ...]:
    """Σ C_ij (v_i'v_j)², Σ C_ij v_i'v_i and Σ C_ij v_j'v_j, over the links C_ij = A_ij B_ji that are returned."""
    links, squares = reach.links, inner(reach.values, reach.values)
    ends = (np.take(squares, end, axis=-1) for end in (reach.sources, links.indices))
    return tuple(
        (links.data * term).sum(axis=-1) for term in (reach.link_products(reach.values, reach.values) ** 2, *ends)
    )
