"""Lets several computations, each a sequence of passes, share their passes.

A computation is a generator. It yields `ByUnit` recipes, and is sent their sums over all blocks of units.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Self, TypeAlias, TypeVar, cast

from panelpipe.engine.passes.series import Series
from panelpipe.engine.passes.tiles import Engine

Result = TypeVar("Result")
Passes: TypeAlias = Generator[Sequence[Series], Sequence[Any], Result]


class Merging:
    """A result that is merged with another where sums are added."""

    def __init__(self, value: Any, merge: Callable[[list[Any]], Any]) -> None:
        self.value, self.merge = value, merge

    def __add__(self, other: Self) -> Self:
        return type(self)(self.merge([self.value, other.value]), self.merge)


def run(engine: Engine, passes: Passes[Result], first_period: int, label: str) -> Result:
    try:
        wanted = next(passes)
        while True:
            wanted = passes.send(engine.compute(engine.sums(wanted, tuple, first_period), label=label)[0])
    except StopIteration as finished:
        return cast(Result, finished.value)


def together(computations: Sequence[Passes[Any]]) -> Passes[list[Any]]:
    """One computation that takes as many passes as the longest of some."""
    results: list[Any] = [None] * len(computations)
    replies: dict[int, Any] = dict.fromkeys(range(len(computations)))
    while True:
        wanted = {}
        for place, reply in replies.items():
            try:
                wanted[place] = computations[place].send(reply)
            except StopIteration as finished:
                results[place] = finished.value
        if not wanted:
            return results
        sums = iter((yield [recipe for recipes in wanted.values() for recipe in recipes]))
        replies = {place: [next(sums) for _ in recipes] for place, recipes in wanted.items()}
