"""A run's record as text in each format."""

import csv
import io
import json
from collections.abc import Mapping
from typing import Any

from panelpipe.report.display import as_text
from panelpipe.report.latex import as_latex


def render(record: Mapping[str, Any], style: str) -> str:
    """`record` is what `Results.to_dict` gives."""
    if style == "json":
        return json.dumps(record, indent=2, allow_nan=False) + "\n"
    if style == "html":
        from panelpipe.report.page import as_page

        return as_page(record)
    if style == "latex":
        return as_latex(record)
    return as_csv(record) if style == "csv" else as_text(record) + "\n"


def as_csv(record: Mapping[str, Any]) -> str:
    """One line for each test."""
    out = io.StringIO()
    names = list(dict.fromkeys(name for test in record["tests"] for name in test if name != "details"))
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(names)
    writer.writerows([cell(test.get(name)) for name in names] for test in record["tests"])
    return out.getvalue()


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    value = ",".join(value) if isinstance(value, list) else value
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
