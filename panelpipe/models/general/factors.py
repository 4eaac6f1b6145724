"""Finds common factors in a model's residuals, and chooses how many there are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes
from panelpipe.engine.passes.products import mixed
from panelpipe.engine.passes.series import by_unit
from panelpipe.models.cell_projection import CellProjection
from panelpipe.models.cells import Factors
from panelpipe.models.general.instruments import Instruments
from panelpipe.panel.arrays import Array

MOST_CHOSEN = 8


@dataclass(frozen=True)
class Components:
    """The T x T cross product of a fit without factors."""

    projection: CellProjection
    unit_effects: bool
    products: Array

    @classmethod
    def read(cls, fitted: Instruments) -> Passes[Self]:
        (products,) = yield [by_unit(_products, fitted.residual)]
        return cls(fitted.sample.projection, fitted.sample.equation.model.absorbed.units, products)

    def count(self, most: int) -> Array:
        """Ahn and Horenstein's eigenvalue ratio, with their mock eigenvalue for no factor.

        The periods are scaled to one variance first, or a single crisis would pass for a factor.
        """
        deviations = np.sqrt(np.diagonal(self.products, axis1=-2, axis2=-1))
        scale = 1 / np.where(deviations > 0, deviations, np.inf)
        sizes = np.linalg.eigvalsh(self.products * scale[..., :, None] * scale[..., None, :])[..., ::-1]
        shorter = max(min(sizes.shape[-1], int(self.projection.n_units.min())), 2)
        most = min(most, MOST_CHOSEN, (shorter - 1) // 3)
        sizes = np.concatenate([sizes.sum(axis=-1, keepdims=True) / np.log(shorter), sizes[..., : most + 1]], axis=-1)
        return np.asarray(np.argmax(sizes[..., :-1] / np.maximum(sizes[..., 1:], 1e-12), axis=-1))

    def leading(self, fitted: Instruments, count: int) -> Factors:
        return self._factors(fitted, np.linalg.eigh(self.products)[1][..., ::-1][..., :count])

    def improved(self, factors: Factors, fitted: Instruments) -> tuple[Factors, Array]:
        """One step of alternating least squares, which also holds with gaps; and how far the factors moved."""
        count = factors.values.shape[-1]
        coefficients = mixed(fitted.residuals, fitted.sample.projection.period_effects)
        improved = self._factors(fitted, factors.values + coefficients[..., 0, :, -count:])
        if coefficients.shape[-1] > count:
            # With gaps, the factors move the period effects. A move along a factor would only shift all its loadings.
            move, basis = coefficients[..., :1] - improved.period_effects, factors.values[..., None, :, :]
            move -= basis @ (basis.mT @ move) / basis.shape[-2]
            improved = replace(improved, period_effects=improved.period_effects + move)
        overlap = improved.values.mT @ factors.values / factors.values.shape[-2]
        return improved, np.sqrt(np.abs(count - (overlap**2).sum(axis=(-2, -1))))

    def _factors(self, fitted: Instruments, values: Array) -> Factors:
        centred = values - self.unit_effects * values.mean(axis=-2, keepdims=True)
        effects = mixed(fitted.residuals, self.projection.period_effects).sum(axis=-1, keepdims=True)
        return Factors(np.linalg.qr(centred)[0] * np.sqrt(values.shape[-2]), fitted.residuals, effects)


def most_factors(n_equations: int, unit_effects: bool) -> int:
    """A unit's residuals must still show all its variances: r of them have r(r + 1)/2 products."""
    ranks = range(n_equations - unit_effects, 0, -1)
    return max(sum(rank * (rank + 1) // 2 >= n_equations and rank > 1 for rank in ranks) - 1, 0)


def _products(residual: Array) -> Array:
    return np.asarray(residual @ residual.mT)[..., 0, :, :]
