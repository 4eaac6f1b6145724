"""The options that say where the work runs."""

import functools
from collections.abc import Callable
from typing import Any

import click

from panelpipe.cli.input_options import shared_option

WORKERS = shared_option("workers", type=click.IntRange(min=1))
SCHEDULER = shared_option("scheduler")


def cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --workers and --scheduler, and run the command with that cluster active and progress on show."""

    @WORKERS
    @SCHEDULER
    @functools.wraps(command)
    def on_cluster(*args: Any, workers: int | None, scheduler: str | None, **kwargs: Any) -> None:
        from panelpipe.runtime.cluster import cluster
        from panelpipe.runtime.progress import showing_progress

        with cluster(workers=workers, scheduler=scheduler), showing_progress():
            command(*args, **kwargs)

    return on_cluster
