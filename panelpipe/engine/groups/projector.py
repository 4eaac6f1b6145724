"""J = I - UU', which projects a cross-section off one or two vectors within every group.

Groups do not overlap, so all their first vectors fit in one vector over the units, and their second in another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.groups.sums import Blocks, Groups, Members, each
from panelpipe.engine.passes.factors import factor_of, stacked
from panelpipe.engine.passes.series import Field, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT
from panelpipe.runtime.graph import Lazy

CONSTANT = 1e-9
"""A vector is constant in a group when demeaning leaves less than this share of its length."""


@dataclass(frozen=True)
class Projector:
    groups: Groups
    basis: Blocks
    """U', as (vector, unit): of length one or zero within each group, and orthogonal there."""

    @classmethod
    def off_means(cls, groups: Groups) -> Self:
        sizes = groups.totals(side_by_side(groups.engine, [INTERCEPT]))
        return cls(groups, each(groups.engine, _inverse_root, sizes))

    def also_off(self, series: Series) -> Self:
        """With one more vector, in the groups where it adds a direction."""
        values = side_by_side(self.engine, [series])
        rest = self.apply(self.apply(values))  # twice, so that a small remainder is still orthogonal
        squares = self.groups.totals(each(self.engine, _squares, values, rest))
        return type(self)(self.groups, each(self.engine, _extended, self.basis, rest, squares))

    @property
    def engine(self) -> Engine:
        return self.groups.engine

    def apply(self, values: Blocks) -> Blocks:
        members = self.groups.members
        coordinates = self.groups.completed(each(self.engine, _coordinates, members, self.basis, values))
        return each(self.engine, _remainder, members, self.basis, values, coordinates)

    def ranks(self) -> Blocks:
        """For every unit, the trace of its group's block of J."""
        return each(self.engine, np.rint, self.groups.totals(each(self.engine, diagonal, self.basis)))

    def counts(self) -> Lazy:
        """tr J, and the number of units in groups of which J leaves anything."""
        return self.engine.graph.total(each(self.engine, _counts, self.basis, self.ranks()))

    def factor(self, series: Sequence[Series]) -> tuple[Lazy, Lazy]:
        """The triangular factor of J times some series, and their sums of squares before the projection."""
        engine, values = self.engine, side_by_side(self.engine, series)
        factors = each(engine, _factor, self.apply(values))
        return engine.graph.merged(factors, stacked), engine.graph.total(each(engine, _sum_of_squares, values))


def side_by_side(engine: Engine, series: Sequence[Series]) -> Blocks:
    """Series of one period as (..., series, unit) blocks."""
    return engine.by_unit(series, _side_by_side)


def as_series(engine: Engine, values: Blocks) -> Field:
    """(..., unit) blocks as a series of one period, so that the engine can lag them."""
    return Field(each(engine, _one_period, values))


def diagonal(basis: Array) -> Array:
    """The diagonal of J on one block."""
    return np.asarray(1 - (basis**2).sum(axis=0))


def _side_by_side(series: list[Array]) -> Array:
    return np.concatenate(np.broadcast_arrays(*series), axis=-2)


def _one_period(values: Array) -> Array:
    return values[..., None, :]


def _inverse_root(values: Array) -> Array:
    return np.asarray(values**-0.5)


def _squares(values: Array, rest: Array) -> Array:
    return np.concatenate([values, rest]) ** 2


def _extended(basis: Array, rest: Array, squares: Array) -> Array:
    before, after = np.sqrt(squares)
    return np.concatenate([basis, rest / np.where(after > CONSTANT * before, after, np.inf)])


def _coordinates(members: Members, basis: Array, values: Array) -> Array:
    return np.stack([members.sums(values * vector) for vector in basis])


def _remainder(members: Members, basis: Array, values: Array, coordinates: Array) -> Array:
    for vector, amounts in zip(basis, coordinates, strict=True):
        explained = members.spread(amounts)
        explained *= vector
        values = np.subtract(values, explained, out=explained)
    return values


def _counts(basis: Array, ranks: Array) -> Array:
    return np.array([diagonal(basis).sum(), np.count_nonzero(ranks)])


def _factor(values: Array) -> Array:
    return factor_of(values)


def _sum_of_squares(values: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", values, values))
