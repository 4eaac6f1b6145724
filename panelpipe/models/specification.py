"""A formula bound to a panel, with what it absorbs: what every family starts from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

from panelpipe.engine.passes.columns import ColumnPasses
from panelpipe.engine.passes.series import Earlier, Lag, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import PairSums, pair_sums
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG
from panelpipe.models.absorbed import Absorbed
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.design import INTERCEPT, Column, DesignMatrix, bind
from panelpipe.panel.formula import Formula, parse_terms
from panelpipe.panel.panel import Matrix, Panel, Role

Regressors: TypeAlias = Mapping[str, Series]
"""By the names that results give them."""
ROLES: dict[str, Role] = {SPATIAL_LAG: "lag", SPATIAL_ERROR: "error", SPACETIME_LAG: "spacetime"}


@dataclass(frozen=True)
class Specification:
    design: DesignMatrix
    engine: Engine
    absorbed: Absorbed = field(default_factory=Absorbed)

    @classmethod
    def of(cls, formula: Formula, panel: Panel) -> Self:
        if "lag" not in panel.weights:
            raise InputError(
                "The tests need weights. Give a weights file with -w, or a store that was ingested with one."
            )
        return cls.with_design(bind(formula, panel.variables, ColumnPasses(Engine(panel))), panel)

    @classmethod
    def with_design(cls, design: DesignMatrix, panel: Panel) -> Self:
        return cls(design, Engine(panel, n_series=3 * len(design.regressors) + 6))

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
        return bind(parse_terms(terms), self.panel.variables, ColumnPasses(self.engine)).regressors if terms else ()

    def require_periods(self, fewest: int, reason: str) -> None:
        if self.panel.n_periods < fewest:
            hint = " Name the column of periods with --time." if self.panel.provenance.get("time", "") is None else ""
            raise InputError(
                f"Too few periods: the data has {self.panel.n_periods} and this test needs at least {fewest}, "
                f"{reason}.{hint}"
            )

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
