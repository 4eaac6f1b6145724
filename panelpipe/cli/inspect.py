"""panelpipe inspect"""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options
from panelpipe.runtime.progress import clear_progress


@click.command("inspect", cls=Command)
@click.argument("path", required=False)
@input_options
@cluster_options
def command(path: str | None, weights: str | None, **options: Any) -> None:
    """Describe a table, a weights file or a store.

    With --unit, --time and -w, also list what would stop a test: gaps, repeated rows and unmatched ids. Every chunk of
    a store is checked.
    """
    if path is None and weights is None:
        raise click.UsageError("Name a table, a weights file or a store.")
    from panelpipe.io.inspection import inspect
    from panelpipe.io.options import check_options

    described = inspect(path, weights, check_options(given(options)))
    clear_progress()
    for title, facts in described.items():
        click.echo(title)
        width = min(max(len(name) for name, _ in facts), 30)
        for name, value in facts:
            line = f"  {name:<{width}}  {value}" if name else f"  {value}"
            click.echo("".join(letter if letter.isprintable() else "?" for letter in line))
