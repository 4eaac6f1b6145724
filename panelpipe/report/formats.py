"""A run's record as text in each format."""

import csv
import io
import json
from collections.abc import Mapping
from typing import Any

from panelpipe.report.display import as_text
from panelpipe.report.estimates import coefficients, with_interval
from panelpipe.report.latex import as_latex

ESTIMATE_COLUMNS = (
    "model",
    "term",
    "kind",
    "horizon",
    "estimate",
    "standard_error",
    "p_value",
    "lower",
    "upper",
    "note",
)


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
    """One line for each test, or for a fitted model one for each coefficient and impact."""
    out, rows = io.StringIO(), record["tests"] or estimate_rows(record)
    names = list(dict.fromkeys(name for row in rows for name in row if name != "details")) or ESTIMATE_COLUMNS
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(names)
    writer.writerows([cell(row.get(name)) for name in names] for row in rows)
    return out.getvalue()


def estimate_rows(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for number, fit in enumerate(record["fits"], start=1):
        slopes = [{"term": row["name"], "kind": "coefficient", **row} for row in coefficients(fit)]
        for row in (*slopes, *map(with_interval, fit["impacts"])):
            entries = {**row, "model": fit.get("name") or number, "note": fit["note"]}
            rows.append({column: entries.get(column) for column in ESTIMATE_COLUMNS})
    return rows


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    value = ",".join(value) if isinstance(value, list) else value
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
