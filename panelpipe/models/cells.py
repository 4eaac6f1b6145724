"""Removes a unit's own effects from the cells that it has, on one block of units.

Arrays are stacks of series, (..., series, period, unit). Where all units are alike an axis has length one. P_i takes
unit i's constant and factors off its cells, and is never formed: it is the identity less U_i U_i'.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from panelpipe.engine.passes.products import mixed, stack
from panelpipe.panel.arrays import Array

LARGEST_WEIGHT = 1e4


@dataclass(frozen=True)
class Factors:
    """Common factors, and what finds each unit's loadings on them."""

    values: Array
    """(..., period, factor)"""
    combination: Array
    """(..., 1, series): the residual that the factors are to explain."""
    period_effects: Array
    """(..., 1, period, 1): that residual's."""


@dataclass(frozen=True)
class Cells:
    used: Array
    """(..., 1, period, unit)"""
    basis: Array
    """U, as a stack."""
    loadings: Array
    """(..., loading, unit): in each period these have free coefficients. A one for period effects comes first."""
    constant: bool = False
    """Whether the first vector of U is the same in every cell."""
    alike: bool = False
    """Whether the only loading is that one."""

    @classmethod
    def of(cls, gaps: bool, unit_effects: bool, period_effects: bool, factors: Factors | None, values: Array) -> Self:
        """A cell is used when it has all the values, and its unit has more such cells than effects."""
        n_periods, n_units = values.shape[-2:]
        vectors = [np.ones((1, n_periods, 1))] * unit_effects
        vectors += [] if factors is None else list(np.moveaxis(factors.values, -1, 0)[..., None, :, None])
        used: Array = np.ones((1, 1, 1), dtype=bool)
        if gaps:
            used = np.asarray(np.isfinite(values).all(axis=-3, keepdims=True))
            used &= used.sum(axis=-2, keepdims=True) > len(vectors)
        cells = cls(used, np.zeros((0, n_periods, 1)), np.ones((int(period_effects), n_units)))
        for vector in vectors:
            rest = cells.within(vector)
            length = np.sqrt(over_time(rest, rest))
            cells = replace(cells, basis=stack([cells.basis, rest / np.where(length > 1e-6, length, np.inf)]))
        cells = replace(cells, constant=unit_effects and not gaps)
        if factors is None:
            return replace(cells, alike=period_effects)
        # Least squares on the factors, by back-substitution in the basis.
        residual, loadings = (mixed(factors.combination, cells.kept(values)) - factors.period_effects) * used, []
        for place in reversed(range(unit_effects, len(vectors))):
            own = cells.basis[..., place : place + 1, :, :]
            pivot = over_time(own, vectors[place] * used)
            loadings.append(over_time(own, residual) / np.where(pivot > 0, pivot, np.inf))
            residual = residual - loadings[-1] * vectors[place]
        return replace(cells, loadings=stack([cells.loadings[..., None, :], *loadings[::-1]])[..., 0, :])

    @property
    def complete(self) -> bool:
        return bool(self.used.size == 1 and self.used.all() and self.basis.shape[-1] == 1)

    @cached_property
    def vectors(self) -> list[Array]:
        return [self.basis[..., place : place + 1, :, :] for place in range(self.basis.shape[-3])]

    def kept(self, values: Array) -> Array:
        """Zero on the cells that are not used."""
        return values if self.complete else np.where(self.used, values, 0.0)

    def within(self, values: Array) -> Array:
        """P_i applied to finite values."""
        values = values if self.complete else values * self.used
        for place, vector in enumerate(self.vectors):
            spread = vector[..., :1, :] if self.constant and not place else vector
            values = values - over_time(vector, values) * spread
        return values

    def spread(self, coefficients: Array) -> Array:
        """From (..., series, period, loading) coefficients to a stack, or to what broadcasts to one."""
        if self.alike:
            return coefficients
        loadings = self.loadings[..., None, :, :]
        return np.asarray(coefficients * loadings if loadings.shape[-2] == 1 else coefficients @ loadings)

    def project(self, values: Array, coefficients: Array) -> Array:
        """Off the unit effects, and off the period effects when those are the coefficients."""
        return self.within(values - self.spread(coefficients) if coefficients.shape[-1] else values)

    def period_sums(self, values: Array) -> Array:
        """(..., series, period, loading): Σ_i loading_i P_i values_i."""
        loadings = self.loadings[..., None, :, :].mT
        return np.asarray(self.within(values @ loadings) if self.complete else self.within(values) @ loadings)

    def unbiasing(self, means: Array) -> tuple[Array, Array]:
        """The w with E Σ_t w_t v_t² = Σ_t means_t σ²_t for v = P ε, and for each unit whether there is one.

        That is w = (P∘P)⁻¹ means, and P∘P is a diagonal matrix plus one of low rank. There is none for a unit with
        two cells, whose residuals only mirror each other.
        """
        if not self.vectors:
            return np.zeros_like(means), np.ones((1, 1, 1), dtype=bool)
        pairs = combinations_with_replacement(self.vectors, 2)
        products = np.moveaxis(stack([one * other * (1 if one is other else 2**0.5) for one, other in pairs]), -1, -3)
        diagonal = np.moveaxis(1 - 2 * (self.basis**2).sum(axis=-3, keepdims=True), -1, -3)
        diagonal, target = np.where(np.abs(diagonal) > 1e-9, diagonal, 1e-9), np.moveaxis(means, -1, -3)
        scaled = products / diagonal
        system = (1 + 1e-13) * np.eye(products.shape[-2]) + scaled @ products.mT
        weights = target / diagonal - np.linalg.solve(system, scaled @ target.mT).mT @ scaled
        missed = np.abs(weights * diagonal + weights @ products.mT @ products - target)
        valid = ((missed < 1e-6) & (np.abs(weights) < LARGEST_WEIGHT)).all(axis=-1, keepdims=True)
        valid = valid & (np.count_nonzero(diagonal != 1, axis=-1, keepdims=True) > len(self.vectors) + 1)
        return np.moveaxis(weights * valid, -3, -1), np.moveaxis(valid, -3, -1)


def over_time(first: Array, second: Array) -> Array:
    """Each unit's product over the periods, which keeps that axis."""
    if first.shape[-1] == 1:
        return np.asarray(first.mT @ second)
    return np.asarray(np.einsum("...ti,...ti->...i", first, second))[..., None, :]
