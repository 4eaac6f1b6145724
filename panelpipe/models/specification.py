"""A formula bound to a panel, with what it absorbs: what every family starts from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from panelpipe.engine.passes.columns import ColumnPasses
from panelpipe.engine.passes.series import Earlier, Lag, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import PairSums, pair_sums
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import OTHER_WEIGHTS, SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG, WORDS
from panelpipe.models.absorbed import Absorbed
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import INTERCEPT, Column, DesignMatrix, bind
from panelpipe.panel.expressions import Call, Name, leaves
from panelpipe.panel.formula import Formula, parse_terms
from panelpipe.panel.lags import with_lags, without_own_lags
from panelpipe.panel.panel import Matrix, Panel, Role, Variable

Regressors: TypeAlias = Mapping[str, Series]
"""By the names that results give them."""
PERIOD = "\0period"
"""The variable behind period dummies, under a name that no formula can have."""
_OWN_LAGS = {(1, 0): TIME_LAG, (0, 1): SPATIAL_LAG, (1, 1): SPACETIME_LAG}
ROLES: dict[str, Role] = {
    SPATIAL_LAG: "lag",
    SPATIAL_ERROR: "error",
    SPACETIME_LAG: "spacetime",
    OTHER_WEIGHTS: "other",
}


@dataclass(frozen=True)
class Specification:
    design: DesignMatrix
    engine: Engine
    absorbed: Absorbed = field(default_factory=Absorbed)
    own_lags: Mapping[str, str] = field(default_factory=dict)
    """The effects that the formula wrote as lags of the outcome, each with its term."""

    @classmethod
    def of(cls, formula: Formula, panel: Panel, n_models: int = 1) -> Self:
        if "lag" not in panel.weights:
            raise InputError(
                "The tests need weights. Give a weights file with -w, or a store that was ingested with one."
            )
        written, (formula, own) = formula.response, without_own_lags(formula)
        labels = [formula.response, *(label for term in formula.terms for label in term)]
        panel = with_lags(panel, (formula.factors[label] for label in labels))
        design = bind(formula, panel.variables, ColumnPasses(Engine(panel)))
        notes = [f"The term {label} is the {WORDS[_OWN_LAGS[kind]]}, not a regressor." for label, kind in own.items()]
        if written != formula.response:
            notes.append(
                f"The model is in levels: its lags and impacts are those of {formula.response}, and the time lag less "
                f"one is the coefficient for {written}."
            )
        model = cls.with_design(design, replace(panel, notes=(*panel.notes, *notes)), n_models)
        return replace(model, own_lags={_OWN_LAGS[kind]: label for label, kind in own.items()})

    @classmethod
    def with_design(cls, design: DesignMatrix, panel: Panel, n_models: int = 1) -> Self:
        return cls(design, Engine(panel, n_series=3 * len(design.regressors) + 6, n_models=n_models))

    @property
    def panel(self) -> Panel:
        return self.engine.panel

    @property
    def outcome(self) -> Column:
        return self.design.response

    @property
    def regressors(self) -> Regressors:
        """With the formula's intercept, unless fixed effects stand for it."""
        intercept = [INTERCEPT] * (self.design.intercept and not self.absorbed.in_words)
        return by_name([*intercept, *self.design.regressors])

    @property
    def replicated(self) -> bool:
        """Whether the panel holds many simulated samples."""
        grids = (variable.values for variable in self.panel.variables.values())
        return any(isinstance(grid, MemoryGrid) and grid.values.ndim > 2 for grid in grids)

    @property
    def period_columns(self) -> set[str]:
        """The names under which a term can read the period itself."""
        column = str(self.panel.provenance.get("time")).casefold()
        return {name for name in self.panel.variables if name.casefold() in (column, PERIOD)}

    def with_period_dummies(self) -> Self:
        """With regressors in place of the period effects."""
        panel = self.panel
        numbers = np.broadcast_to(np.arange(panel.n_periods)[:, None], (panel.n_periods, panel.n_units))
        stem = panel.provenance.get("time") or "period"
        dummies = [
            Column(f"{stem}[{label}]", Call("equal", (Name(PERIOD), float(number))))
            for number, label in enumerate(panel.periods)
        ]
        design = replace(self.design, regressors=(*dummies[1:], *self.design.regressors), intercept=True)
        panel = replace(panel, variables={**panel.variables, PERIOD: Variable(MemoryGrid(numbers))})
        return self.with_design(design, panel).absorbing(replace(self.absorbed, periods=False))

    def absorbing(self, absorbed: Absorbed) -> Self:
        return replace(self, absorbed=absorbed)

    def matrix(self, effect: str) -> Matrix:
        """The weights of a spatial lag, a spatial error or a space-time lag."""
        return self.panel.matrix(ROLES[effect])

    @property
    def spatial_matrices(self) -> tuple[Matrix, Matrix]:
        """W and M, which may be one matrix."""
        return self.matrix(SPATIAL_LAG), self.matrix(SPATIAL_ERROR)

    def lag(self, effect: str) -> Series:
        """The lag of the outcome that an effect multiplies."""
        lagged = self.outcome if effect == TIME_LAG else Lag(self.matrix(effect), self.outcome)
        return lagged if effect == SPATIAL_LAG else Earlier(lagged)

    def sums(self, effect: str) -> PairSums:
        return pair_sums(self.engine, self.matrix(effect), self.matrix(effect))

    def scale(self, effect: str) -> float:
        """What turns an effect's coefficient into that of row-standardised weights."""
        if effect not in ROLES:
            return 1.0
        sums = self.sums(effect)  # the mean row sum, unless negative weights cancel in it
        return float(max(abs(sums.first_total) / sums.n_units, (sums.cross_product / sums.n_units) ** 0.5))

    def columns_of(self, terms: Sequence[str]) -> tuple[Column, ...]:
        """The design columns of further terms, whose variables the panel has."""
        columns = bind(parse_terms(terms), self.panel.variables, ColumnPasses(self.engine)).regressors if terms else ()
        for column in columns:
            if any(leaf.key not in self.panel.variables for leaf in leaves(column.expression)):
                raise InputError(
                    f"{column.name} has a lag that the formula lacks. Write W({column.name}) in the formula."
                )
        return columns

    def require_periods(self, fewest: int, reason: str) -> None:
        if self.panel.n_periods < fewest:
            hint = " Name the column of periods with --time." if self.panel.provenance.get("time", "") is None else ""
            raise InputError(
                f"Too few periods: the data has {self.panel.n_periods} and this test needs at least {fewest}, "
                f"{reason}.{hint}"
            )

    def require_no_gaps(self, subject: str) -> None:
        if self.panel.has_gaps:
            raise InputError(f"{subject} need every cell, and some are missing. Give --missing drop-units.")

    def require_even_periods(self) -> None:
        if self.panel.time_gap:
            raise InputError(
                f"A time lag needs consecutive, evenly spaced periods. {self.panel.time_gap.rstrip('.')}. "
                "Keep an unbroken run of periods, or use the static tests."
            )

    def require_informative_weights(self, matrix: Matrix, demeaned: bool) -> None:
        """Refuse weights whose lag, after period means are removed, is a multiple of the variable itself."""
        sums = pair_sums(self.engine, matrix, matrix)
        spread = sums.symmetric_product(demeaned) - 2 * sums.trace(demeaned) ** 2 / max(sums.n_units - 1, 1)
        if not spread > 1e-10 * sums.cross_product:
            cause = "link every unit equally to all others" if sums.cross_product else "have no links"
            raise InputError(
                f"The weights {cause}, so no spatial effect is identified. Check them, or their distance band."
            )


def by_name(columns: Iterable[Column]) -> dict[str, Series]:
    """A column that has the name of an earlier one, such as Intercept, is told from it by backticks."""
    named: dict[str, Series] = {}
    for column in columns:
        named[f"`{column.name}`" if column.name in named else column.name] = column
    return named
