"""Runs Dask graphs, on the active cluster or on threads, with progress on a terminal."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from panelpipe.runtime.allocator import reusing_memory
from panelpipe.runtime.progress import Reporter, progress_of, shows_progress
from panelpipe.runtime.watch import last_threads, watching

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> "Client | None":
    """The client that graphs go to. Inside a worker's task there is none: that work stays where it is."""
    if "distributed" not in sys.modules or _inside_worker():
        return None
    try:
        client: Client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    return client


def cluster_threads() -> int:
    """As many as the active cluster had when it was last asked. Zero without one."""
    client = active_client()
    return 0 if client is None else last_threads.get(client, 0)


def compute(*things: Any, label: str = "Computing") -> tuple[Any, ...]:
    """`dask.compute`, with a progress bar and without BLAS threads fighting Dask's."""
    import dask

    client = active_client()
    shown = shows_progress()
    with progress_of(label, one_pass=True) as report:
        if client is not None:
            return _on_cluster(client, things, report if shown else None)
        if _inside_worker():
            return tuple(dask.compute(*things, scheduler="synchronous"))

        def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
            done = len(state["finished"])
            report(done, done + sum(len(state[stage]) for stage in ("ready", "waiting", "running")))

        with _ready_for_threads():
            return tuple(dask.compute(*things, callbacks=[(None, None, None, after_task, None)]))


def in_turn(tasks: Mapping[str, Any], key: str, label: str) -> Any:
    """One key of a graph, on this thread."""
    from dask.local import get_sync

    with progress_of(label, one_pass=True), nullcontext() if _inside_worker() else _ready_for_threads():
        return get_sync(tasks, key, callbacks=[])


def on_threads(calls: Mapping[Any, Callable[[], Any]], receive: Callable[[Any, Any], None]) -> None:
    """Start calls in order on this process's threads, cluster or not. `receive` gets each name and result at once."""
    from dask.task_spec import Task
    from dask.threaded import get

    # Of tasks that need no other, Dask starts the one whose key sorts last.
    names = {f"call-{len(calls) - place:012}": name for place, name in enumerate(calls)}
    tasks = {key: Task(key, calls[name]) for key, name in names.items()}
    with _ready_for_threads():
        get(
            tasks,
            list(tasks),
            callbacks=[(None, None, None, lambda key, result, *_: receive(names[key], result), None)],
        )


@contextmanager
def _ready_for_threads() -> Iterator[None]:
    """Prepare this process to run tasks on several threads."""
    with reusing_memory(), _blas().limit(limits=1):
        yield


def _on_cluster(client: "Client", things: tuple[Any, ...], report: Reporter | None) -> tuple:
    """The work is submitted whether or not there are workers: an adaptive cluster starts some only then."""
    import dask

    with watching(client) as watch:
        future, most = client.compute(dask.delayed(tuple)(list(things))), 1
        try:
            while watch.first_done([future]) is None:
                if report and watch.n_threads:
                    with suppress(OSError):  # the watch will tell of a scheduler that is lost
                        left = client.run_on_scheduler(_tasks_left)
                        most = max(most, left)
                        report(most - left, most)
            return tuple(future.result())
        finally:
            future.release()


def _tasks_left(dask_scheduler: Any) -> int:
    waiting = ("waiting", "queued", "processing")
    return sum(group.states[state] for group in dask_scheduler.task_groups.values() for state in waiting)


def _inside_worker() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "key")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the controller looks for libraries)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
