"""Reads a model formula into terms, before any data is seen."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, Token

from panelpipe.errors import InputError
from panelpipe.panel.expressions import DEEPEST, Expression, Name, names, parse

LONGEST = 20_000
MOST_COLUMNS = 1_000
MOST_STEPS = 2_000_000
"""Of expanding a formula. A sum of MOST_COLUMNS terms takes a quarter of them."""
_OUTLINED = (Token.Kind.OPERATOR, Token.Kind.CONTEXT, Token.Kind.VALUE)
_NO_OUTCOME = "__"
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    terms: tuple[tuple[str, ...], ...]
    """Each term is a product of factors. The intercept is not among them."""
    intercept: bool
    factors: Mapping[str, Expression]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors.values() for name in names(factor)))


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str) or len(text) > LONGEST:
        raise InputError(f'The formula must be text of at most {LONGEST:,} characters, such as "y ~ x1 + log(x2)".')
    # R's ^ becomes ** first, because Python would parse it as a weaker operator than + and *.
    source = re.sub(rf"{_QUOTED}|\^", lambda match: "**" if match[0] == "^" else match[0], text)
    try:
        tokens, expansion = list(tokenize(source)), _Expansion()
        _check_operators(tokens)
        parsed = expansion.of(source)
        _check_removals(source, tokens, expansion)
    except InputError:
        raise
    except (RecursionError, MemoryError):  # the second is how Python's parser reports a full stack
        raise InputError("The formula is nested too deeply. Compute some of it as a column beforehand.") from None
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError) as error:
        reason = str(error).splitlines()[0] if str(error) else "bad syntax"
        raise InputError(f'Cannot read the formula {text!r}: {reason} Write it like "y ~ x1 + log(x2)".') from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f'The formula {text!r} needs an outcome, one ~ and regressors, like "y ~ x1 + x2".')
    terms = [term for term in right if str(term) != "1"]
    if len(terms) > MOST_COLUMNS or any(len(term.factors) > DEEPEST for term in terms):
        raise _too_large()
    factors = {factor.expr: _expression(factor) for term in (left[0], *terms) for factor in term.factors}
    return Formula(
        text=text,
        response=left[0].factors[0].expr,
        terms=tuple(tuple(factor.expr for factor in term.factors) for term in terms),
        intercept=len(terms) < len(right),
        factors=factors,
    )


def parse_terms(terms: Sequence[str]) -> Formula:
    """A list of terms, such as the contextual regressors. The outcome is a constant that reads no column."""
    formula = parse_formula(f"{_NO_OUTCOME} ~ {' + '.join(terms)}")
    return replace(formula, factors={**formula.factors, _NO_OUTCOME: 0.0})


def _expression(factor: Factor) -> Expression:
    expression = Name(factor.expr) if factor.eval_method == Factor.EvalMethod.LOOKUP else parse(factor.expr)
    if not names(expression):
        raise InputError(f"The formula's {factor.expr!r} uses no column. Put arithmetic inside I(...).")
    return expression


def _too_large() -> InputError:
    return InputError(
        f"The formula expands to more than {MOST_COLUMNS:,} columns, or is too intricate. Cross fewer terms."
    )


class _Expansion(DefaultOperatorResolver):
    """Formulaic's operators, each of which first counts the work that it is about to do."""

    steps = 0

    def of(self, source: str) -> Any:
        self._count(10 * len(source))
        return formulaic.Formula(source, _parser=DefaultFormulaParser(operator_resolver=self))

    @property
    def operators(self) -> list[Operator]:
        operators: list[Any] = super().operators
        for operator in operators:
            if not operator.structural and operator.arity == 2:
                operator.to_terms = partial(self._apply, operator.symbol, operator.to_terms)
        return operators

    def _apply(self, symbol: str, apply: Callable[..., Any], left: Any, right: Any, **context: Any) -> Any:
        steps = len(left) + len(right)
        if symbol not in "+-":
            length = max((len(term.factors) for term in (*left, *right)), default=1)
            n_products = len(left) * len(right) if symbol in "*:" else steps
            if symbol == "**":
                if not re.fullmatch(r"0*[1-9]\d?", power := "".join(map(str, right))) or len(right) != 1:
                    raise InputError("Terms are crossed to a power from 1 to 99, as in (a + b + c)**2.")
                n_products = int(power) * len(left) ** int(power)
            steps += n_products * (20 + length)
        self._count(steps)
        return apply(left, right, **context)

    def _count(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MOST_STEPS:
            raise _too_large()


def _check_operators(tokens: list[Token]) -> None:
    """Refuse what the formula language would silently read otherwise than it looks."""
    outline = "".join(token.token if token.kind in _OUTLINED or token.token == "." else "x" for token in tokens)
    if "~" in outline and outline.partition("~")[0].strip("()") not in ("x", ""):
        raise InputError("A formula needs exactly one outcome. Put arithmetic inside I(...), as in I(y - x) ~ z.")
    if re.search(r"(x|\(x\))\*\*", outline):
        raise InputError("Outside I(...), x**2 and x^2 mean x crossed with itself, which is x. Write I(x**2).")
    if re.search(r"(?<!\d)\.(?!\d)", outline):
        raise InputError("A formula cannot use . for all other columns. Name the regressors.")


def _check_removals(source: str, tokens: list[Token], expansion: _Expansion) -> None:
    """A minus takes a term out. When there is none to take, the user meant a difference or a hyphenated name."""
    depth, signs = 0, []
    for token in tokens:
        depth += {"(": 1, ")": -1}.get(token.token, 0) if token.kind is Token.Kind.CONTEXT else 0
        if token.kind is Token.Kind.OPERATOR and not depth and token.token[-1] in "+-":
            signs.append(token.source_end)
    for start, stop in pairwise([*signs, len(source)]):
        removed = source[start + 1 : stop].strip()
        if source[start] == "-" and removed not in ("0", "1"):
            before, after = (expansion.of(f"{source[:end]} + 1") for end in (start, stop))
            if str(before) == str(after):
                raise InputError(
                    f"In a formula a minus removes a term, and {removed!r} is not in the model. Write a difference as "
                    "I(a - b), and a name with a hyphen in `backticks`."
                )
