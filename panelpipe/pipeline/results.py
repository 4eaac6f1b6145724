"""Fills a draft with the results of analyses, computing only those that no earlier run has."""

import csv
import io
import json
import time
from collections.abc import Mapping
from typing import Any

from panelpipe.pipeline import history
from panelpipe.pipeline.analyses import Analysis
from panelpipe.pipeline.folder import DraftRun, PublishedRun
from panelpipe.pipeline.index import index_entry
from panelpipe.pipeline.settings import SUFFIXES, OutputSection
from panelpipe.report.formats import cell, render

_TEST_COLUMNS = ("label", "tested", "estimated", "adjusted_for", "method", "statistic", "df", "p_value", "log10_p")


class Collector:
    def __init__(self, draft: DraftRun, last: PublishedRun | None, output: OutputSection) -> None:
        self.entries: list[dict[str, Any]] = []
        """For the manifest."""
        self.conclusions: list[dict[str, Any]] = []
        """For the history."""
        self.index: list[dict[str, Any]] = []
        """For the index page."""
        self._draft, self._last, self._output = draft, last, output
        self._rows: list[dict[str, Any]] = []

    def add(self, analysis: Analysis) -> None:
        old: dict[str, Any] = {}
        if (last := self._last) and (entry := last.result(analysis.key)):
            names = {style: entry["files"] + SUFFIXES[style] for style in self._output.styles}
            old = {style: (text, last.folder / name) for style, name in names.items() if (text := last.read(name))}
            record, made = json.loads(old["json"][0]), {key: entry[key] for key in ("computed_in", "seconds")}
        else:
            result = self._draft.recall(analysis.key) or self._compute(analysis)
            record, made = result["record"], {"computed_in": self._draft.number, "seconds": result["seconds"]}
        for style in self._output.styles:
            self._draft.write(analysis.stem + SUFFIXES[style], *old.get(style) or (render(record, style).encode(),))
        concluded = history.conclusions(record, self._output.level)
        self.entries.append({**analysis.identity, "files": analysis.stem, "key": analysis.key, **made})
        self.conclusions.append({**analysis.identity, "conclusions": concluded})
        self.index.append(index_entry(analysis, record, self._output))
        self._add_rows(analysis, record, concluded.get(history.VERDICT))

    def summary(self) -> str:
        """Every test of every result, as one CSV table."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(self._rows[0] if self._rows else ())
        writer.writerows(map(cell, row.values()) for row in self._rows)
        return out.getvalue()

    def _compute(self, analysis: Analysis) -> dict[str, Any]:
        start = time.perf_counter()
        result = {"record": analysis.compute(), "seconds": round(time.perf_counter() - start, 3)}
        self._draft.remember(analysis.key, result)
        return dict(json.loads(json.dumps(result)))  # as a later run would read it

    def _add_rows(self, analysis: Analysis, record: Mapping[str, Any], verdict: str | None) -> None:
        first, last = analysis.panel.periods[0], analysis.panel.periods[-1]
        about = {"model": analysis.model, "weights": analysis.weights, "first_period": first, "last_period": last}
        for test in record["tests"]:
            self._rows.append(
                {**about, "family": test.get("family", record["family"])}
                | {name: test[name] for name in _TEST_COLUMNS}
                | {"bootstrap_p_value": test.get("bootstrap_p_value")}
                | {"conclusion": history.decision(test, self._output.level), "verdict": verdict, "note": test["note"]}
            )
