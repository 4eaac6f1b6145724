"""Builds Dask graphs, or for a small input calls the same functions at once."""

import operator
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from panelpipe.runtime import execution
from panelpipe.runtime.resident import by_reference

FAN_IN = 4
"""Fixed here, not taken from Dask's settings, so that sums are merged in one order on any cluster."""
FEWEST_TASKS = 2
"""So few are not worth handing to threads: one piece of work, and the task that gathers its result."""
LARGEST_BUNDLE = FAN_IN**2
TASKS_PER_THREAD = 2
"""Work is bundled into fewer tasks only while each thread of the cluster still gets this many."""

Lazy: TypeAlias = Any
"""A value that `Graph.compute` will deliver: a node of a Dask graph, or in an eager graph the value itself."""


Result = TypeVar("Result")


@dataclass(frozen=True)
class Pending(Generic[Result]):
    """A lazy value, and what the client does with it once it is computed."""

    lazy: Lazy
    finish: Callable[[Any], Result]


@dataclass(frozen=True, eq=False)
class _Node:
    key: Any
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    foreign: Any = None
    """The graph of the Dask collection that has this key already, if the node is not one of ours."""
    inline: bool = False
    """Whether it runs inside each task that uses it, and is no task of its own."""


@dataclass(frozen=True)
class Graph:
    eager: bool
    most_threads: int = 0
    """If set, limits the tasks that run at once without a cluster, unless Dask's own setting says otherwise."""

    def task(self, function: Callable[..., Any], *arguments: Any) -> Lazy:
        """Call a function later. An argument may be lazy or a list of lazy values; nothing else is searched."""
        if self.eager:
            return function(*arguments)
        name = getattr(function, "__name__", "task").strip("_")
        return _Node(f"{name}-{uuid.uuid4().hex}", function, arguments)

    def bundled(self, parts: Sequence[Lazy], most: int = LARGEST_BUNDLE) -> list[Lazy]:
        """The same values, which must be small. On a cluster, runs of up to `most` are made by one task."""
        size, members = self._bundle_size(len(parts), most), list[Lazy]()
        for start in range(0, len(parts), size) if size > 1 else ():
            some = parts[start : start + size]
            name = some[0].key.rpartition("-")[0]
            bundle = _Node(f"{name}-{uuid.uuid4().hex}", list, (list(map(_inlined, some)),))
            members += [self.picked(bundle, place) for place in range(len(some))]
        return members or list(parts)

    def part(self, whole: Lazy, key: Any) -> Lazy:
        return self.task(operator.getitem, whole, key)

    def picked(self, whole: Lazy, key: Any) -> Lazy:
        """A part that takes no task. Whoever uses it is sent the whole."""
        return _inlined(self.part(whole, key))

    def merged(
        self, parts: Sequence[Lazy], merge: Callable[[list[Any]], Any], absorb: bool = False, fan_in: int = FAN_IN
    ) -> Lazy:
        """Merge neighbouring parts in a tree whose shape depends on their number alone.

        With `absorb`, for parts that nothing else uses, one task on a cluster may make a whole branch of that tree.
        """
        level, size = list(parts), self._bundle_size(len(parts)) if absorb else 1
        while len(level) > 1:
            if size > 1:
                level, size = list(map(_inlined, level)), size // fan_in
            groups = [level[start : start + fan_in] for start in range(0, len(level), fan_in)]
            level = [self.task(merge, group) if len(group) > 1 else group[0] for group in groups]
        return level[0]

    def total(self, parts: Sequence[Lazy], absorb: bool = False) -> Lazy:
        """The sum of numbers or arrays, or of tuples or dataclasses of them."""
        return self.merged(parts, add_up, absorb)

    def compute(self, *values: Lazy, label: str = "Computing") -> tuple[Any, ...]:
        if not any(isinstance(value, _Node) for value in values):
            return values
        import dask
        from dask.delayed import Delayed
        from dask.system import CPU_COUNT

        last = _Node(f"results-{uuid.uuid4().hex}", tuple, (list(values),))
        if len(tasks := _tasks(last)) <= FEWEST_TASKS and execution.active_client() is None:
            return tuple(execution.in_turn(tasks, last.key, label))
        limited = self.most_threads and not dask.config.get("num_workers", None)
        with dask.config.set(num_workers=min(CPU_COUNT, self.most_threads)) if limited else nullcontext():
            results: tuple[Any, ...] = execution.compute(Delayed(last.key, tasks), label=label)[0]
        return results

    def _bundle_size(self, count: int, most: int = LARGEST_BUNDLE) -> int:
        """A power of the fan-in. A scheduler takes milliseconds over each task, where threads take next to none."""
        threads, size = 0 if self.eager else execution.cluster_threads(), 1
        while (
            threads
            and size * FAN_IN <= min(most, LARGEST_BUNDLE)
            and count >= size * FAN_IN * TASKS_PER_THREAD * threads
        ):
            size *= FAN_IN
        return size


def blocks_of(array: Any) -> dict[tuple[int, ...], Lazy]:
    """The blocks of a Dask array by their position, as arguments for the tasks of a graph that is not eager."""
    blocks = array.to_delayed()
    return {place: _Node(block.key, tuple, (), block.dask) for place, block in np.ndenumerate(blocks)}


def side_by_side(parts: Sequence[Lazy], shapes: Sequence[tuple[int, int]]) -> Any:
    """A Dask array of some lazy two-dimensional blocks, which are computed only when it is."""
    import dask.array

    name = f"blocks-{uuid.uuid4().hex}"
    parts = [replace(part, inline=False) if isinstance(part, _Node) and part.inline else part for part in parts]
    tasks: dict[Any, Any] = _tasks(_Node(name, tuple, (list(parts),)))
    del tasks[name]
    for place, part in enumerate(parts):
        tasks[name, 0, place] = part.key if isinstance(part, _Node) else part
    return dask.array.Array(tasks, name, ((shapes[0][0],), tuple(width for _, width in shapes)), dtype=float)


def add_up(parts: list[Any]) -> Any:
    first = parts[0]
    if is_dataclass(first) and not isinstance(first, type):
        return replace(first, **{f.name: add_up([getattr(part, f.name) for part in parts]) for f in fields(first)})
    if isinstance(first, tuple):
        return tuple(add_up(list(column)) for column in zip(*parts, strict=True))
    return reduce(operator.add, parts)


def _inlined(value: Lazy) -> Lazy:
    return replace(value, inline=True) if isinstance(value, _Node) and value.foreign is None else value


def _tasks(last: _Node) -> dict[str, Any]:
    """The graph behind a node, in time linear in its size; chaining `dask.delayed` copies it at every step."""
    from dask.task_spec import List, Task, TaskRef

    tasks: dict[str, Any] = {}
    waiting, foreign, client = [last], {}, execution.active_client()

    def refer(argument: Any) -> Any:
        if isinstance(argument, _Node) and argument.inline:
            return Task(None, argument.function, *map(refer, argument.arguments))
        if isinstance(argument, _Node):
            waiting.append(argument)
            return TaskRef(argument.key)
        if isinstance(argument, list) and any(isinstance(item, _Node) for item in argument):
            return List(*map(refer, argument))
        if client is not None and (reference := by_reference(argument, client)):
            return Task(None, reference[0], List(*reference[1]))
        return argument

    while waiting:
        node = waiting.pop()
        if node.foreign is not None:
            foreign[id(node.foreign)] = node.foreign
        elif node.key not in tasks:
            tasks[node.key] = Task(node.key, node.function, *map(refer, node.arguments))
    for graph in foreign.values():
        tasks.update(graph)
    return tasks
