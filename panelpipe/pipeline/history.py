"""What each result concludes, and which conclusions a run changed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from panelpipe.pipeline.analyses import WHOLE
from panelpipe.report.display import model_in_words, test_in_words

VERSION = 1
VERDICT = "verdict"
Entry = Mapping[str, Any]
"""A model, weights and window, with its "conclusions"."""


def conclusions(record: Mapping[str, Any], level: float) -> dict[str, str]:
    """A diagnosis concludes with a model. A family's tests each reject or do not."""
    if verdict := record.get("verdict"):
        models = sorted(model_in_words(effects) for effects in (verdict["effects"], *verdict["rivals"]))
        return {VERDICT: " or ".join(models), "confidence": verdict["confidence"]}
    return {f"{test_in_words(test)} ({test['method']})": decision(test, level) for test in record["tests"]}


def decision(test: Mapping[str, Any], level: float) -> str:
    """By the bootstrap's p-value when there is one."""
    p_value = test["p_value"] if test.get("bootstrap_p_value") is None else test["bootstrap_p_value"]
    return "not computed" if p_value is None else "rejected" if p_value <= level else "not rejected"


def changes(before: Sequence[Entry], after: Sequence[Entry]) -> Iterator[dict[str, Any]]:
    """Each result against its last published self, or a new window against the window before it."""
    published = {_identity(entry): entry for entry in before}
    known = {identity[:2] for identity in published if identity[2] != WHOLE}
    for place, entry in enumerate(after):
        identity = _identity(entry)
        old = published.get(identity)
        if old is None and place and identity[:2] in known and _identity(after[place - 1])[:2] == identity[:2]:
            old = after[place - 1]
        if old is None:
            continue
        where = {key: entry[key] for key in ("model", "weights", "window")}
        for subject, now in entry["conclusions"].items():
            if (was := old["conclusions"].get(subject, now)) != now:
                yield {**where, "subject": subject, "before": was, "after": now, "compared_with": old["window"]}


def extended(history: Mapping[str, Any] | None, manifest: Mapping[str, Any], now: Sequence[Entry]) -> dict[str, Any]:
    """The history with one more run."""
    before = history["current"] if history else []
    old, new = ([_identity(entry) for entry in entries] for entries in (before, now))
    run = {
        **{key: manifest[key] for key in ("run", "finished", "reasons")},
        "stores": {name: store["action"] for name, store in manifest["stores"].items()},
        "computed": sum(result["computed_in"] == manifest["run"] for result in manifest["results"]),
        "results": len(now),
        "added": len(set(new) - set(old)),
        "removed": len(set(old) - set(new)),
        "changes": list(changes(before, now)),
    }
    return {"version": VERSION, "runs": [*(history["runs"] if history else []), run], "current": list(now)}


def as_text(history: Mapping[str, Any]) -> str:
    """The newest run first."""
    return "\n\n".join("\n".join(run_lines(run)) for run in reversed(history["runs"])) + "\n"


def run_lines(run: Mapping[str, Any], most_changes: int | None = None) -> list[str]:
    lines = [f"Run {run['run']}, {run['finished']}: {'; '.join(run['reasons'])}."]
    lines += [f"  Store {name}: {action}." for name, action in run["stores"].items()]
    counts = f"{run['computed']} computed, {run['results'] - run['computed']} reused"
    lines.append(f"  Results: {counts}; {run['added']} new, {run['removed']} no longer made.")
    lines.append(f"  Conclusions changed: {len(run['changes']) or 'none'}.")
    for change in run["changes"][:most_changes]:
        lines.append(f"    {title(change)}: {change_in_words(change)}")
    if most_changes is not None and len(run["changes"]) > most_changes:
        lines.append("    The rest are in history.txt.")
    return lines


def change_in_words(change: Mapping[str, Any]) -> str:
    other = "" if change["compared_with"] == change["window"] else f" in {change['compared_with']}"
    return f"{change['subject']}: {change['after']} (was {change['before']}{other})."


def title(entry: Entry) -> str:
    return f"{entry['model']} with {entry['weights']}" + ("" if entry["window"] == WHOLE else f", {entry['window']}")


def _identity(entry: Entry) -> tuple[str, str, str]:
    return entry["model"], entry["weights"], entry["window"]
