"""`panelpipe demo`."""

import os
import tempfile
from pathlib import Path

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.output import emit, output_options


@click.command("demo", cls=Command)
@output_options
@cluster_options
def command(style: str, output: str | None) -> None:
    """Diagnose and test the bundled panel of 48 US states. Formats other than the table hold the tests alone."""
    from panelpipe import example
    from panelpipe.api import run_tests
    from panelpipe.diagnosis.diagnose import diagnose
    from panelpipe.io.ingest import ingest
    from panelpipe.report.formats import render

    click.echo(
        "Output and public capital in 48 US states, 1970-86 (Munnell 1990), with borders from PySAL.\n", err=True
    )
    with tempfile.TemporaryDirectory(prefix="panelpipe-") as folder:
        store = Path(folder) / "munnell.zarr"
        ingest(example.DATA, store, weights=example.WEIGHTS, unit="state", time="year")
        results = run_tests("dynamic", example.FORMULA, store, None, {}, {}, exhibits=style == "html")
        text = render(results.to_dict(), style)
        if style == "table":
            record = diagnose(example.FORMULA, example.DATA, example.WEIGHTS, unit="state", time="year").to_dict()
            record["verdict"]["command"] = record["verdict"]["command"].replace(f"{example.DATA.parent}{os.sep}", "")
            text = f"{render(record, style)}\n\n{text}"
        emit(text, output)
