"""The matrices of the quadratic moments, from the end of the paper's section 7.

For A = W, W², M, M², a group's block of T is J A J - J tr(JA) / tr(J), with that group's traces. None is ever formed.
"""

from dataclasses import dataclass

import numpy as np

from panelpipe.engine.groups.forms import Forms
from panelpipe.engine.groups.projector import as_series, diagonal
from panelpipe.engine.groups.sums import Blocks, each
from panelpipe.engine.passes.series import Series
from panelpipe.engine.traces.powers import power_products
from panelpipe.models.group_projection import GroupProjection
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import Pending

POWERS = 2
VANISHING = 1e-10
"""A combination of the T is zero when it keeps less than this share of the sum of squares of the A."""


@dataclass(frozen=True)
class Quadratics:
    shifts: Blocks
    """(form, unit): tr(JA) / tr(J) of each member's group."""
    diagonals: list[Series]
    """ω of (3.5), a series for each T."""
    combinations: Array
    """(form, moment): the independent combinations of the T, scaled so that Υ of (3.5) is the identity."""
    diagonal_products: Array
    """(form, form): ω'ω."""
    vanishing: Array
    """For each T, whether its quadratic form is zero."""
    diagonal_shares: Array
    """For each T, ω'ω / Υ: how much the errors' kurtosis matters to its variance."""

    @classmethod
    def pending(cls, projection: GroupProjection) -> tuple[list[Series], Pending["Quadratics"]]:
        """The diagonals come at once, so that the pass over the data can use them."""
        projector, matrices = projection.projector, projection.matrices
        engine, graph = projector.engine, projector.engine.graph
        plain, forms = power_products(engine, matrices), Forms.of(projector, matrices, POWERS)
        shifts = each(engine, _shifts, projector.groups.totals(forms.diagonals), projector.ranks())
        shifted = each(engine, _shifted, forms.diagonals, shifts, projector.basis)
        diagonals: list[Series] = [
            as_series(engine, [graph.part(block, form) for block in shifted]) for form in range(len(plain))
        ]

        def finish(totals: tuple[Array, Array]) -> Quadratics:
            removed, (by_shifts, diagonal_products) = totals
            sizes = np.diag(plain)
            scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
            products = (plain - removed - by_shifts) * np.outer(scale, scale)
            values, vectors = np.linalg.eigh(products)
            kept = values > VANISHING
            combinations = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
            vanishing = np.diag(products) <= VANISHING
            shares = np.diag(diagonal_products) * scale**2 / np.where(vanishing, np.inf, np.diag(products))
            return cls(shifts, diagonals, combinations, diagonal_products, vanishing, shares)

        sums = graph.total(each(engine, _sums, forms.diagonals, shifts, shifted))
        return diagonals, Pending(graph.task(tuple, [forms.removed, sums]), finish)


def _shifts(traces: Array, ranks: Array) -> Array:
    return np.asarray(traces / np.where(ranks > 0, ranks, np.inf))


def _shifted(diagonals: Array, shifts: Array, basis: Array) -> Array:
    return np.asarray(diagonals - shifts * diagonal(basis))


def _sums(diagonals: Array, shifts: Array, shifted: Array) -> Array:
    """What the shifts take from Υ, which is 2 tr(JA) tr(JB) / tr(J) for each group, and ω'ω."""
    return np.stack([2 * diagonals @ shifts.T, shifted @ shifted.T])
