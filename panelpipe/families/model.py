"""A formula bound to a panel: what every family starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from panelpipe.engine.passes.columns import PanelSurvey
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.errors import InputError
from panelpipe.inference.least_squares import independent
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import Column, Design, bind
from panelpipe.panel.formula import Formula, parse_terms
from panelpipe.panel.panel import Matrix, Panel, Role


@dataclass(frozen=True)
class Model:
    design: Design
    engine: Engine

    @classmethod
    def of(cls, formula: Formula, panel: Panel) -> Self:
        if "lag" not in panel.weights:
            raise InputError(
                "The tests need weights. Give a weights file with -w, or a store that was ingested with one."
            )
        design = bind(formula, panel.variables, PanelSurvey(Engine(panel)))
        return cls.with_design(design, panel)

    @classmethod
    def with_design(cls, design: Design, panel: Panel) -> Self:
        return cls(design, Engine(panel, n_series=3 * len(design.regressors) + 6))

    @property
    def panel(self) -> Panel:
        return self.engine.panel

    def matrix(self, role: Role) -> Matrix:
        return self.panel.matrix(role)

    def columns_of(self, terms: Sequence[str]) -> tuple[Column, ...]:
        """The design columns of further terms, whose variables the panel has."""
        return bind(parse_terms(terms), self.panel.variables, PanelSurvey(self.engine)).regressors if terms else ()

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


def screen(
    regressors: Sequence[Column], rows: Array, uncentred_norms: Array, n_free: int, effects: str | None
) -> tuple[list[Column], list[str]]:
    """The regressors that can be estimated, and a note that names the rest.

    `rows` is a factor of [regressors, outcome] with the fixed effects removed, which leave `n_free` observations.
    `effects` names those, as in "the unit effects".
    """
    kept = independent(rows, uncentred_norms)
    outcome = len(regressors)
    if n_free <= len(kept):
        raise InputError(
            f"Too few observations: {max(n_free, 0)} are left{f' after {effects}' if effects else ''} for "
            f"{len(regressors)} regressors. Use more data or fewer regressors."
        )
    if outcome not in kept:
        raise InputError(
            f"A perfect fit: the regressors{f' and {effects}' if effects else ''} explain the outcome exactly, so "
            "no residuals are left to test. Check that the outcome varies and is not among the regressors."
        )
    dropped = [column.name for place, column in enumerate(regressors) if place not in kept]
    cause = f"{effects} or the regressors before them" if effects else "the regressors before them"
    notes = [f"Dropped because {cause} explain them exactly: {', '.join(dropped)}."] if dropped else []
    return [regressors[place] for place in kept[:-1]], notes
