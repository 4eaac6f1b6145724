"""The first pass over the data, and the least-squares fit that every family starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from panelpipe.engine.passes.series import Series
from panelpipe.errors import InputError
from panelpipe.inference.least_squares import independent, regress
from panelpipe.inference.outcomes import Estimate
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.own_lags import refuse_own_lags
from panelpipe.models.projection import Projected, Projection
from panelpipe.models.specification import Regressors, Specification
from panelpipe.panel.arrays import Array


@dataclass(frozen=True)
class LeastSquares:
    model: Specification
    projection: Projection
    projected: Projected
    """The regressors, the outcome, and whatever else the family asked for."""
    regressors: Regressors
    """Those that can be estimated."""
    notes: list[str]

    @classmethod
    def read(cls, model: Specification, projection: Projection, also: Sequence[Series], lags: Sequence[str]) -> Self:
        """One pass, which also takes in some further series. `lags` are the effects that the family will test."""
        series = [*model.regressors.values(), model.outcome, *map(model.lag, lags), *also]
        return cls.of(model, projection, projection.project(series), model.regressors, lags)

    @classmethod
    def of(
        cls, model: Specification, projection: Projection, projected: Projected, given: Regressors, lags: Sequence[str]
    ) -> Self:
        columns = [*given.values(), model.outcome]
        names, notes = screen(
            list(given), projected.rows(columns), projected.uncentred_norms(columns), projection.size, model.absorbed
        )
        regressors = {name: given[name] for name in names}
        refuse_own_lags(model, regressors, lags, projected.rows)
        return cls(model, projection, projected, regressors, notes)

    @property
    def columns(self) -> list[Series]:
        return list(self.regressors.values())

    @property
    def residual_df(self) -> int:
        return self.projection.size - len(self.regressors)

    @cached_property
    def residual(self) -> Series:
        """One recipe, so that the kernels of a pass share it."""
        return self.residuals([self.model.outcome])[0]

    def including(self, series: Sequence[Series]) -> Self:
        """The same fit, from another pass that takes in other series."""
        return replace(self, projected=self.projection.project([*self.columns, self.model.outcome, *series]))

    def regress(self, series: Sequence[Series]) -> tuple[Array, Array]:
        """Some series on the regressors: (..., regressor, series) slopes and (..., row, series) residuals."""
        return regress(self.projected.rows(self.columns), self.projected.rows(series))

    def residuals(self, series: Sequence[Series]) -> list[Series]:
        """The same residuals as recipes, for `projection.by_unit` to read."""
        slopes = np.moveaxis(self.regress(series)[0], -1, 0)
        pairs = zip(series, slopes, strict=True)
        return [self.projection.remainder(self.projected, own, self.columns, slope) for own, slope in pairs]

    def estimate(self) -> Estimate:
        slopes, residual = self.regress([self.model.outcome])
        variance = residual.mT @ residual / self.residual_df
        inverse = np.linalg.inv(np.linalg.qr(self.projected.rows(self.columns), mode="r"))
        values = np.concatenate([slopes, variance], axis=-2)[..., 0]
        return Estimate((), "least squares", (*self.regressors, "variance"), values, variance * inverse @ inverse.mT)


def screen(
    names: Sequence[str], rows: Array, norms: Array, n_free: int, absorbed: Absorbed
) -> tuple[list[str], list[str]]:
    """The regressors that can be estimated, and a note that names the rest.

    `rows` is a factor of [regressors, outcome] after the projection, and `norms` are their lengths before it.
    `n_free` observations are left.
    """
    kept, effects = independent(rows, norms), absorbed.in_words and f"the {absorbed.in_words}"
    if n_free <= len(kept):
        raise InputError(
            f"Too few observations: {max(n_free, 0)} are left{f' after {effects}' if effects else ''} for "
            f"{len(names)} regressors. Use more data or fewer regressors."
        )
    if len(names) not in kept:
        raise InputError(
            f"A perfect fit: the regressors{f' and {effects}' if effects else ''} explain the outcome exactly, so "
            "no residuals are left to test. Check that the outcome varies and is not among the regressors."
        )
    dropped = [name for place, name in enumerate(names) if place not in kept]
    cause = f"{effects} or the regressors before them" if effects else "the regressors before them"
    notes = [f"Dropped because {cause} explain them exactly: {', '.join(dropped)}."] if dropped else []
    return [names[place] for place in kept[:-1]], notes
