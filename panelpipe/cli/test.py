"""`panelpipe test FAMILY`."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import Decorator, given, input_options, shared_option
from panelpipe.cli.output import emit, output_options
from panelpipe.families.registry import FAMILIES, Family


def _held(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for pair in pairs for name, value in (p.split("=") for p in pair.split(","))}
    except ValueError:
        raise click.BadParameter("write it like spatial_lag=0.3.") from None


FORMULA = shared_option("formula", required=True)
CONTEXTUAL = shared_option("contextual")
_FREE_OPTIONS = {
    "contextual": CONTEXTUAL,
    "factors": shared_option("factors", default="0", show_default=True),
    "held": shared_option("held", multiple=True, callback=_held),
}
"""The families' own keywords that have a flag and no fixed choices."""
_SELECTION = [
    shared_option("method"),
    click.option("--no-conditional", is_flag=True, help="Only tests that estimate no effect."),
    *map(shared_option, ("tested", "estimated", "adjusted_for")),
    shared_option("bootstrap", type=click.IntRange(min=1)),
    shared_option("seed", type=click.IntRange(min=0)),
]


class Families(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and (os.path.exists(args[0]) or re.search(r"[./\\]", args[0])):
            ctx.fail(
                f"Name a family of tests before the data, as in: {ctx.command_path} static {shlex.join(args)}\n"
                f"The families are {', '.join(self.commands)}. To have one chosen for you, use panelpipe diagnose."
            )
        return super().resolve_command(ctx, args)


@click.group(name="test", cls=Families)
def command() -> None:
    """Run one family of tests on a table or a store."""


def own_options(options: Mapping[str, tuple[str | None, ...]]) -> dict[str, Decorator]:
    """The flags for a family's own keywords."""
    flags: dict[str, Decorator] = {key: _FREE_OPTIONS[key] for key in options if key in _FREE_OPTIONS}
    for key, (default, *others) in ((key, choices) for key, choices in options.items() if choices):
        kind = click.Choice([choice for choice in (default, *others) if choice])
        flags[key] = shared_option(key, type=kind, default=default, show_default=True)
    return flags


def _add_family(family: Family) -> None:
    own = own_options(family.options)

    def run(data: str, formula: str, no_conditional: bool, style: str, output: str | None, **options: Any) -> None:
        from panelpipe.api import run_tests
        from panelpipe.report.formats import render

        settings, weights = {name: options.pop(name) for name in own}, options.pop("weights")
        chosen = given(options) | {"conditional": not no_conditional}
        results = run_tests(family.name, formula, data, weights, settings, chosen, exhibits=style == "html")
        emit(render(results.to_dict(), style), output)

    decorated: Callable[..., Any] = run
    shared: list[Decorator] = [*_SELECTION, output_options, cluster_options, input_options]
    for decorate in reversed([click.argument("data"), FORMULA, *own.values(), *shared]):
        decorated = decorate(decorated)
    command.command(family.name, cls=Command, help=family.summary)(decorated)


for _family in FAMILIES.values():
    _add_family(_family)
