"""A record as one HTML page that needs no other file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import jinja2

from panelpipe.report.display import REPRODUCE, kind_of, layout, models_of
from panelpipe.report.estimates import with_interval
from panelpipe.report.notes import MARK, Annotator
from panelpipe.report.sections import Section, section_of

MOST_TERMS = 12
_ROLES = {"lag": "Weights", "error": "Error weights", "spacetime": "Space-time weights"}


def as_page(record: Mapping[str, Any]) -> str:
    """The summaries of the data and the plots of the residuals appear when the record has "exhibits"."""
    exhibits, models = record.get("exhibits"), models_of(record)
    page = layout(record, MARK)
    if models:  # impacts that neither spread nor last are the coefficients over again
        impacts = page.fits[1:] if any(map(_spreads, models)) else []
        page = replace(page, fits=[page.fits[0], *map(_without_withheld, impacts)])
    shown: dict[str, Any] = {}
    if exhibits:
        from panelpipe.report import plots

        by_period, several = exhibits["by_period"], len(models) > 1
        shown = {
            "several": several,
            "inputs": [_variables(exhibits["variables"], record["n_periods"]), _weights(exhibits["weights"], record)],
            "scatter_plot": plots.moran_scatter(exhibits["scatter"]),
            "period_plot": plots.dependence_by_period(by_period, several) if len(by_period["periods"]) > 1 else None,
        }
        if maps := exhibits.get("maps"):
            shown |= {"residual_map": plots.residual_map(maps), "link_map": plots.link_map(maps)}
    return template("page.html").render(
        page=page,
        annotate=Annotator(page.footnotes),
        impacts=_impacts(models),
        reproduce=REPRODUCE,
        kind=kind_of(record),
        formula=record["formula"],
        exhibits=exhibits,
        provenance=list(_facts("", record.get("provenance", {}))),
        **shown,
    )


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelpipe.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(name)


def _spreads(model: Mapping[str, Any]) -> bool:
    return any(row["estimate"] for row in model["impacts"] if row["kind"] == "indirect" or row["horizon"] == "long")


def _without_withheld(impacts: Section) -> Section:
    return replace(impacts, rows=[row for row in impacts.rows if set(row[1:]) - {"", "-"}])


def _impacts(models: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A plot for each term, and the key to its models. Without spillovers the total says it all."""
    if not any(model["impacts"] for model in models):
        return {"plots": {}}
    from panelpipe.report import plots

    spills = any(row["estimate"] for model in models for row in model["impacts"] if row["kind"] == "indirect")
    dynamic = any(row["horizon"] == "long" for model in models for row in model["impacts"])
    by_term: dict[str, list[dict[str, Any]]] = {}
    for number, model in enumerate(models[: len(plots.MODELS)]):
        for row in model["impacts"]:
            if row["estimate"] is not None and (spills or row["kind"] == "total"):
                by_term.setdefault(row["term"], []).append({**with_interval(row), "model": number})
    terms = enumerate(list(by_term)[:MOST_TERMS], start=1)
    names = [model.get("name") or f"({number})" for number, model in enumerate(models, start=1)]
    return {
        "plots": {term: plots.impacts(by_term[term], dynamic, f"impact{number}") for number, term in terms},
        "models": list(zip(names, plots.MODELS, strict=False)) if len(models) > 1 else [],
        "spills": spills,
        "cut": len(by_term) > MOST_TERMS or len(models) > len(plots.MODELS),
    }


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
