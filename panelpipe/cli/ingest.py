"""panelpipe ingest"""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options, shared_option
from panelpipe.errors import redact
from panelpipe.runtime.progress import clear_progress


@click.command("ingest", cls=Command)
@click.argument("data")
@click.argument("store")
@input_options
@shared_option("overwrite", is_flag=True)
@cluster_options
def command(data: str, store: str, overwrite: bool, **options: Any) -> None:
    """Write DATA and its weights to a Zarr STORE, for any number of tests to read.

    DATA is a table (a file, a folder, a pattern or a URL), a NetCDF file or a Zarr.
    """
    from panelpipe.io.ingest import ingest
    from panelpipe.io.options import check_options, located
    from panelpipe.io.store.reader import Store

    ingest(data, store, overwrite=overwrite, **given(options))
    clear_progress()
    made = Store.open(located(store, check_options({"storage_options": options["storage_options"]})))
    variables = made.manifest["variables"]
    holed = [f"{name} ({entry['n_missing']:,})" for name, entry in variables.items() if entry["n_missing"]]
    notes = made.notes() + [f"Left out: {reason}" for reason in made.manifest["refused"].values()]
    for note in notes + ([f"Columns with missing cells: {', '.join(holed)}."] if holed else []):
        click.echo(f"Note: {note}", err=True)
    click.echo(
        f"Wrote {redact(store)}: units {made.n_units:,}, periods {len(made.periods):,}, variables {len(variables):,}."
    )
