"""Fitted models as tables: one model's coefficients with intervals, several side by side, and their impacts."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

from scipy import special

from panelpipe.inference.hypotheses import WORDS, effects_in_words
from panelpipe.report.sections import Section, error_text, figure, p_value_text, section_of

Mark = Callable[[str | None], str]
"""Turns a note into the marks of its footnotes."""
_ABSORBED = {"none": "none", "unit": "unit", "time": "period", "both": "unit, period", "group": "group"}


def coefficients(fit: Mapping[str, Any], level: float = 0.95) -> list[dict[str, Any]]:
    """Each parameter but the variance, with its p-value and interval by the normal distribution."""
    return [with_interval(parameter, level) for parameter in fit["parameters"][:-1]]


def with_interval(entry: Mapping[str, Any], level: float = 0.95) -> dict[str, Any]:
    estimate, error = entry["estimate"], entry["standard_error"]
    if estimate is None or not error:
        return {**entry, **dict.fromkeys(("p_value", "log10_p", "lower", "upper"))}
    log_p = math.log(2) + float(special.log_ndtr(-abs(estimate / error)))
    reach = NormalDist().inv_cdf((1 + level) / 2) * error
    return {
        **entry,
        "p_value": math.exp(log_p),
        "log10_p": log_p / math.log(10),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }


def model_sections(fits: Sequence[Mapping[str, Any]], time: str | None, mark: Mark) -> list[Section]:
    """`time` names the column of periods, whose dummies are folded away."""
    stem = re.escape(time or "period")
    dummy = re.compile(rf"({stem}|C\({stem}\))\[[^]]*\]", re.IGNORECASE)
    if len(fits) > 1:
        return [_side_by_side(fits, dummy, mark), *filter(None, [_impacts_side_by_side(fits)])]
    return [_coefficients(fits[0], dummy, mark), *filter(None, [_impacts(fits[0])])]


def _coefficients(fit: Mapping[str, Any], dummy: re.Pattern[str], mark: Mark) -> Section:
    every = coefficients(fit)
    rows = [row for row in every if not dummy.fullmatch(row["name"])]
    columns = {
        "Term": [WORDS.get(row["name"], row["name"]) for row in rows],
        "Estimate": [_digits(row["estimate"], row["standard_error"]) or "-" for row in rows],
        "Std. error": [error_text(row["standard_error"]) for row in rows],
        "p-value": [p_value_text(row["log10_p"]) for row in rows],
        "95% from": [_digits(row["lower"], row["standard_error"], fewest=3) for row in rows],
        "to": [_digits(row["upper"], row["standard_error"], fewest=3) for row in rows],
    }
    facts = [f"{fit['observations']:,} observations", figure(fit["log_likelihood"], ".2f", "log-likelihood {}")]
    facts.append(f"{len(every) - len(rows)} period dummies not shown" * (len(rows) < len(every)))
    effects = effects_in_words(fit["estimated"], article=True) or "no dependence"
    title = f"The model with {effects}, by {fit['method']}; {'; '.join(filter(None, facts))} {mark(fit['note'])}"
    return section_of(title.strip(), columns if rows else {"Term": ["none"]})


def _side_by_side(fits: Sequence[Mapping[str, Any]], dummy: re.Pattern[str], mark: Mark) -> Section:
    by_name = [{parameter["name"]: parameter for parameter in fit["parameters"][:-1]} for fit in fits]
    names = sorted(
        dict.fromkeys(name for own in by_name for name in own if not dummy.fullmatch(name)), key=WORDS.__contains__
    )
    one_outcome = len({fit["outcome"] for fit in fits}) == 1
    facts: dict[str, Callable[[Mapping[str, Any]], str]] = {
        "Outcome": lambda fit: "" if one_outcome else fit["outcome"],
        "Fixed effects": lambda fit: _ABSORBED.get(fit["fixed_effects"], ""),
        "Period dummies": lambda fit: "yes" * any(dummy.fullmatch(p["name"]) for p in fit["parameters"]),
        "Method": lambda fit: fit["method"],
        "Observations": lambda fit: f"{fit['observations']:,}",
        "Log-likelihood": lambda fit: figure(fit["log_likelihood"], ".2f"),
        "Note": lambda fit: mark(fit["note"]),
    }
    rows = [[WORDS.get(name, name), *(_cell(own.get(name)) for own in by_name)] for name in names]
    rows += [row for name, fact in facts.items() if any((row := [name, *map(fact, fits)])[1:])]
    return Section("Estimates, with standard errors", ["Term", *_titles(fits)], rows)


def _impacts(fit: Mapping[str, Any]) -> Section | None:
    rows: dict[tuple[str, str], list[str]] = {}
    for impact in (impact for impact in fit["impacts"] if impact["estimate"] is not None):
        rows.setdefault((impact["term"], f"{impact['horizon']} run"), []).append(_cell(impact))
    dynamic = any(impact["horizon"] == "long" for impact in fit["impacts"])
    header = ["Term", *["Horizon"] * dynamic, "Direct", "Indirect", "Total"]
    cells = [[*key[: 1 + dynamic], *values] for key, values in rows.items()]
    return Section("Impacts of a change of one in each term, with standard errors", header, cells) if rows else None


def _impacts_side_by_side(fits: Sequence[Mapping[str, Any]]) -> Section | None:
    dynamic = any(impact["horizon"] == "long" for fit in fits for impact in fit["impacts"])

    def name(impact: Mapping[str, Any]) -> str:
        return f"{impact['term']}, {impact['kind']}" + f", {impact['horizon']} run" * dynamic

    by_name = [{name(impact): impact for impact in fit["impacts"]} for fit in fits]
    rows = [
        [key, *(_cell(own.get(key)) for own in by_name)] for key in dict.fromkeys(key for own in by_name for key in own)
    ]
    return Section("Impacts, with standard errors", ["Term", *_titles(fits)], rows) if rows else None


def _titles(fits: Sequence[Mapping[str, Any]]) -> list[str]:
    return [fit.get("name") or f"({number})" for number, fit in enumerate(fits, start=1)]


def _cell(entry: Mapping[str, Any] | None) -> str:
    if entry is None or entry["estimate"] is None:
        return "" if entry is None else "-"
    if not (entry["estimate"] or entry["standard_error"]):
        return "0"
    return _digits(entry["estimate"], entry["standard_error"]) + error_text(entry["standard_error"], " ({})")


def _digits(value: float | None, error: float | None, fewest: int = 4) -> str:
    """At least down to the standard error's first digit, which in a large panel lies far out."""
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1 if value and error else 0
    return figure(value, f"#.{min(max(needed, fewest), 12)}g").removesuffix(".")
