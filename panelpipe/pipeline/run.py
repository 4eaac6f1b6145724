"""Runs a pipeline file."""

import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from panelpipe import __version__
from panelpipe.errors import InputError, redact
from panelpipe.interface.public import public
from panelpipe.interface.spelling import errors_in
from panelpipe.io.settings_file import check_settings
from panelpipe.pipeline import history
from panelpipe.pipeline.folder import DraftRun, OutputFolder
from panelpipe.pipeline.index import index_page
from panelpipe.pipeline.plan import RunPlan, blaming, check_sources, hash_sources
from panelpipe.pipeline.results import Collector
from panelpipe.pipeline.settings import PRIVATE, ClusterSection, Pipeline
from panelpipe.runtime.cluster import cluster
from panelpipe.runtime.execution import active_client
from panelpipe.runtime.locks import locked
from panelpipe.runtime.progress import progress_of

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba", "dask", "distributed", "zarr")
_MOST_CHANGES_SHOWN = 20


@dataclass(frozen=True)
class Run:
    """What `run_pipeline` did. Print it for the account that the command gives."""

    status: Literal["published", "unchanged", "planned"]
    """"planned" comes from a dry run that found work to do."""
    folder: Path | None
    """Of the newest published run, if there is one."""
    changes: list[dict[str, Any]]
    """The conclusions that this run changed, as in history.json."""
    _lines: list[str] = field(repr=False)

    def __str__(self) -> str:
        return "\n".join(self._lines)


@public
def run_pipeline(
    pipeline: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Run:
    """Bring the results of a pipeline file up to date with its inputs, and publish them at one stroke.

    `workers` or `scheduler`, or else an active `distributed.Client`, replaces the file's cluster. A run that finds
    another at work waits for it. Errors name the file's keys.

    Parameters
    ----------
    pipeline : path
        The TOML file, which names the data, the weights and the models.
    output : path, optional
        Publish here instead of in the file's output folder.
    dry_run : bool, default False
        Check the file and make the plan. Nothing is written.

    Returns
    -------
    Run
        Its `status` is "published", "unchanged" or "planned", its `folder` holds the newest results, and its `changes`
        are the conclusions that changed. Print it for an account.

    Examples
    --------
    >>> from pathlib import Path
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> _ = Path("states.toml").write_text(f'''
    ... data = {{ source = '{DATA}', unit = "state", time = "year" }}
    ... weights.borders = {{ source = '{WEIGHTS}' }}
    ... models.output = {{ formula = "{FORMULA}", family = "dynamic" }}
    ... ''')
    >>> pp.run_pipeline("states.toml").status
    'published'
    >>> pp.run_pipeline("states.toml").status
    'unchanged'
    """
    with errors_in("keys", [pipeline, output]):
        return _run(Pipeline.read(pipeline, output), dry_run, workers, scheduler)


def _run(checked: Pipeline, dry_run: bool, workers: int | None, scheduler: str | None) -> Run:
    where = _cluster_for(checked, workers, scheduler)
    check_sources(checked)
    folder = OutputFolder(checked.output)
    folder.check()
    if dry_run:
        return _dry_run(RunPlan.of(checked, folder.last()), where)
    with locked(checked.output, f"{PRIVATE}/lock", queue=True) as check_lock:
        seconds: dict[str, float] = {}
        started = _now()
        with _timing(seconds, "hashing"):
            plan = RunPlan.of(checked, folder.last())
            reasons = plan.reasons()
        if plan.last and not reasons:
            folder.settle(plan.last.folder)
            return Run("unchanged", plan.last.folder, [], [f"Nothing has changed. {folder.shown(plan.last.folder)}"])
        plan.check()
        with _stores_turn(plan), cluster(workers=where.workers, scheduler=where.scheduler):
            return _publish(plan, folder, {"started": started, "reasons": reasons, "seconds": seconds}, check_lock)


def _cluster_for(pipeline: Pipeline, workers: int | None, scheduler: str | None) -> ClusterSection:
    if workers is None and scheduler is None and active_client() is None:
        return pipeline.settings.cluster
    return check_settings({"workers": workers, "scheduler": scheduler}, ClusterSection, "The cluster")


def _dry_run(plan: RunPlan, where: ClusterSection) -> Run:
    plan.check()
    lines, reasons = plan.lines(), plan.reasons()
    if reasons:
        local = f"{where.workers} local workers" if where.workers else "threads"
        place = where.scheduler or ("the active cluster" if active_client() and not where.workers else local)
        formats = ", ".join(plan.pipeline.settings.output.styles)
        lines += [f"Work on {redact(place)}.", f"Publish {formats} in {plan.pipeline.output}: {'; '.join(reasons)}."]
    else:
        lines.append("Nothing has changed, so a run would write nothing.")
    return Run("planned" if reasons else "unchanged", plan.last.folder if plan.last else None, [], lines)


def _stores_turn(plan: RunPlan) -> AbstractContextManager[Any]:
    """Runs with different output folders may share their stores."""
    only_read = all(feed.in_place for feed in plan.feeds.values())
    return nullcontext() if only_read else locked(plan.pipeline.stores, f"{PRIVATE}/stores.lock", queue=True)


def _publish(plan: RunPlan, folder: OutputFolder, about: dict[str, Any], check_lock: Callable[[], None]) -> Run:
    with _timing(about["seconds"], "stores"):
        stores = _update_stores(plan)
    with _timing(about["seconds"], "models"):
        analyses = [analysis for pair in plan.pairs() for analysis in plan.analyses(*pair)]
        draft = DraftRun(folder)
        results = Collector(draft, plan.last, plan.pipeline.settings.output)
        with progress_of("Testing") as report:
            for done, analysis in enumerate(analyses):
                report(done, len(analyses))
                with blaming(f"the model {history.title(analysis.identity)}"):
                    results.add(analysis)
    if not all(feed.is_current(stores[name]) for name, feed in plan.feeds.items()):
        raise InputError("A store was changed by another process during the run. Nothing was published; run again.")
    manifest = {
        "run": draft.number,
        "pipeline": os.path.basename(plan.pipeline.path),
        **about,
        "finished": _now(),
        "versions": {"panelpipe": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "settings": plan.settings,
        "inputs": plan.hashes,
        "stores": stores,
        "results": results.entries,
    }
    past = history.extended(plan.last.history if plan.last else None, manifest, results.conclusions)
    draft.write("summary.csv", results.summary().encode())
    draft.write("index.html", index_page(results.index, manifest, past["runs"][-1]).encode())
    check_lock()
    published = draft.publish(manifest, past)
    lines = [*history.run_lines(past["runs"][-1], _MOST_CHANGES_SHOWN), folder.shown(published)]
    return Run("published", published, past["runs"][-1]["changes"], lines)


def _update_stores(plan: RunPlan) -> dict[str, Any]:
    stores = {}
    for name, feed in plan.feeds.items():
        with blaming(f"the data with weights.{name}"):
            stores[name] = {"action": feed.update(plan.recorded(name)), **feed.state()}
    # Otherwise the manifest could name one version of a file and the results come from another.
    if changed := [key for key, now in hash_sources(plan.pipeline).items() if now != plan.hashes[key]]:
        raise InputError(f"{changed[0]} changed while it was being read. Nothing was published; run again.")
    return stores


@contextmanager
def _timing(seconds: dict[str, float], step: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[step] = round(time.perf_counter() - start, 3)


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
