"""The options that say where results go, and in which format."""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from panelpipe.errors import InputError
from panelpipe.runtime.progress import clear_progress

FORMATS = {".txt": "table", ".json": "json", ".csv": "csv", ".tex": "latex", ".html": "html", ".htm": "html"}
_NOT_WRITTEN = (".xlsx", ".xls", ".parquet", ".dta", ".pdf", ".docx", ".png", ".tsv", ".gz", ".zip")
_INPUTS = ("data", "weights", "error_weights", "spacetime_weights")


def output_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --format and -o. The command receives them as `style`, which is never None, and `output`."""

    @click.option(
        "--format", "style", type=click.Choice(list(dict.fromkeys(FORMATS.values()))), help="[default: by -o, or table]"
    )
    @click.option("-o", "--output", metavar="FILE", help="Write the results to a file or URL.")
    @functools.wraps(command)
    def checked(*args: Any, style: str | None, output: str | None, **kwargs: Any) -> None:
        output = None if output == "-" else output
        if output is not None and "://" not in output:
            _check_writable(Path(output), [kwargs.get(name) for name in _INPUTS])
        ending = Path(output or "").suffix.lower()
        if style is None and ending in _NOT_WRITTEN:
            raise InputError(f"Results cannot be written as {ending}. Use a name that ends in {', '.join(FORMATS)}.")
        command(*args, style=style or FORMATS.get(ending, "table"), output=output, **kwargs)

    return checked


def emit(text: str, output: str | None) -> None:
    """Send finished text to a file or to standard output."""
    clear_progress()
    if output is None:
        encoding = sys.stdout.encoding or "utf-8"
        if not "─".encode(encoding, "ignore"):
            text = text.replace("─", "-")
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding), nl=False)
    else:
        from panelpipe.runtime.storage import write_text

        write_text(output, text)


def _check_writable(path: Path, inputs: list[str | None]) -> None:
    """Fail before the work, not after it."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write to {path}. Name a file in a folder that exists.")
    if path.exists() and any(source and os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input of this command, and would be lost. Write to another file.")
