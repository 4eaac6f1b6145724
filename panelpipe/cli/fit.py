"""`panelpipe fit`."""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options, shared_option
from panelpipe.cli.output import emit, output_options
from panelpipe.cli.test import FORMULA, own_options
from panelpipe.families.registry import GENERAL, TRACES

_OWN = own_options(
    {**GENERAL.options, "fixed_effects": (None, *GENERAL.options["fixed_effects"], "group"), "traces": TRACES}
)


@click.command("fit", cls=Command)
@click.argument("data")
@FORMULA
@shared_option("effects", "Repeat it for several models side by side.", multiple=True)
@click.option("--method", type=click.Choice(["moments", "ml"]), default="moments", show_default=True)
@_OWN["fixed_effects"]
@_OWN["factors"]
@_OWN["contextual"]
@_OWN["traces"]
@output_options
@cluster_options
@input_options
def command(data: str, formula: str, effects: tuple[str, ...], style: str, output: str | None, **options: Any) -> None:
    """Estimate a model, with unit and period effects by default, and the impacts of its regressors."""
    from panelpipe.fitting import run_fits
    from panelpipe.report.formats import render

    settings, weights = {name: options.pop(name) for name in ("method", *_OWN)}, options.pop("weights")
    results = run_fits(formula, data, weights, effects or [None], settings, given(options), exhibits=style == "html")
    emit(render(results.to_dict(), style), output)
