"""Reads a model formula into terms, before any data is seen."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Token

from panelpipe.errors import InputError
from panelpipe.panel.expressions import Expression, Name, names, parse

LONGEST = 20_000
MOST_COLUMNS = 1_000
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
        _check_operators(source)
        parsed = formulaic.Formula(source)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, KeyError, AttributeError) as error:
        reason = str(error).splitlines()[0] if str(error) else "bad syntax"
        raise InputError(f'Cannot read the formula {text!r}: {reason} Write it like "y ~ x1 + log(x2)".') from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f'The formula {text!r} needs an outcome, one ~ and regressors, like "y ~ x1 + x2".')
    terms = [term for term in right if str(term) != "1"]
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


def _check_operators(source: str) -> None:
    """Refuse what the formula language would silently read otherwise than it looks, or take for ever to expand."""
    tokens = list(tokenize(source))
    outline = "".join(token.token if token.kind in _OUTLINED or token.token == "." else "x" for token in tokens)
    if "~" in outline and outline.partition("~")[0].strip("()") not in ("x", ""):
        raise InputError("A formula needs exactly one outcome. Put arithmetic inside I(...), as in I(y - x) ~ z.")
    if re.search(r"(x|\(x\))\*\*", outline):
        raise InputError("Outside I(...), x**2 and x^2 mean x crossed with itself, which is x. Write I(x**2).")
    if re.search(r"(?<!\d)\.(?!\d)", outline):
        raise InputError("A formula cannot use . for all other columns. Name the regressors.")
    for summand in re.split(r"\+(?![^()]*\))", outline):
        size = 1
        for crossed in re.split(r"(?<!\*)\*(?!\*)", summand):
            power = re.search(r"\*\*(\d{1,9})", crossed)
            size *= (crossed.count("+") + 2) ** min(int(power[1]) if power else 1, 64)
        if size > 10 * MOST_COLUMNS:
            raise InputError(f"The formula expands to more than {MOST_COLUMNS:,} columns. Cross fewer terms.")
    _check_removals(source, tokens)


def _check_removals(source: str, tokens: list[Token]) -> None:
    """A minus takes a term out. When there is none to take, the user meant a difference or a hyphenated name."""
    depth, signs = 0, []
    for token in tokens:
        depth += {"(": 1, ")": -1}.get(token.token, 0) if token.kind is Token.Kind.CONTEXT else 0
        if token.kind is Token.Kind.OPERATOR and not depth and token.token[-1] in "+-":
            signs.append(token.source_end)
    for start, stop in pairwise([*signs, len(source)]):
        removed = source[start + 1 : stop].strip()
        if source[start] == "-" and removed not in ("0", "1"):
            before, after = (formulaic.Formula(f"{source[:end]} + 1") for end in (start, stop))
            if str(before) == str(after):
                raise InputError(
                    f"In a formula a minus removes a term, and {removed!r} is not in the model. Write a difference as "
                    "I(a - b), and a name with a hyphen in `backticks`."
                )
