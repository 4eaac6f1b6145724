"""Starts a local Dask cluster or connects to an existing one."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from panelpipe.errors import InputError
from panelpipe.runtime.watch import watching

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10


@contextmanager
def cluster(
    *, workers: int | None = None, scheduler: str | None = None, memory_limit: str = "auto"
) -> Iterator["Client | None"]:
    """Make a cluster the active one within the block. With neither argument, nothing changes."""
    if workers is not None and scheduler is not None:
        raise InputError("Give either a number of workers, for a local cluster, or a scheduler's address, not both.")
    if workers is not None:
        with _local(workers, memory_limit) as client:
            yield client
    elif scheduler is not None:
        with _connect(scheduler) as client, watching(client):
            yield client
    else:
        yield None


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Within the block SIGTERM, which batch systems and service managers send, cleans up as Ctrl-C does."""

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop) or signal.SIG_DFL)
        yield


@contextmanager
def _local(workers: int, memory_limit: str) -> Iterator["Client"]:
    import dask
    from distributed import Client, LocalCluster

    from panelpipe.runtime.worker_memory import REUSE, ReturnFreedMemory

    environment = "distributed.nanny.pre-spawn-environ"
    settings = {environment: dask.config.get(environment) | REUSE, "distributed.worker.profile.enabled": False}
    with dask.config.set(settings), ExitStack() as running:
        with _interrupts_deferred():
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit,
                host="127.0.0.1",
                # The dashboards ignore `host` and would listen on every interface.
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            client = running.enter_context(Client(running.enter_context(local)))
            client.register_plugin(ReturnFreedMemory())
        yield client


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, because a half-started cluster cannot be closed.

    Workers started within inherit the mask. So only this process ever sees Ctrl-C, and it stops them in good order.
    """
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if held:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _connect(address: str) -> Iterator["Client"]:
    from asyncio import CancelledError

    from distributed import Client
    from distributed.comm import CommClosedError

    def is_news(record: logging.LogRecord) -> bool:
        """A client logs long tracebacks when it writes to a lost scheduler, or is closed while it looks for it."""
        return not (record.exc_info and isinstance(record.exc_info[1], CancelledError | CommClosedError))

    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, which looks like "
            "tcp://host:8786, and that the scheduler is running."
        ) from None
    with ExitStack() as stack:
        for log in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            log.addFilter(is_news)
            stack.callback(log.removeFilter, is_news)
        yield stack.enter_context(client)
