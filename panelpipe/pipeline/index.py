"""The page that lists a run's results, each with its verdict or main result and links to its files."""

from collections.abc import Mapping, Sequence
from typing import Any

from panelpipe.pipeline import history
from panelpipe.pipeline.analyses import WHOLE, Analysis
from panelpipe.pipeline.settings import SUFFIXES, OutputSection
from panelpipe.report.display import test_in_words
from panelpipe.report.page import template

_BEST_FIRST = ("html", "table", "csv", "latex", "json")
_VERBS = {
    "rejected": "rejects at {:g}%",
    "not rejected": "does not reject at {:g}%",
    "not computed": "was not computed",
}


def index_entry(analysis: Analysis, record: Mapping[str, Any], output: OutputSection) -> dict[str, Any]:
    verdict = record.get("verdict")
    return {
        "identity": analysis.identity,
        "name": analysis.weights + f", {analysis.window}" * (analysis.window != WHOLE),
        "formula": record["formula"],
        "confidence": verdict and verdict["confidence"],
        "result": verdict["text"] if verdict else _main_result(record["tests"], output.level),
        "files": {style: analysis.stem + SUFFIXES[style] for style in _BEST_FIRST if style in output.styles},
    }


def index_page(entries: Sequence[Mapping[str, Any]], manifest: Mapping[str, Any], run: Mapping[str, Any]) -> str:
    """`run` is the history's account of this run."""
    models: dict[str, list[dict[str, Any]]] = {}
    for entry in entries:
        changes = [history.change_in_words(one) for one in run["changes"] if entry["identity"].items() <= one.items()]
        models.setdefault(entry["identity"]["model"], []).append({**entry, "changes": changes})
    return template("index.html").render(manifest=manifest, models=models)


def _main_result(tests: Sequence[Mapping[str, Any]], level: float) -> str:
    """The decision of the first test, which in a standard set is the joint one, and a count of them all."""
    decisions = [history.decision(test, level) for test in tests]
    if not decisions:
        return "No tests."
    first = f"The test for {test_in_words(tests[0])} ({tests[0]['method']}) {_VERBS[decisions[0]].format(100 * level)}."
    missing = decisions.count("not computed")
    count = f" Rejections: {decisions.count('rejected')} of {len(tests)} tests" + f"; {missing} not computed" * bool(
        missing
    )
    return first + f"{count}." * (len(tests) > 1)
