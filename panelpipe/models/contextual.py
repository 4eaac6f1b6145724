"""The regressors that `contextual` and `lagged_regressors` stand for."""

from collections.abc import Sequence

from panelpipe.engine.passes.series import Earlier, Lag
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import CONTEXTUAL, LAGGED_REGRESSORS, SPATIAL_LAG
from panelpipe.models.specification import Regressors, Specification
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import SPATIAL, Call, Name, current, is_spatial, lagged
from panelpipe.panel.formula import Formula
from panelpipe.panel.lags import refuse_endogenous


def added_regressors(model: Specification, contextual: Sequence[str] = ()) -> dict[str, Regressors]:
    """`contextual` names terms, by default all. A lag that the formula has already is not added, nor lagged again."""
    own = {column.expression for column in model.design.regressors}
    terms = model.columns_of(contextual) or [c for c in model.design.regressors if not is_spatial(c.expression)]
    if any(column.expression == model.outcome.expression for column in terms):
        raise InputError(
            "The neighbours' outcome is the spatial lag, not a contextual effect. Drop it from --contextual."
        )
    for column in terms:
        refuse_endogenous(column.name, column.expression, model.outcome.name, model.outcome.expression)
    near = [column for column in terms if Call(SPATIAL, (column.expression,)) not in own]
    past = [
        c
        for c in model.design.regressors
        if current(c.expression) == c.expression and lagged(c.expression, 1) not in own
    ]
    taken = set(model.regressors)

    def label(function: str, column: Column) -> str:
        """The data may have a column of its own that is called W(x)."""
        return f"{function}(`{column.name}`)" if (plain := f"{function}({column.name})") in taken else plain

    return {
        CONTEXTUAL: {label(SPATIAL, column): Lag(model.matrix(SPATIAL_LAG), column) for column in near},
        LAGGED_REGRESSORS: {label("lag", column): Earlier(column) for column in past},
    }


def contextual_terms(formula: Formula) -> tuple[str, ...]:
    """The formula's terms that are no spatial lags, as text that parses to them again."""

    def written(label: str) -> str:
        return f"`{label}`" if formula.factors[label] == Name(label) and not label.isidentifier() else label

    terms = (term for term in formula.terms if not any(is_spatial(formula.factors[label]) for label in term))
    return tuple(":".join(map(written, term)) for term in terms)
