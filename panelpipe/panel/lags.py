"""Lags in a formula: the periods that they use up, and those lags of the outcome that are effects."""

import re
from collections.abc import Iterable
from dataclasses import replace

from panelpipe.errors import InputError, counted
from panelpipe.panel.expressions import SPATIAL, Call, Expression, differenced, lagged, leaves, names, parts
from panelpipe.panel.formula import Formula
from panelpipe.panel.panel import Panel


def with_lags(panel: Panel, expressions: Iterable[Expression]) -> Panel:
    """Without the periods that some expressions use up, and with a variable for each lag that they read."""
    wanted = [leaf for expression in expressions for leaf in leaves(expression) if leaf.key not in panel.variables]
    if not (lost := max((leaf.lag for leaf in wanted), default=0)):
        return panel
    if lost >= panel.n_periods:
        raise InputError(
            f"The formula's lags use up {counted(lost, 'period')}, and the data has only {panel.n_periods}. Shorten "
            "the lags, or name the column of periods with --time."
        )
    if panel.time_gap:
        raise InputError(f"lag() and diff() need evenly spaced periods. {panel.time_gap} Choose a run with --periods.")
    kept = panel.window(slice(lost, None))
    earlier = {leaf.key: panel.window(slice(lost - leaf.lag, -leaf.lag)).variables[leaf.name] for leaf in wanted}
    note = f"The formula's lags use up {counted(lost, 'period')}, so the data starts in {kept.periods[0]}."
    return replace(kept, variables={**kept.variables, **earlier}, notes=(*panel.notes, note))


def without_own_lags(formula: Formula) -> tuple[Formula, dict[str, tuple[int, int]]]:
    """Takes lag(y), W(y) and W(lag(y)) out of the terms, and gives each with its number of lags in time and in space.

    A difference on its own lagged level, diff(y) ~ lag(y), becomes the same model in levels.
    """
    outcome, single = formula.factors[formula.response], [term[0] for term in formula.terms if len(term) == 1]
    level = differenced(outcome)
    if level is not None and any(formula.factors[label] == lagged(level, 1) for label in single):
        written = re.fullmatch(r"diff\((.*)\)", formula.response)
        name = written[1] if written else f"the level of {formula.response}"
        outcome, formula = level, replace(formula, response=name, factors={**formula.factors, name: level})
    before = lagged(outcome, 1)
    kinds = {before: (1, 0), Call(SPATIAL, (outcome,)): (0, 1), Call(SPATIAL, (before,)): (1, 1)}
    own = {label: kinds[formula.factors[label]] for label in single if formula.factors[label] in kinds}
    terms = tuple(term for term in formula.terms if len(term) > 1 or term[0] not in own)
    for label in (label for term in terms for label in term):
        refuse_endogenous(label, formula.factors[label], formula.response, outcome)
    return replace(formula, terms=terms), own


def refuse_endogenous(label: str, term: Expression, response: str, outcome: Expression) -> None:
    """Refuses a term that reads all the outcome's columns in another period or another unit."""
    spatial = (part for part in parts(term) if isinstance(part, Call) and part.function == SPATIAL)
    elsewhere = {leaf.name for leaf in leaves(term) if leaf.lag} | {name for part in spatial for name in names(part)}
    if set(names(outcome)) <= elsewhere:
        raise InputError(
            f"{label} is made of the outcome's own past or neighbours, so it is not exogenous. A model can have "
            f"lag({response}), W({response}) and W(lag({response})), each as a term of its own, and no other such term."
        )
