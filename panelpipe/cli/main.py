"""The `panelpipe` command."""

from importlib import import_module
from typing import Any

import click

from panelpipe import __version__
from panelpipe.errors import InputError
from panelpipe.interface.spelling import errors_in
from panelpipe.runtime.cluster import stopping_on_sigterm

COMMANDS = ("demo", "diagnose", "test", "fit", "inspect", "ingest", "run", "simulate", "montecarlo")
"""Each is the `command` of the module of that name."""


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"panelpipe.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with stopping_on_sigterm(), errors_in("flags"):
                return super().invoke(ctx)
        except InputError as error:
            click.ClickException(str(error)).show()
            ctx.exit(error.exit_status)
        except MemoryError:
            raise click.ClickException("Out of memory. Use a machine or workers with more, or less data.") from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="panelpipe")
def main() -> None:
    """Find out which dependence your data has, across space, time or a network, before you fit a model."""
