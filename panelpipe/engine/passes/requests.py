"""Lets several kernels share one pass, and so its reading, its halos and the series that they have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar, cast

from panelpipe.engine.passes.evaluation import Kernel
from panelpipe.engine.passes.series import Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.runtime.graph import Lazy, Result, add_up

Other = TypeVar("Other")


@dataclass(frozen=True)
class Request(Generic[Result]):
    """A kernel to run on all the units, and what the client makes of its merged results."""

    series: Sequence[Series]
    kernel: Kernel
    finish: Callable[[Any], Result]
    merge: Kernel = add_up
    by_tiles: Callable[[], list[Lazy]] | None = None
    """The kernel's result on each unit block, found without joining the block's periods."""

    @staticmethod
    def known(result: Other) -> "Request[Other]":
        """One that needs no data."""
        return Request((), len, lambda _: result)

    def then(self, function: Callable[[Result], Other]) -> "Request[Other]":
        return cast(Request[Other], replace(cast(Any, self), finish=lambda sums: function(self.finish(sums))))


def lazily(engine: Engine, request: Request[Any], first_period: int) -> Lazy:
    """What its `finish` takes."""
    return engine.sums(request.series, request.kernel, first_period, request.merge, request.by_tiles)


def serve(engine: Engine, requests: Sequence[Request[Any]], first_period: int, label: str) -> list[Any]:
    """In one pass. Where a block's periods must first be joined, each takes its own, which needs less memory."""
    reading = [request for request in requests if request.series]

    def computed(request: Request[Any]) -> Any:
        return engine.compute(lazily(engine, request, first_period), label=label)[0]

    shared = len(reading) > 1 and engine.has_all_periods((together := _together(reading)).series, first_period)
    results = iter(computed(together) if shared else map(computed, reading))
    return [request.finish(next(results) if request.series else None) for request in requests]


def _together(requests: Sequence[Request[Any]]) -> Request[list[Any]]:
    spans = pairwise(accumulate((len(request.series) for request in requests), initial=0))
    kernels = [(request.kernel, slice(*span)) for request, span in zip(requests, spans, strict=True)]
    series, merges = [one for request in requests for one in request.series], [request.merge for request in requests]
    return Request(series, partial(_run_each, kernels), list, partial(_merge_each, merges))


def _run_each(kernels: list[tuple[Kernel, slice]], series: list[Any]) -> list[Any]:
    return [kernel(series[own]) for kernel, own in kernels]


def _merge_each(merges: list[Kernel], parts: list[list[Any]]) -> list[Any]:
    return [merge(list(own)) for merge, own in zip(merges, zip(*parts, strict=True), strict=True)]
