"""`panelpipe run PIPELINE.toml`."""

import click

from panelpipe.cli.cluster_options import SCHEDULER, WORKERS
from panelpipe.cli.command import Command


@click.command("run", cls=Command)
@click.argument("pipeline", metavar="PIPELINE.toml")
@click.option("-o", "--output", metavar="DIR", help="Publish here instead of in the file's output folder.")
@click.option("--dry-run", is_flag=True, help="Check the file and show the plan. Nothing is written.")
@WORKERS
@SCHEDULER
def command(pipeline: str, output: str | None, dry_run: bool, workers: int | None, scheduler: str | None) -> None:
    """Bring the results of a pipeline file up to date with its inputs."""
    from panelpipe.cli.output import emit
    from panelpipe.pipeline.run import run_pipeline
    from panelpipe.runtime.progress import showing_progress

    # The run starts the cluster itself, and only when there is work for it.
    with showing_progress():
        emit(f"{run_pipeline(pipeline, output, dry_run=dry_run, workers=workers, scheduler=scheduler)}\n", None)
