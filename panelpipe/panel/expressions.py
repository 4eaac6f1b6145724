"""Arithmetic on columns, as data. Python's parser reads the text, and nothing in it is ever executed."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from panelpipe.errors import InputError, suggest
from panelpipe.panel.arrays import Array

DEEPEST = 100
"""Levels of nesting. Expressions are bound, compared, sent to workers and evaluated by recursion."""
ELEMENTWISE = ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt", "arcsinh")
SPATIAL = "W"
WHOLE_COLUMN = {"C": 1, "center": 1, "scale": 1, "poly": 2}
"""Functions that need a fact about the whole column first, with the number of arguments that each takes."""
_ARGUMENTS = dict.fromkeys((*ELEMENTWISE, "I", SPATIAL, "lag", "diff"), 1) | WHOLE_COLUMN
MOST_DIFFERENCES = 4
"""Each one doubles the expression."""
_ELSEWHERE = {
    "ln": " Write log.",
    **dict.fromkeys(("factor", "as.factor"), " Write C."),
    **dict.fromkeys(("L", "shift"), " Write lag."),
    **dict.fromkeys(("w", "slag"), " Write W."),
}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}


@dataclass(frozen=True)
class Name:
    name: str
    lag: int = 0
    """Periods before the current one. `lag` and `diff` are resolved into this as they are parsed."""

    @property
    def key(self) -> str:
        """Among the variables of a panel that has been given its lags. No column can have a lag's key."""
        return f"\0lag({self.name}, {self.lag})" if self.lag else self.name


@dataclass(frozen=True)
class Call:
    function: str
    """A NumPy ufunc, the spatial lag, or one of WHOLE_COLUMN until the formula is bound to a panel."""
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Name | Call | float | str


def parse(text: str) -> Expression:
    quoted: dict[str, str] = {}

    def set_aside(match: re.Match[str]) -> str:
        quoted[stand_in := f"_quoted_{len(quoted)}_"] = match[1]
        return stand_in

    try:
        level: list[ast.AST] = [tree := ast.parse(re.sub(r"`([^`]*)`", set_aside, text), mode="eval").body]
        for _ in range(DEEPEST):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            raise InputError("The formula is nested too deeply. Compute some of it as a column beforehand.")
        return _convert(tree, quoted, text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"Cannot read {text!r} in the formula. Put a column's unusual name in `backticks`.") from None


def parts(expression: Expression) -> Iterator[Expression]:
    """The expression, and all those inside it."""
    yield expression
    for argument in expression.arguments if isinstance(expression, Call) else ():
        yield from parts(argument)


def leaves(expression: Expression) -> tuple[Name, ...]:
    """The columns that an expression reads, each with its lag."""
    return tuple(dict.fromkeys(part for part in parts(expression) if isinstance(part, Name)))


def names(expression: Expression) -> tuple[str, ...]:
    return tuple(dict.fromkeys(leaf.name for leaf in leaves(expression)))


def is_spatial(expression: Expression) -> bool:
    return any(isinstance(part, Call) and part.function == SPATIAL for part in parts(expression))


def lagged(expression: Expression, periods: int) -> Expression:
    if isinstance(expression, Call):
        return Call(expression.function, tuple(lagged(argument, periods) for argument in expression.arguments))
    return Name(expression.name, expression.lag + periods) if isinstance(expression, Name) else expression


def current(expression: Expression) -> Expression:
    """Moved forward in time until it reads the current period."""
    return lagged(expression, -min((leaf.lag for leaf in leaves(expression)), default=0))


def differenced(expression: Expression) -> Expression | None:
    """The level, if the expression is its change from the period before."""
    match expression:
        case Call("subtract", (level, before)) if before == lagged(level, 1):
            return level
    return None


def evaluate(expression: Expression, read: Callable[[str], Array]) -> Array:
    if isinstance(expression, Name):
        return read(expression.key)
    if isinstance(expression, Call):
        arguments = [evaluate(argument, read) for argument in expression.arguments]
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(np, expression.function)(*arguments), dtype=np.float64)
        if expression.function.startswith(("equal", "not_equal", "less", "greater")):
            result = np.where(np.isnan(arguments[0]) | np.isnan(arguments[1]), np.nan, result)
        return result
    return np.asarray(expression, dtype=np.float64)


def _convert(node: ast.expr, quoted: Mapping[str, str], text: str) -> Expression:
    def call(function: str, *arguments: ast.expr) -> Call:
        return Call(function, tuple(_convert(argument, quoted, text) for argument in arguments))

    match node:
        case ast.Constant(value=str(value)):
            return value
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name() | ast.Attribute() if (name := _dotted(node)) is not None:
            return Name(quoted.get(name, name))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return call(_OPERATORS[type(operator)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return call(_OPERATORS[type(sign)], operand)
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return call(_OPERATORS[type(comparison)], left, right)
        case ast.Call(function, arguments, keywords) if (name := _dotted(function)) is not None:
            name = name.removeprefix("np.")
            if name not in _ARGUMENTS:
                raise InputError(
                    f"A formula cannot call {name!r}.{_ELSEWHERE.get(name) or suggest(name, _ARGUMENTS)} "
                    f"Its functions are {', '.join(sorted(_ARGUMENTS))}."
                )
            if name == "lag" and not keywords and len(arguments) in (1, 2):
                periods = _convert(arguments[1], quoted, text) if len(arguments) == 2 else 1.0
                if not isinstance(periods, float) or not periods.is_integer() or periods < 1:
                    raise InputError(f"In the formula's {text!r}, the number of periods is a whole number from 1.")
                return lagged(_convert(arguments[0], quoted, text), int(periods))
            if keywords or len(arguments) != _ARGUMENTS[name]:
                takes = "a column and a degree" if name == "poly" else "one argument"
                raise InputError(f"In the formula's {text!r}, {name} takes {takes} and no options.")
            if name == "diff":
                if text.count("diff(") > MOST_DIFFERENCES:
                    raise InputError(f"A term can have at most {MOST_DIFFERENCES} differences. Make a column of some.")
                level = _convert(arguments[0], quoted, text)
                return Call("subtract", (level, lagged(level, 1)))
            return _convert(arguments[0], quoted, text) if name == "I" else call(name, *arguments)
    raise InputError(
        f"The formula's {text!r} is not allowed. A formula holds columns, numbers, arithmetic, comparisons and the "
        f"functions {', '.join(sorted(_ARGUMENTS))}; compute anything else as a column beforehand."
    )


def _dotted(node: ast.expr) -> str | None:
    """A plain name, or one with dots in it as R users write them."""
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)) is not None:
        return f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None
