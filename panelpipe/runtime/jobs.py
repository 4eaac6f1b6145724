"""Runs many independent jobs through Dask, on the active cluster or on threads, and hands over each result at once."""

import itertools
import operator
import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from panelpipe.runtime.execution import active_client, on_threads
from panelpipe.runtime.progress import progress_of
from panelpipe.runtime.watch import Watch, watching

AHEAD = 3
"""Jobs submitted for each thread of a cluster: enough to keep it busy, and few enough that millions stay small."""
WAVE = 64
"""Jobs for each thread in one local graph, which holds their results until it ends."""

Receiver: TypeAlias = Callable[[int, Any], None]

_prepared: dict[tuple[str, str], Any] = {}
_preparing = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`work(prepare(inputs))`. A process prepares once for consecutive jobs with the same key."""

    key: str
    prepare: Callable[[Any], Any]
    work: Callable[[Any], Any]


def run_jobs(jobs: Sequence[Job], inputs: Any, label: str, receive: Receiver) -> None:
    """Call `receive` in this thread with each job's position and result, in order of completion."""
    token, done = uuid.uuid4().hex, itertools.count(1)
    with progress_of(label) as report:

        def finished(place: int, result: Any) -> None:
            receive(place, result)
            report(next(done), len(jobs))

        report(0, len(jobs))
        if (client := active_client()) is None:
            _in_waves(jobs, token, inputs, finished)
        else:
            with watching(client) as watch:
                _on_cluster(watch, jobs, token, inputs, finished)


def _in_waves(jobs: Sequence[Job], token: str, inputs: Any, receive: Receiver) -> None:
    import dask
    from dask.system import CPU_COUNT

    size = WAVE * (dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        for start in range(0, len(jobs), size):
            wave = enumerate(jobs[start : start + size], start)
            on_threads({place: partial(_run, job, token, inputs) for place, job in wave}, receive)
    finally:
        _forget(token)


def _on_cluster(watch: Watch, jobs: Sequence[Job], token: str, inputs: Any, receive: Receiver) -> None:
    """Not in waves, since at the end of each the workers would wait for the slowest."""
    client, waiting, n_done = watch.client, enumerate(jobs), 0
    running: dict[Any, int] = {}
    # A task, unlike scattered data, is made again when its worker dies. Dask does not search a partial for tasks.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = client.submit(partial(operator.getitem, [inputs], 0), key=f"inputs-{token}")
    try:
        watch.look()
        while n_done < len(jobs):
            room = AHEAD * max(watch.n_threads, 1) - len(running)
            for place, job in itertools.islice(waiting, max(room, 0)):
                running[client.submit(partial(_run, job, token), sent, key=f"replications-{uuid.uuid4().hex}")] = place
            if (finished := watch.first_done(list(running))) is not None:
                receive(running.pop(finished), finished.result())
                n_done += 1
    finally:
        with suppress(Exception):  # the cluster may be what failed, and that error is the one to report
            for future in (*running, sent):
                future.release()
            if watch.n_threads and client.status == "running":
                client.run(_forget, token, on_error="ignore")


def _run(job: Job, token: str, inputs: Any) -> Any:
    with _preparing:
        if (token, job.key) not in _prepared:
            for stale in list(_prepared)[:-1]:
                del _prepared[stale]
            _prepared[token, job.key] = job.prepare(inputs)
        shared = _prepared[token, job.key]
    return job.work(shared)


def _forget(token: str) -> None:
    for key in [key for key in list(_prepared) if key[0] == token]:
        _prepared.pop(key, None)
