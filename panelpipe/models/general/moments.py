"""One pass gives the moments as polynomials in the effects. Their root then needs no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes
from panelpipe.engine.passes.products import cross, flat
from panelpipe.engine.passes.series import by_unit
from panelpipe.inference.hypotheses import SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.inference.newton import Solution, stable_root
from panelpipe.models.cells import Cells
from panelpipe.models.general.instruments import Instruments
from panelpipe.panel.arrays import Array

LONGEST_STEP, FARTHEST = 0.3, 2.5
"""In units of the effects, each times the scale of its weights."""


@dataclass(frozen=True)
class Root:
    effects: Array
    converged: Array
    unit_root: Array
    """Where the time lag's moment has no root. The time lag is then where that moment comes nearest, at most one."""

    def where(self, mask: Array, other: Self) -> Self:
        parts = (np.where(mask, getattr(self, name), getattr(other, name)) for name in ("converged", "unit_root"))
        return type(self)(np.where(mask[..., None], self.effects, other.effects), *parts)


@dataclass(frozen=True)
class Polynomials:
    """The arrays run over the moments and then over the basic residuals b in their instruments h_b."""

    instruments: Instruments
    names: tuple[str, ...]
    """Each moment's effect. The estimated effects come first."""
    forms: Array
    """(..., moment, b, basic residual): h_b'v"""
    explained: Array
    """(..., moment, b, regressor): h_b'B̃X"""
    period_sums: Array
    """(..., moment, b, period × loading)"""

    @classmethod
    def read(cls, instruments: Instruments, effects: Sequence[str]) -> Passes[Self]:
        sample, n_basic = instruments.sample, instruments.residuals.shape[-2]
        given = sample.projection.columns.cells, instruments.residual, instruments.projected(instruments.regressors)
        lead = instruments.held.shape[:-1]
        if not effects:
            widths = n_basic, len(sample.regressors), flat(sample.projection.period_effects).shape[-1]
            return cls(instruments, (), *(np.zeros((*lead, 0, n_basic, width)) for width in widths))
        sums = yield [by_unit(_sums, *given, instruments.of(effect)) for effect in effects]

        def by_moment(effect: str, part: Array) -> Array:
            if effect not in sample.plain:
                return part[..., None, :, :]
            return np.asarray(part[..., None, :] * np.eye(n_basic)[:, :1])  # the first weight is always one

        parts = [[by_moment(effect, part) for part in own] for effect, own in zip(effects, sums, strict=True)]
        names = tuple(effect for effect, own in zip(effects, parts, strict=True) for _ in range(own[0].shape[-3]))
        whole = (
            np.concatenate([np.broadcast_to(p, lead + p.shape[-3:]) for p in kind], -3)
            for kind in zip(*parts, strict=True)
        )
        return cls(instruments, names, *whole)

    def moments(self, effects: Array) -> Array:
        weights = self.instruments.weights(effects)
        return np.asarray(np.einsum("...rba,...b,...a->...r", self.forms, weights, weights))

    def root(self, scales: Array) -> Root:
        """The stable root that damped steps reach from zero, or failing that from a few other starts."""
        instruments, searched = self.instruments, self.instruments.sample.equation.searched
        held = instruments.held * scales
        if not searched:
            return Root(held, np.ones(held.shape[:-1], dtype=bool), np.zeros(held.shape[:-1], dtype=bool))
        residual = instruments.sample.projection.rows @ instruments.combined(instruments.held).residuals.mT
        units = np.maximum((residual**2).sum(axis=-2), 1e-300) * scales

        def equations(point: Array) -> Array:
            return np.asarray(self.moments(point / scales)[..., : len(searched)] / units)

        def solved(start: Array, fixed: str | None = None) -> Solution:
            mask = np.array([effect == fixed for effect in searched])
            return stable_root(lambda point: np.where(mask, -point, equations(point)), start, LONGEST_STEP, FARTHEST)

        def to_vertex(point: Array) -> Array:
            """With the time lag's moment replaced by how fast it falls, or by the room that is left below one."""
            falling = (equations(point - time / 10) - equations(point + time / 10)) * 5
            return np.where(time, np.minimum(falling, 1 - point), equations(point))

        def rooted(solution: Solution, unit_root: bool = False) -> Root:
            converged = solution.converged & (not unit_root or (equations(solution.point) @ time > 0))
            return Root(solution.point / scales, converged, converged & unit_root)

        time, zero = np.array([effect == TIME_LAG for effect in searched], float), np.zeros(held.shape)
        root = rooted(solved(zero))
        starts = [] if root.converged.all() else [held]
        if starts and {SPATIAL_LAG, SPATIAL_ERROR} <= set(searched):
            lag, error = (solved(zero, fixed).point for fixed in (SPATIAL_ERROR, SPATIAL_LAG))
            starts += [share * lag + (1 - share) * error for share in (0.5, 0.8, 0.2)]
        for start, unit_root in [(s, kind) for kind in (False, True)[: 1 + time.any()] for s in starts]:
            if not root.converged.all():
                solution = stable_root(to_vertex, start, LONGEST_STEP, FARTHEST) if unit_root else solved(start)
                other = rooted(solution, unit_root)
                root = other.where(other.converged & ~root.converged, root)
        return root


def _sums(cells: Cells, residuals: Array, regressors: Array, instruments: Array) -> tuple[Array, ...]:
    instruments = np.ascontiguousarray(instruments)
    products = (cross(flat(instruments), flat(values)) for values in (residuals, regressors))
    return *products, flat(cells.period_sums(instruments))
