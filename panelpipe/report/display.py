"""A run's results laid out for reading, in a terminal or a notebook."""

import html
import io
import itertools
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from panelpipe.families.registry import FAMILIES
from panelpipe.inference.hypotheses import TIME_LAG, WORDS, Hypothesis, effects_in_words
from panelpipe.report.estimates import model_sections
from panelpipe.report.sections import Section, error_text, figure, p_value_text, section_of

METHODS = {
    "sandwich": "allows non-normal errors and variances that differ by unit",
    "lm": "assumes normal errors with one variance",
    "qml": "robust to non-normal errors; assumes one variance",
    "gmm": "method of moments, robust to non-normal errors; assumes one variance",
    "aqs": "Yang's adjusted quasi score test",
    "saqs": "Yang's standardised adjusted quasi score test",
    "moran": "Moran's I of the residuals, as a standard normal deviate",
    "honda": "Honda's one-sided test, a standard normal deviate",
    "cd": "Pesaran's test of any correlation between units, a standard normal deviate",
    "hausman": "fixed against random effects in the static regression, clustered by unit; a rejection favours fixed",
    "wald": "an estimate against its standard error",
    "f": "the F test of least squares",
}
REPRODUCE = "To fit this model again:"
WIDEST = 120
_SCALINGS = {"row": "row-standardised", "spectral": "scaled by their spectral radius", "none": "not standardised"}


@dataclass(frozen=True)
class Page:
    title: str
    summary: list[str]
    tests: list[Section]
    """Those that the findings do not hold."""
    fits: list[Section]
    footnotes: list[str]
    """Numbered from 1, as the tables' last cells refer to them."""
    notes: list[str]
    verdict: Mapping[str, Any] | None
    findings: list[Section]
    """A diagnosis's effects and the models that it tried."""

    @property
    def brief(self) -> list[Section]:
        """A diagnosis's own tables hold its tests already."""
        return (self.findings or self.tests) + self.fits


def layout(record: Mapping[str, Any], mark_as: str = "[{}]") -> Page:
    """`mark_as` writes a footnote's number."""
    footnotes: dict[str, int] = {}
    common = _common_opening([test["note"] or "" for test in record["tests"]])

    def mark(note: str | None) -> str:
        parts = [common, note.removeprefix(common).strip()] if note and note.startswith(common) else [note]
        return "".join(mark_as.format(footnotes.setdefault(part, len(footnotes) + 1)) for part in parts if part)

    size = f"{record['n_units']:,} units" + (f", {record['n_periods']:,} periods" if record["n_periods"] > 1 else "")
    settings = [f"{name.replace('_', ' ')}: {_setting(value)}" for name, value in record["settings"].items() if value]
    if scaling := _SCALINGS.get(record.get("provenance", {}).get("standardize")):
        settings.insert(0, f"weights: {scaling}")
    verdict = record.get("verdict")
    findings = [table(verdict, record["tests"], mark) for table in (_effects, _models)] if verdict else []
    by_method: dict[tuple[str | None, str], list[Mapping[str, Any]]] = {}
    shown = {entry["test"] for entry in (*verdict["sizes"], *verdict["models"])} if verdict else set()
    for test in (test for place, test in enumerate(record["tests"]) if place not in shown):
        by_method.setdefault((test.get("family"), test["method"]), []).append(test)
    tests = [_tests(*key, rows, mark, record["family"]) for key, rows in by_method.items()]
    fitted = [fit for fit in record["fits"] if fit["estimated"] and not verdict]
    if models := models_of(record):
        fits = model_sections(models, record.get("provenance", {}).get("time"), mark)
    else:
        fits = [_fits(method, fitted, mark) for method in dict.fromkeys(fit["method"] for fit in fitted)]
    if "comparison" in record:
        findings.insert(0, _comparison(record["comparison"]))
    title = f"{kind_of(record)}: {record['formula']}"
    summary = ["; ".join([size, *settings])]
    return Page(title, summary, tests, fits, list(footnotes), list(record["notes"]), verdict, findings)


def models_of(record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The models to show in full: one for each of the weights that are compared, or else the record's own."""
    compared = [{**entry["fit"], "name": entry["weights"]} for entry in record.get("comparison", ())]
    return [*compared] or [fit for fit in record["fits"] if "impacts" in fit]


def kind_of(record: Mapping[str, Any]) -> str:
    titles = {name: family.title for name, family in FAMILIES.items()}
    return (titles | {"diagnose": "Diagnosis", "fit": "Fitted model"})[record["family"]]


def _common_opening(notes: list[str]) -> str:
    """The whole sentences that every note begins with, which one footnote can hold."""
    sentences = zip(*(re.split(r"(?<=\.) ", note) for note in notes), strict=False)
    return " ".join(same[0] for same in itertools.takewhile(lambda same: len(set(same)) == 1, sentences))


def p_in_words(test: Mapping[str, Any]) -> str:
    """For use in a sentence."""
    if (p_value := test["p_value"]) < 1e-4:
        return "p < 0.0001"
    # Rounding must not land on a level that the sentence says was, or was not, reached.
    texts = (f"{p_value:.{digits}g}" for digits in range(2, 9))
    return f"p = {next((text for text in texts if text not in ('0.05', '0.01')), p_value)}"


def model_in_words(effects: Sequence[str]) -> str:
    return effects_in_words(effects, article=True) or "no dependence"


def test_in_words(test: Mapping[str, Any]) -> str:
    return Hypothesis.of(test["tested"], test["estimated"], test["adjusted_for"]).in_words()


def as_text(record: Mapping[str, Any]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    page = layout(record)
    width = max(min(shutil.get_terminal_size((WIDEST, 0)).columns, WIDEST), 60)
    console = Console(file=(out := io.StringIO()), width=width, color_system=None, force_jupyter=False)
    console.print(Text("\n".join([page.title, *page.summary])))
    for line in _opening_lines(page):
        console.print(Text(f"\n{line}"))
    for section in page.brief:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name, worded in zip(section.header, section.worded, strict=True):
            wraps = worded and name != "Label"
            table.add_column(Text(name), justify="left" if worded else "right", overflow="fold", no_wrap=not wraps)
        for row in section.rows:
            table.add_row(*map(Text, row))
        console.print(Text(f"\n{section.title}"), table)
    for line in _closing_lines(page):
        console.print(Text(f"\n{line}"))
    if command := (page.verdict or {}).get("command"):
        console.print(Text(f"\n{REPRODUCE}\n{command}"), soft_wrap=True)
    return "\n".join(line.rstrip() for line in out.getvalue().splitlines())


def as_html(record: Mapping[str, Any]) -> str:
    def cells(tag: str, row: Sequence[str], section: Section) -> str:
        sides = ["left" if worded else "right" for worded in section.worded]
        shown = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for s, c in zip(sides, row, strict=True))
        return f"<tr>{''.join(shown)}</tr>"

    page = layout(record)
    parts = [f"<h4>{html.escape(page.title)}</h4>"]
    parts += [f"<p>{html.escape(line)}</p>" for line in page.summary + _opening_lines(page)]
    for section in page.brief:
        head, body = cells("th", section.header, section), "".join(cells("td", row, section) for row in section.rows)
        caption = f'<caption style="caption-side:top;text-align:left">{html.escape(section.title)}</caption>'
        parts.append(f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>")
    parts += [f"<p>{html.escape(line)}</p>" for line in _closing_lines(page)]
    if command := (page.verdict or {}).get("command"):
        parts.append(f"<p>{REPRODUCE}</p><pre>{html.escape(command)}</pre>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _opening_lines(page: Page) -> list[str]:
    if page.verdict is None:
        return []
    return ["\n".join([page.verdict["text"], *(f"- {doubt}" for doubt in page.verdict["doubts"])])]


def _closing_lines(page: Page) -> list[str]:
    steps = [] if page.verdict is None else page.verdict["steps"]
    numbered = [f"[{number}] {text}" for number, text in enumerate(page.footnotes, start=1)]
    return numbered + steps + [f"Note: {note}" for note in page.notes]


def _comparison(entries: Sequence[Mapping[str, Any]]) -> Section:
    def models(verdict: Mapping[str, Any]) -> str:
        rivals = verdict["rivals"] if verdict["confidence"] == "undecided" else []
        return ", or ".join(map(model_in_words, [verdict["effects"], *rivals]))

    def remaining(entry: Mapping[str, Any]) -> str:
        tests = ((other["weights"], other["test"]) for other in entry["remaining"])
        return "; ".join(
            f"under {name}: {'no test' if row['p_value'] is None else p_in_words(row)}" for name, row in tests
        )

    columns = {
        "Weights": [entry["weights"] for entry in entries],
        "Verdict": [models(entry["verdict"]) for entry in entries],
        "Confidence": [entry["verdict"]["confidence"] for entry in entries],
        "Dependence that remains": list(map(remaining, entries)),
    }
    return section_of("The weights compared: the verdict in full, and the details, are for the first", columns)


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{WORDS.get(name, name)} at {held}" for name, held in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _effects(verdict: Mapping[str, Any], tests: Sequence[Mapping[str, Any]], mark: Any) -> Section:
    sizes = verdict["sizes"]
    rows = [tests[size["test"]] for size in sizes]
    rough = "One step from the test's null, so a rough guide unless the effect is small."
    columns = {
        "Effect": [WORDS[size["effect"]] for size in sizes],
        "Finding": [size["finding"] for size in sizes],
        "Estimate": [
            figure(size["estimate"], ".3f" if abs(size["estimate"] or 0) >= 0.01 else ".2g") for size in sizes
        ],
        "Std. error": [error_text(size["standard_error"]) for size in sizes],
        "p-value": [p_value_text(row["log10_p"]) for row in rows],
        "Test": [row["method"] for row in rows],
        "Note": [
            mark(row["note"]) + mark(rough if size["one_step"] and size["estimate"] is not None else None)
            for size, row in zip(sizes, rows, strict=True)
        ],
    }
    return section_of("Effects", columns)


def _models(verdict: Mapping[str, Any], tests: Sequence[Mapping[str, Any]], mark: Any) -> Section:
    models = verdict["models"]
    rows = [tests[model["test"]] for model in models]
    outcomes = {True: "rejected", False: "not rejected", None: "not testable"}
    columns = {
        "Model with": [effects_in_words(model["effects"]) or "no dependence" for model in models],
        "Outcome": [outcomes[model["rejected"]] for model in models],
        "Test": [effects_in_words(row["tested"]) for row in rows],
        "Statistic": ["-" if row["statistic"] is None else f"{row['statistic']:.3f}" for row in rows],
        "df": [figure(row["df"], "d") for row in rows],
        "p-value": [p_value_text(row["log10_p"]) for row in rows],
        "Note": [mark(row["note"]) for row in rows],
    }
    return section_of("Models tried, each with the deciding test of what it leaves out", columns)


def _tests(family: str | None, method: str, tests: list[Mapping[str, Any]], mark: Any, run: str) -> Section:
    columns = {
        "Test for": [test_in_words(test) for test in tests],
        "Label": [test["label"] if test["label"].casefold() != method else "" for test in tests],
        "Statistic": ["-" if test["statistic"] is None else f"{test['statistic']:.3f}" for test in tests],
        "±root": [figure(test["approximation_error"], ".4f") for test in tests],
        "df": [figure(test["df"], "d") for test in tests],
        "p-value": [p_value_text(test["log10_p"]) for test in tests],
        "Bootstrap p": [figure(test.get("bootstrap_p_value"), ".4f") for test in tests],
        "Note": [mark(test["note"]) for test in tests],
    }
    title = f"{method}: {METHODS[method]}" if method in METHODS else method
    if method == "sandwich" and not FAMILIES[family or run].sandwich_limits:
        title += " and by period; not effects that a row leaves out, nor regressors that respond to the outcome"
    elif method == "sandwich":
        limits = FAMILIES[family or run].sandwich_limits
        title += f"; not {limits}, nor neighbours' regressors that the formula lacks"
        if any(set(test["estimated"]) - {TIME_LAG} for test in tests):
            title += ". Rows that estimate a spatial effect assume one variance"
    return section_of(f"{FAMILIES[family].title}, {title}" if family else title, columns)


def _fits(method: str, fits: list[Mapping[str, Any]], mark: Any) -> Section:
    """The effects' estimates. Slopes are left to the JSON, to keep the page short."""
    fits = [fit for fit in fits if fit["method"] == method]
    columns = {"Model with": [effects_in_words(fit["estimated"]) for fit in fits]}
    for effect, words in WORDS.items():
        parameters = [next((p for p in reversed(fit["parameters"]) if p["name"] == effect), None) for fit in fits]
        columns[words] = [
            figure(p["estimate"], ".4g") + error_text(p["standard_error"], " ({})") if p else "" for p in parameters
        ]
    columns["Log-likelihood"] = [figure(fit["log_likelihood"], ".2f") for fit in fits]
    columns["Note"] = [mark(fit["note"]) for fit in fits]
    return section_of(f"Estimates by {method}, with standard errors", columns)
