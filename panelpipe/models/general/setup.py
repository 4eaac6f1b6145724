"""What the data allows the general estimator to do, and the passes that several models share."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from panelpipe.engine.passes.lockstep import Passes, run, together
from panelpipe.engine.passes.tiles import Engine
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import (
    CONTEXTUAL,
    LAGGED_REGRESSORS,
    SERIAL_ERROR,
    SPACETIME_LAG,
    SPATIAL_LAG,
    TIME_LAG,
    Hypothesis,
)
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.contextual import added_regressors
from panelpipe.models.general.equation import LAGS, SEARCHED, Equation
from panelpipe.models.general.factors import Components, most_factors
from panelpipe.models.general.fit import GeneralFit, settled
from panelpipe.models.general.sample import CellSample, TooFewCells
from panelpipe.models.specification import ROLES, Regressors, Specification
from panelpipe.panel.arrays import Array

EFFECTS = (*SEARCHED, CONTEXTUAL, LAGGED_REGRESSORS, SERIAL_ERROR)
DYNAMIC = (TIME_LAG, SPACETIME_LAG, LAGGED_REGRESSORS)
"""These need an initial period."""


class MixedReplications(ArithmeticError):
    """The replications of a batch call for different models. Monte Carlo then splits the batch."""


class Wanted(NamedTuple):
    """A model to fit."""

    estimated: tuple[str, ...]
    dynamic: bool

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Self:
        return cls(hypothesis.estimated, any(effect in DYNAMIC for effect in hypothesis.effects))


@dataclass(frozen=True)
class GeneralSetup:
    model: Specification
    """With no initial period."""
    added: Mapping[str, Regressors]
    obstacles: Mapping[str, str]
    """The effects that this data cannot support, each with the reason."""
    n_factors: int = 0
    _screened: set[bool] = field(default_factory=set)
    """Whether the static, and the dynamic, model's regressors are known not to repeat its lags."""

    @classmethod
    def of(cls, model: Specification, contextual: Sequence[str] = (), factors: Any = 0) -> Self:
        """With one period, an intercept stands for the fixed effects. `factors` is a number or "auto"."""
        model = model.absorbing(model.absorbed if model.panel.n_periods > 1 else Absorbed())
        added = added_regressors(model, contextual)
        return cls(model, added, _obstacles(model, added)).with_factors(factors)

    @property
    def effects(self) -> list[str]:
        return [effect for effect in EFFECTS if effect not in self.obstacles]

    @property
    def fixed_effects(self) -> str:
        return self.model.absorbed.name

    @property
    def most_factors(self) -> int:
        panel = self.model.panel
        most = most_factors(panel.n_periods - (TIME_LAG in self.effects), self.model.absorbed.units)
        return min(most, max(panel.n_units // 4 - 1, 0))

    def require(self, effects: Collection[str]) -> None:
        for effect in effects:
            if effect in self.obstacles:
                raise InputError(f"{effect} cannot be tested or estimated here. {self.obstacles[effect]}")
            if effect in ROLES:
                self.model.require_informative_weights(self.model.matrix(effect), self.model.absorbed.periods)

    def with_factors(self, factors: Any) -> Self:
        """For "auto", by the residuals of the model with a spatial lag, and a time lag if the data allows one."""
        dynamic, most = TIME_LAG in self.effects, self.most_factors
        if factors == "auto":
            own = (TIME_LAG,) * dynamic
            models = [(SPATIAL_LAG, *own), own]
            equations = [replace(self.equation(Wanted(effects, dynamic)), n_factors=0) for effects in models]
            passes = [_or_too_few(_count_factors(equations, most))]
            counts = self.run(equations, passes, "Choosing factors")[0] if most else [0]
            counts = [0] if isinstance(counts, TooFewCells) else counts
            if len(distinct := set(map(int, getattr(counts, "flat", counts)))) > 1:
                raise MixedReplications
            return replace(self, n_factors=distinct.pop())
        factors = int(factors) if isinstance(factors, str) and factors.isdecimal() else factors
        if isinstance(factors, bool) or not isinstance(factors, Integral) or int(factors) < 0:
            raise InputError(f"factors is a whole number from 0, or 'auto', not {factors!r}.")
        if int(factors) > most:
            panel = self.model.panel
            raise InputError(
                f"With {panel.n_units:,} units and {panel.n_periods:,} periods there can be at most {most} factors, "
                f"not {factors}. Ask for fewer."
            )
        return replace(self, n_factors=int(factors))

    def equation(self, wanted: Wanted) -> Equation:
        model = self.model.absorbing(replace(self.model.absorbed, first_period=int(wanted.dynamic)))
        return Equation(model, wanted.estimated, self.added, self.n_factors).detrended()

    def fit(self, models: Mapping[Wanted, Sequence[str]]) -> dict[Wanted, GeneralFit | TooFewCells]:
        """Each model, with the moments of some further effects. Those with the same periods share their passes."""
        fits: dict[Wanted, GeneralFit | TooFewCells] = {}
        # With a unit's own effects, a time lag among the regressors biases a static model too.
        biased = TIME_LAG in self.effects and (self.model.absorbed.units or self.n_factors)
        checked = [True] * bool(models and biased and not self.model.replicated)
        for dynamic in dict.fromkeys([*(wanted.dynamic for wanted in models), *checked]):
            alike = [wanted for wanted in models if wanted.dynamic == dynamic]
            equations = list(map(self.equation, alike))
            passes = [
                GeneralFit.of(equation, models[wanted]) for equation, wanted in zip(equations, alike, strict=True)
            ]
            own_lags = LAGS if dynamic else (SPATIAL_LAG,)
            covered = dynamic in self._screened or any(set(own_lags) <= set(wanted.estimated) for wanted in alike)
            if not (self.model.replicated or covered):
                # Reading a model's columns refuses a regressor that repeats one of its lags.
                equations.append(replace(self.equation(Wanted(own_lags, dynamic)), n_factors=0))
                passes.append(CellSample.read(equations[-1], ()))  # type: ignore[arg-type]
            if passes:
                fits |= dict(zip(alike, self.run(equations, list(map(_or_too_few, passes)), "Fitting"), strict=False))
            self._screened.add(dynamic)
        return fits

    def run(self, equations: Sequence[Equation], passes: Sequence[Passes[Any]], label: str) -> list[Any]:
        """Passes for some equations that have the same periods."""
        return run(engine_for(equations), together(passes), equations[0].model.absorbed.first_period, label)


def engine_for(equations: Sequence[Equation]) -> Engine:
    """A strip holds a few copies of one model's columns and about ten stacks of its basic residuals. A tile holds the
    variables, and up to three such stacks of each model under their lags."""
    sizes = (
        (1 + equation.filtered) * (4 * len(equation.plain) + 10 * (1 + len(equation.lags))) + 8 * equation.n_factors
        for equation in equations
    )
    held = sum(3 * (1 + equation.filtered) * (1 + len(equation.lags)) for equation in equations)
    held += max(len(equation.plain) for equation in equations)
    return equations[0].model.engine.whole_units(max(sizes) + 4 * len(equations), held)


def _obstacles(model: Specification, added: Mapping[str, Regressors]) -> dict[str, str]:
    panel, obstacles = model.panel, {}
    n_equations = 3 if model.absorbed.units else 1
    for effect in (*DYNAMIC, SERIAL_ERROR):
        fewest = 1 + n_equations + (effect == SERIAL_ERROR)  # three residuals of a unit show only their variances
        if panel.n_periods < fewest:
            unit_effects = ", with unit effects," * model.absorbed.units
            obstacles[effect] = (
                f"That needs{unit_effects} at least {fewest} periods, and the data has {panel.n_periods}."
            )
        elif panel.time_gap:
            obstacles[effect] = f"That needs consecutive, evenly spaced periods. {panel.time_gap}"
    return {
        effect: "The formula has no regressor that lacks such a lag." for effect in added if not added[effect]
    } | obstacles


def _count_factors(equations: Sequence[Equation], most: int) -> Passes[Any]:
    """By the first model, unless it has no root or gaps cost it half of the last one's cells.

    A spatial lag that is left out makes the residuals as persistent as the outcome, and that passes for a factor.
    """

    def counted(equation: Equation) -> Passes[tuple[Array, Array, Array]]:
        polynomials, root = yield from settled(equation, equation.searched)
        components = yield from Components.read(polynomials.instruments.combined(root.effects))
        return components.count(most), components.projection.n_cells, root.converged

    *richer, (counts, cells, _) = yield from together(
        [*map(_or_too_few, map(counted, equations[:-1])), counted(equations[-1])]
    )
    for own_counts, own_cells, converged in (one for one in richer if not isinstance(one, TooFewCells)):
        counts = np.where(converged & (2 * own_cells >= cells), own_counts, counts)
    return counts


def _or_too_few(passes: Passes[Any]) -> Passes[Any]:
    try:
        return (yield from passes)
    except TooFewCells as error:
        return error
