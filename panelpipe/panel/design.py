"""Binds a formula to a panel: one expression per column of the design, the same in every tile."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelpipe.errors import InputError, suggest
from panelpipe.panel.arrays import Array
from panelpipe.panel.expressions import WHOLE_COLUMN, Call, Expression, Name, current
from panelpipe.panel.formula import MOST_COLUMNS, Formula
from panelpipe.panel.panel import Variable

HIGHEST_DEGREE = 10


@dataclass(frozen=True)
class Column:
    name: str
    expression: Expression


INTERCEPT = Column("Intercept", 1.0)


@dataclass(frozen=True)
class DesignMatrix:
    response: Column
    regressors: tuple[Column, ...]
    """Without the intercept."""
    intercept: bool


class ColumnFacts(Protocol):
    """Facts about a whole column, which no single tile knows."""

    def distinct(self, column: Column, most: int) -> Array:
        """Its sorted values; any more than `most` of them when there are more."""

    def mean_and_deviation(self, column: Column) -> tuple[float, float]: ...


@dataclass(frozen=True)
class _Factor:
    columns: list[Column]
    categorical: bool = False


def bind(formula: Formula, variables: Mapping[str, Variable], survey: ColumnFacts) -> DesignMatrix:
    binder = _Binder(variables, survey)
    response = Column(formula.response, binder.number(formula.response, formula.factors[formula.response]))
    used = dict.fromkeys(label for term in formula.terms for label in term)
    factors = {label: binder.factor(label, formula.factors[label]) for label in used}
    _check_subsets(formula, factors)
    coded = [[factors[label].columns[int(reduced) :] for label, reduced in term] for term in _coding(formula, factors)]
    _check_count(sum(math.prod(map(len, term)) for term in coded))
    regressors = tuple(_product(parts) for term in coded for parts in itertools.product(*term))
    return DesignMatrix(response, regressors, formula.intercept)


def _check_count(n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise InputError(f"The formula expands to more than {MOST_COLUMNS:,} columns. Cross fewer terms or levels.")


def _check_subsets(formula: Formula, factors: Mapping[str, _Factor]) -> None:
    """Coding goes through every subset of a term's categorical factors, and each distinct one takes a column."""
    subsets = set()
    for term in formula.terms:
        for chosen in itertools.product(*((label, "") if factors[label].categorical else (label,) for label in term)):
            subsets.add(frozenset(chosen) - {""})
            _check_count(len(subsets) - 1)


def _product(parts: tuple[Column, ...]) -> Column:
    expression = parts[0].expression
    for part in parts[1:]:
        expression = Call("multiply", (expression, part.expression))
    return Column(":".join(part.name for part in parts), expression)


def _coding(formula: Formula, factors: Mapping[str, _Factor]) -> list[list[tuple[str, bool]]]:
    """Each term's factors, and whether each loses its first level so that the design has full rank.

    That depends only on which factors are categorical, so formulaic works it out on two rows of stand-ins.
    """
    if not any(factor.categorical for factor in factors.values()):
        return [[(label, False) for label in term] for term in formula.terms]
    import formulaic
    import pandas as pd

    stand_in = {label: f"f{index}" for index, label in enumerate(factors)}
    labels = {name: label for label, name in stand_in.items()}
    rows = {stand_in[k]: pd.Categorical(["a", "b"]) if f.categorical else [0.0, 1.0] for k, f in factors.items()}
    terms = [":".join(stand_in[label] for label in term) for term in formula.terms]
    matrix = formulaic.model_matrix(" + ".join([str(int(formula.intercept)), *terms]), pd.DataFrame(rows), context={})
    return [
        [(labels[scoped.factor.expr], scoped.reduced) for scoped in term.factors]
        for entry in matrix.model_spec.structure
        for term in entry.scoped_terms
        if term.factors
    ]


@dataclass(frozen=True)
class _Binder:
    variables: Mapping[str, Variable]
    survey: ColumnFacts

    def factor(self, label: str, expression: Expression) -> _Factor:
        match expression:
            case Name(name) if (levels := self.variables[name].levels) is not None:
                _refuse_dates(name, levels)
                return self._dummies(label, expression, levels)
            case Call("C", (Name(name) as inner,)) if (levels := self.variables[name].levels) is not None:
                return self._dummies(label, inner, levels)
            case Call("C", (argument,)):
                return self._dummies(label, self.number(label, argument), None)
            case Call("poly", (argument, degree)):
                if not isinstance(degree, float) or degree not in range(1, HIGHEST_DEGREE + 1):
                    raise InputError(f"The degree in {label!r} must be a whole number from 1 to {HIGHEST_DEGREE}.")
                base = self.number(label, Call("scale", (argument,)))
                powers = range(1, int(degree) + 1)
                return _Factor([Column(f"{label}[{power}]", Call("power", (base, float(power)))) for power in powers])
        return _Factor([Column(label, self.number(label, expression))])

    def number(self, label: str, expression: Expression) -> Expression:
        """The expression with whole-column facts filled in, checked to be numeric throughout."""
        match expression:
            case Call("equal" | "not_equal" as test, (Name(name) as column, str(level))):
                levels = self.variables[name].levels or ()
                if level not in levels:
                    raise InputError(f"In {label!r}, {name!r} has no text value {level!r}.{suggest(level, levels)}")
                return Call(test, (column, float(levels.index(level))))
            case Call("center" | "scale" as function, (argument,)):
                inner = self.number(label, argument)
                unlagged = Column(label, current(inner))  # so that all its lags have one scale
                mean, deviation = self.survey.mean_and_deviation(unlagged)
                centred = Call("subtract", (inner, mean))
                return centred if function == "center" else Call("divide", (centred, deviation or 1.0))
            case Call(function, _) if function in WHOLE_COLUMN:
                raise InputError(f"In {label!r}, {function}(...) gives several columns, so it must stand on its own.")
            case Call(function, arguments):
                return Call(function, tuple(self.number(label, argument) for argument in arguments))
            case Name(name) if text := self.variables[name].levels:
                raise InputError(f"{label!r} needs numbers, but {name!r} holds text, such as {text[0]!r}.")
            case str():
                raise InputError(f"In {label!r}, text can only be compared with a column, as in I(state == 'Ohio').")
        return expression

    def _dummies(self, label: str, codes: Expression, levels: tuple[str, ...] | None) -> _Factor:
        values = self.survey.distinct(Column(label, codes), MOST_COLUMNS)
        if len(values) > MOST_COLUMNS:
            raise InputError(
                f"{label!r} has more than {MOST_COLUMNS:,} levels, and each would be a regressor. Group the levels; "
                "unit and period effects belong in the test's fixed effects."
            )
        shown = {
            float(v): np.format_float_positional(v, trim="-") if levels is None else levels[int(v)] for v in values
        }
        order = shown if levels is None else sorted(shown, key=shown.__getitem__)
        return _Factor([Column(f"{label}[{shown[v]}]", Call("equal", (codes, v))) for v in order], categorical=True)


def _refuse_dates(name: str, levels: tuple[str, ...]) -> None:
    """A date might be meant as a trend or as dummies."""
    if levels and all(re.match(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}", level) for level in levels[:100]):
        raise InputError(
            f"{name!r} holds dates. Write C({name}) for a dummy for each, or make it a number for a trend."
        )
