"""Series recipes flattened into steps that a worker can run on one tile."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from panelpipe.engine.passes.series import ByPeriod, ByUnit, Combination, Earlier, Field, Lag, Reach, Series, Several
from panelpipe.panel import expressions
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix

ASIDE = "\0input "
"""Begins the name that stands in an expression for one of its step's inputs."""
OVER_LINKS = (Lag, Reach)


@dataclass
class Step:
    kind: type
    inputs: tuple[int, ...]
    detail: Any
    """The column, the coefficients, the period values, the function, or the number of the matrix or field."""
    depth: int
    """How many spatial lags deep it is, and so how many exchanges of halos it waits for."""
    history: int = 0
    """Periods before the tile that later steps need."""
    fused: bool = False
    """Whether it is a spatial lag that one compiled loop alone would read, so that the loop can take it itself."""


class Program:
    """The client's side: steps in dependency order, and the large things that they refer to by number."""

    def __init__(self, series: Sequence[Series], weights: Matrix | None) -> None:
        """`weights` are those of a formula's W()."""
        self._weights = weights
        self.steps: list[Step] = []
        self.matrices: list[Matrix] = []
        self.fields: list[Field] = []
        self._numbers: dict[Series, int] = {}
        self.outputs = [self._add(recipe) for recipe in series]
        readers = defaultdict(set, {number: {number} for number in self.outputs})
        for number, step in reversed(list(enumerate(self.steps))):
            kinds = [self.steps[reader].kind for reader in readers[number]]
            step.fused = step.kind is Lag and kinds in ([Several], [Combination])
            for source in step.inputs:
                readers[source] |= readers[number] if step.kind is Earlier else {number}
                self.steps[source].history = max(self.steps[source].history, step.history + (step.kind is Earlier))

    @property
    def depth(self) -> int:
        return max(step.depth for step in self.steps)

    def behind(self, outputs: Iterable[int]) -> list[Step]:
        """The steps that some outputs depend on, themselves included."""
        return [self.steps[number] for number in sorted(count_uses(self.steps, outputs))]

    def _add(self, recipe: Series) -> int:
        if recipe not in self._numbers:
            inner: Sequence[Series] = ()
            detail: Any = recipe
            match recipe:
                case Column(name, expressions.Call(expressions.SPATIAL, (argument,))) if self._weights:
                    return self._add(Lag(self._weights, Column(name, argument)))
                case Column(name, expression) if expressions.is_spatial(expression):
                    lags: list[Series] = []
                    inner, detail = lags, Column(name, _set_aside(name, expression, lags))
                case Lag(matrix, source) | Reach(matrix, source):
                    if matrix not in self.matrices:
                        self.matrices.append(matrix)
                    inner, detail = [source], self.matrices.index(matrix)
                case Earlier(source):
                    inner, detail = [source], None
                case Combination(parts, coefficients):
                    inner, detail = parts, coefficients
                case ByUnit(function, parts):
                    inner, detail = parts, function
                case Several(parts):
                    inner, detail = parts, None
                case ByPeriod(values):
                    detail = values
                case Field():
                    detail = len(self.fields)
                    self.fields.append(recipe)
            inputs = tuple(self._add(source) for source in inner)
            depth = max((self.steps[number].depth for number in inputs), default=0) + isinstance(recipe, Lag | Reach)
            self._numbers[recipe] = len(self.steps)
            self.steps.append(Step(type(recipe), inputs, detail, depth))
        return self._numbers[recipe]


def variables_of(column: Column) -> list[str]:
    """Those that a step reads from the panel."""
    return [leaf.key for leaf in expressions.leaves(column.expression) if not leaf.key.startswith(ASIDE)]


def _set_aside(name: str, expression: expressions.Expression, lags: list[Series]) -> expressions.Expression:
    """With each spatial lag moved to a list, and a name in its place."""
    if not isinstance(expression, expressions.Call):
        return expression
    if expression.function != expressions.SPATIAL:
        return expressions.Call(
            expression.function, tuple(_set_aside(name, part, lags) for part in expression.arguments)
        )
    lags.append(Column(name, expression))
    return expressions.Name(f"{ASIDE}{len(lags) - 1}")


def count_uses(steps: Sequence[Step], outputs: Iterable[int], given: Collection[int] = ()) -> Counter[int]:
    """How often each step is read on the way to some outputs. The `given` steps need no inputs."""
    uses = Counter(outputs)
    for number in reversed(range(len(steps))):
        if number in uses and number not in given:
            uses.update(steps[number].inputs)
    return uses
