"""A record as one HTML page that needs no other file."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jinja2

from panelpipe.report.display import kind_of, layout
from panelpipe.report.sections import Section, section_of

_ROLES = {"lag": "Weights", "error": "Error weights", "spacetime": "Space-time weights"}


def as_page(record: Mapping[str, Any]) -> str:
    """The summaries of the data and the plots appear when the record has "exhibits"."""
    exhibits = record.get("exhibits")
    shown: dict[str, Any] = {}
    if exhibits:
        from panelpipe.report import plots

        by_period = exhibits["by_period"]
        shown = {
            "inputs": [_variables(exhibits["variables"], record["n_periods"]), _weights(exhibits["weights"], record)],
            "scatter_plot": plots.moran_scatter(exhibits["scatter"]),
            "period_plot": plots.dependence_by_period(by_period) if len(by_period["periods"]) > 1 else None,
        }
    return _template().render(
        page=layout(record),
        kind=kind_of(record),
        formula=record["formula"],
        exhibits=exhibits,
        provenance=list(_facts("", record.get("provenance", {}))),
        **shown,
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelpipe.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template("page.html")


def _variables(variables: list[Mapping[str, Any]], n_periods: int) -> Section:
    shares = [variable["share_between_units"] if n_periods > 1 else None for variable in variables]
    columns = {
        "Variable": [variable["name"] for variable in variables],
        "Mean": [f"{v['mean']:.4g}" if abs(v["mean"]) > 1e-9 * v["deviation"] else "0" for v in variables],
        "Std. dev.": [f"{variable['deviation']:.4g}" for variable in variables],
        "Variance between units": ["" if share is None else f"{share:.0%}" for share in shares],
    }
    return section_of("The outcome and the regressors", columns)


def _weights(weights: Mapping[str, Mapping[str, int]], record: Mapping[str, Any]) -> Section:
    columns = {
        "Count": ["Links", "One-way links", "Mean neighbours", "Fewest neighbours", "Most neighbours", "Islands"]
    }
    for role, links in weights.items():
        columns[_ROLES[role]] = [
            *(f"{links[name]:,}" for name in ("links", "one_way_links")),
            f"{links['links'] / record['n_units']:.2f}",
            *(f"{links[name]:,}" for name in ("fewest_neighbours", "most_neighbours", "islands")),
        ]
    return section_of("The links between units", columns)


def _facts(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _facts(f"{name}, {key}" if name else str(key), inner)
    elif value is not None:
        yield name, ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
