"""Runs many independent jobs, on the active cluster or on threads, and yields each result as it arrives."""

import itertools
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from panelpipe.runtime.execution import active_client, progress_bar, ready_for_threads

AHEAD = 3
"""Jobs submitted for each thread: enough to keep it busy, and few enough that a run of millions stays small."""

_prepared: dict[tuple[str, str], Any] = {}
_preparing = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`work(prepare(inputs))`. A process prepares once for consecutive jobs with the same key."""

    key: str
    prepare: Callable[[Any], Any]
    work: Callable[[Any], Any]


def run_jobs(jobs: Sequence[Job], inputs: Any, label: str) -> Generator[tuple[int, Any], None, None]:
    """Each job's position and result, in order of completion. Close the iterator to stop the work."""
    token, waiting = uuid.uuid4().hex, enumerate(jobs)
    client = active_client()
    with _threads(token, inputs) if client is None else _cluster(client, token, inputs) as pool:
        running: dict[Any, int] = {}
        with progress_bar(label) as report:
            for done in range(len(jobs)):
                report(done, len(jobs))
                room = max(AHEAD * pool.width() - len(running), 0)
                running |= {pool.submit(job): place for place, job in itertools.islice(waiting, room)}
                finished = pool.first(list(running))
                yield running.pop(finished), finished.result()


@dataclass(frozen=True)
class _Pool:
    width: Callable[[], int]
    submit: Callable[[Job], Any]
    first: Callable[[list[Any]], Any]


@contextmanager
def _threads(token: str, inputs: Any) -> Iterator[_Pool]:
    import dask
    from dask.system import CPU_COUNT

    width = dask.config.get("num_workers", None) or CPU_COUNT
    executor = futures.ThreadPoolExecutor(width)
    with ready_for_threads():
        try:
            yield _Pool(
                lambda: width,
                lambda job: executor.submit(_run, job, token, inputs),
                lambda running: next(futures.as_completed(running)),
            )
        finally:
            executor.shutdown(cancel_futures=True)
            _forget(token)


@contextmanager
def _cluster(client: Any, token: str, inputs: Any) -> Iterator[_Pool]:
    from distributed import wait

    # A task, unlike scattered data, is made again when its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = client.submit(_unwrap, _Wrapped(inputs), key=f"inputs-{token}")
    submitted: list[Any] = []

    def submit(job: Job) -> Any:
        future = client.submit(_run, _Wrapped(job), token, sent, key=f"replications-{uuid.uuid4().hex}")
        submitted[:] = [*(earlier for earlier in submitted if not earlier.done()), future]
        return future

    def first(running: list[Any]) -> Any:
        return next(iter(wait(running, return_when="FIRST_COMPLETED").done))

    try:
        yield _Pool(lambda: max(sum(client.nthreads().values()), 1), submit, first)
    finally:
        with suppress(Exception):  # the cluster may be what failed, and that error is the one to report
            client.cancel([*submitted, sent])
            client.run(_forget, token, on_error="ignore")


class _Wrapped:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(wrapped: Any) -> Any:
    return wrapped.value if isinstance(wrapped, _Wrapped) else wrapped


def _run(sent: "Job | _Wrapped", token: str, inputs: Any) -> Any:
    job = _unwrap(sent)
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
