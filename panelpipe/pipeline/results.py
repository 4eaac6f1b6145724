"""Fills a draft with the results of jobs, computing only those that no earlier run has."""

import csv
import io
import json
import time
from collections.abc import Mapping
from typing import Any

from panelpipe.pipeline import history
from panelpipe.pipeline.folder import Draft, Published
from panelpipe.pipeline.jobs import Job
from panelpipe.pipeline.settings import SUFFIXES, Output
from panelpipe.report.formats import cell, render

_TEST_COLUMNS = ("label", "tested", "estimated", "adjusted_for", "method", "statistic", "df", "p_value", "log10_p")


class Reusable:
    """The results of the last run, by their keys."""

    def __init__(self, last: Published | None) -> None:
        self._last = last
        self._entries = {entry["key"]: entry for entry in last.manifest["results"]} if last else {}

    def find(self, job: Job) -> tuple[Mapping[str, Any], Published] | None:
        entry = self._entries.get(job.key)
        return (entry, self._last) if entry and self._last and self._last.read(f"{entry['files']}.json") else None


class Collector:
    def __init__(self, draft: Draft, last: Published | None, output: Output) -> None:
        self.entries: list[dict[str, Any]] = []
        """For the manifest."""
        self.conclusions: list[dict[str, Any]] = []
        """For the history."""
        self._draft, self._reusable, self._output = draft, Reusable(last), output
        self._rows: list[dict[str, Any]] = []

    def add(self, job: Job) -> None:
        old: dict[str, Any] = {}
        if found := self._reusable.find(job):
            entry, last = found
            names = {style: entry["files"] + SUFFIXES[style] for style in self._output.styles}
            old = {style: (text, last.folder / name) for style, name in names.items() if (text := last.read(name))}
            record, made = json.loads(old["json"][0]), {key: entry[key] for key in ("computed_in", "seconds")}
        else:
            result = self._draft.recall(job.key) or self._compute(job)
            record, made = result["record"], {"computed_in": self._draft.number, "seconds": result["seconds"]}
        for style in self._output.styles:
            self._draft.write(job.stem + SUFFIXES[style], *old.get(style) or (render(record, style).encode(),))
        concluded = history.conclusions(record, self._output.level)
        self.entries.append({**job.identity, "files": job.stem, "key": job.key, **made})
        self.conclusions.append({**job.identity, "conclusions": concluded})
        self._add_rows(job, record, concluded.get(history.VERDICT))

    def summary(self) -> str:
        """Every test of every result, as one CSV table."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(self._rows[0] if self._rows else ())
        writer.writerows(map(cell, row.values()) for row in self._rows)
        return out.getvalue()

    def _compute(self, job: Job) -> dict[str, Any]:
        start = time.perf_counter()
        result = {"record": job.compute(), "seconds": round(time.perf_counter() - start, 3)}
        self._draft.remember(job.key, result)
        return dict(json.loads(json.dumps(result)))  # as a later run would read it

    def _add_rows(self, job: Job, record: Mapping[str, Any], verdict: str | None) -> None:
        periods = {"first_period": job.panel.periods[0], "last_period": job.panel.periods[-1]}
        for test in record["tests"]:
            self._rows.append(
                {"model": job.model, "weights": job.weights, **periods, "family": test.get("family", record["family"])}
                | {name: test[name] for name in _TEST_COLUMNS}
                | {"bootstrap_p_value": test.get("bootstrap_p_value")}
                | {"conclusion": history.decision(test, self._output.level), "verdict": verdict, "note": test["note"]}
            )
