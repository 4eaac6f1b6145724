"""What the sandwich tests share: series with regressors and fixed effects removed, and their sums by unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from panelpipe.engine.passes.moments import Moments
from panelpipe.engine.passes.series import ByPeriod, Series, minus
from panelpipe.inference.outcomes import Remark
from panelpipe.panel.arrays import Array

FEWEST_UNITS = 30
Value = TypeVar("Value")


def sandwich_first(methods: Mapping[str, Value], n_units: int) -> dict[str, Value]:
    """The sandwich test leads the table, unless there are too few units for it."""
    return {"sandwich": methods["sandwich"], **methods} if n_units >= FEWEST_UNITS else dict(methods)


def sandwich_caveats(n_units: int) -> list[Remark]:
    text = f"The sandwich variance needs many units. With fewer than {FEWEST_UNITS}, prefer the other methods."
    return [Remark(text)] if n_units < FEWEST_UNITS else []


@dataclass(frozen=True)
class Demeaning:
    """Removes unit means inside a kernel, which has all of its units' periods."""

    unit_effects: bool

    def __call__(self, series: Sequence[Array]) -> list[Array]:
        if not self.unit_effects:
            return list(series)
        ones = np.ones((1, n_periods := series[0].shape[-2]))
        return [values - ones @ values / n_periods for values in series]


@dataclass(frozen=True)
class Residuals:
    series: list[Series]
    """Free of the regressors and of any period effects. `demeaning` finishes them."""
    demeaning: Demeaning

    @classmethod
    def of(
        cls,
        found: Moments,
        outcomes: Sequence[Series],
        regressors: Sequence[Series],
        coefficients: Array,
        *,
        unit_effects: bool,
        period_effects: bool,
    ) -> Self:
        """`coefficients` is (..., regressor, outcome), and `found` has the moments of both."""
        means = found.of(outcomes).period_means - found.of(regressors).period_means @ coefficients
        series: list[Series] = []
        for place, outcome in enumerate(outcomes):
            parts, slopes = list(regressors), coefficients[..., place]
            if period_effects:
                parts.append(ByPeriod(means[..., place]))
                slopes = np.concatenate([slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1)
            series.append(minus(outcome, parts, slopes))
        return cls(series, Demeaning(unit_effects))


def unit_products(residual: Array, directions: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """Each unit's sum of squared residuals, and Σ_i g_i g_i' with g_ri = Σ_t v_it (h_r,it - share_r v_it).

    That is the part of a sandwich variance that comes from each unit on its own.
    """
    squares = np.einsum("...ti,...ti->...i", residual, residual)
    products = np.stack([np.einsum("...ti,...ti->...i", residual, direction) for direction in directions], axis=-2)
    contributions = products - shares[:, None] * squares[..., None, :]
    return squares, contributions @ contributions.mT
