"""Starts a local Dask cluster or connects to an existing one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from panelpipe import __version__
from panelpipe.errors import InputError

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
        with _connect(scheduler) as client:
            _check_workers(client, scheduler)
            yield client
    else:
        yield None


@contextmanager
def _local(workers: int, memory_limit: str) -> Iterator["Client"]:
    from distributed import Client, LocalCluster

    # The dashboards ignore `host` and would listen on every interface.
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as local,
        Client(local) as client,
    ):
        yield client


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, which looks like "
            "tcp://host:8786, and that the scheduler is running."
        ) from None


def _check_workers(client: "Client", address: str) -> None:
    def installed() -> str | None:  # nested, so that it travels by value to a worker that lacks the package
        try:
            return str(__import__("panelpipe").__version__)
        except ImportError:
            return None

    versions = client.run(installed)
    if not versions:
        logging.getLogger("panelpipe").warning("The cluster at %s has no workers yet; waiting for one.", address)
        client.wait_for_workers(1)
        versions = client.run(installed)
    places = {f"The worker at {worker}": version for worker, version in versions.items()}
    places["The scheduler"] = client.run_on_scheduler(installed)
    for place, version in places.items():
        if version != __version__:
            has = "does not have panelpipe" if version is None else f"has panelpipe {version}"
            raise InputError(f"{place} {has}. Install panelpipe {__version__} on the scheduler and every worker.")
