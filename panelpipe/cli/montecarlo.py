"""`panelpipe montecarlo EXPERIMENT.toml`."""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, weights_options


@click.command("montecarlo", cls=Command)
@click.argument("experiment")
@click.option("-o", "--output", metavar="DIR", required=True, help="The run's folder. An existing run is continued.")
@click.option(
    "--replications", metavar="R", type=click.IntRange(min=1), help="For every design.  [default: as in the file]"
)
@click.option("-w", "--weights", help="A layout, weights file or map for every design.  [default: as in the file]")
@weights_options
@cluster_options
def command(experiment: str, output: str, **options: Any) -> None:
    """Measure the tests' size and power, or how well fit or diagnose do, on the designs of an EXPERIMENT file.

    Run it again to resume after an interruption, or with more replications to extend the run.
    """
    from panelpipe.studies.montecarlo import montecarlo

    table = montecarlo(experiment, output, **given(options))
    written = "rates.csv, statistics.zarr and plots/"
    if "rejection_rate" not in table:
        written = f"{'estimates' if 'coverage' in table else 'verdicts'}.csv and replications.csv"
    click.echo(f"Wrote {written} in {output}: designs {table['design'].nunique():,}.")
