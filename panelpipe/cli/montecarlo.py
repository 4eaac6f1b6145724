"""`panelpipe montecarlo EXPERIMENT.toml`."""

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command


@click.command("montecarlo", cls=Command)
@click.argument("experiment")
@click.option("-o", "--output", metavar="DIR", required=True, help="The run's folder. An existing run is continued.")
@click.option(
    "--replications", metavar="R", type=click.IntRange(min=1), help="For every design.  [default: as in the file]"
)
@cluster_options
def command(experiment: str, output: str, replications: int | None) -> None:
    """Measure the size and power of the tests on the designs of an EXPERIMENT file.

    Run it again to resume after an interruption, or with more replications to extend the run.
    """
    from panelpipe.simulation.montecarlo import montecarlo

    rates = montecarlo(experiment, output, replications=replications)
    click.echo(f"Wrote rates.csv, statistics.zarr and plots/ in {output}: designs {rates['design'].nunique():,}.")
