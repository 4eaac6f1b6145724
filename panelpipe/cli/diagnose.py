"""`panelpipe diagnose`."""

from functools import partial
from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options, shared_option
from panelpipe.cli.output import emit, output_options
from panelpipe.cli.test import CONTEXTUAL, FORMULA


@click.command("diagnose", cls=Command)
@click.argument("data")
@FORMULA
@CONTEXTUAL
@shared_option("factors", default="auto", show_default=True)
@output_options
@cluster_options
@partial(input_options, several_weights=True)
def command(data: str, formula: str, weights: tuple[str, ...], style: str, output: str | None, **options: Any) -> None:
    """Say which model the data supports, and fit it."""
    from panelpipe.diagnosis.diagnose import run_diagnosis
    from panelpipe.report.formats import render

    settings = {name: options.pop(name) for name in ("contextual", "factors")}
    results = run_diagnosis(formula, data, weights or None, settings, given(options), exhibits=style == "html")
    emit(render(results.to_dict(), style), output)
