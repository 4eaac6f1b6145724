"""Gathers the regressors that are one term's lags and differences, since a change in the term moves them all."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Self

from panelpipe.engine.passes.series import Earlier, Lag, Series
from panelpipe.models.specification import Regressors
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import SPATIAL, Call, Expression, current, differenced, is_spatial, names


class Part(NamedTuple):
    """A regressor that a lasting change of one in its term moves by one."""

    name: str
    spatial: bool
    """Whether it is the neighbours' value."""
    at_once: bool
    lastingly: bool


@dataclass(frozen=True)
class _Derivation:
    """A regressor as some lags and differences of a base. Those all commute."""

    name: str
    label: str
    """Without its lags."""
    base: Expression
    spatial_lags: int
    differences: int
    past: bool

    @classmethod
    def of(cls, name: str, series: Series) -> Self:
        column = series.inner if isinstance(series, Lag | Earlier) else series
        assert isinstance(column, Column)
        base, label, spatial_lags, differences = current(column.expression), column.name, 0, 0
        past = base != column.expression
        while isinstance(base, Call):
            if base.function == SPATIAL:
                base, spatial_lags = base.arguments[0], spatial_lags + 1
            elif (level := differenced(base)) is not None:
                base, differences = level, differences + 1
            else:
                break
        label = _without_lags(label) if past or spatial_lags else label
        return cls(
            name, label, base, spatial_lags + isinstance(series, Lag), differences, past or isinstance(series, Earlier)
        )


def separable_terms(regressors: Regressors, period_columns: Collection[str]) -> tuple[dict[str, list[Part]], list[str]]:
    """By label, the terms that can change while the others stay put; and the labels of the rest.

    The intercept, trends and period dummies are in neither.
    """
    groups: dict[Expression, list[_Derivation]] = {}
    for derivation in map(_Derivation.of, regressors, regressors.values()):
        if set(names(derivation.base)) - set(period_columns):
            groups.setdefault(derivation.base, []).append(derivation)
    uses = Counter(name for source in set(map(_source, groups)) for name in names(source))
    terms, refused = {}, []
    for base, group in groups.items():
        # Without x or lag(x) in the model, the term is diff(x) itself.
        plainest = min(group, key=lambda one: (one.differences, one.spatial_lags, one.past))
        interaction = isinstance(base, Call) and base.function == "multiply" and ":" in plainest.label
        shared = all(uses[name] > 1 or name in period_columns for name in names(base))
        if interaction or shared or is_spatial(base) or any(one.spatial_lags > 1 for one in group):
            refused.append(plainest.label)
        else:
            terms[plainest.label] = [
                Part(one.name, bool(one.spatial_lags), not one.past, one.differences == plainest.differences)
                for one in group
            ]
    return terms, refused


def _without_lags(label: str) -> str:
    """Turns diff(W(lag(x, 2))) into diff(x). It stops at any arithmetic."""
    call = re.fullmatch(r"([\w.]+)\((.*?)(, \d+)?\)", label)
    if not call or min(accumulate((c == "(") - (c == ")") for c in call[2]), default=-1) < 0:
        return label
    inner = _without_lags(call[2])
    return inner if call[1] in (SPATIAL, "lag") else f"{call[1]}({inner}{call[3] or ''})"


def _source(base: Expression) -> Expression:
    """The dummies of one factor are each a change from its first level, so they count as one term."""
    dummy = isinstance(base, Call) and base.function == "equal" and isinstance(base.arguments[1], float)
    return Call("C", base.arguments[:1]) if isinstance(base, Call) and dummy else base
