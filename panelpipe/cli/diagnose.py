"""`panelpipe diagnose`."""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options
from panelpipe.cli.output import emit, output_options
from panelpipe.cli.test import CONTEXTUAL, FORMULA


@click.command("diagnose", cls=Command)
@click.argument("data")
@FORMULA
@CONTEXTUAL
@output_options
@cluster_options
@input_options
def command(data: str, formula: str, weights: str | None, style: str, output: str | None, **options: Any) -> None:
    """Choose the tests that fit the data, and say which model it supports."""
    from panelpipe.diagnosis.diagnose import run_diagnosis
    from panelpipe.report.formats import render

    contextual = options.pop("contextual")
    results = run_diagnosis(formula, data, weights, contextual, given(options), exhibits=style == "html")
    emit(render(results.to_dict(), style), output)
