"""Tasks, halo bytes and time of the dynamic tests and of a general test, projected to 100 million units."""

import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import dask
from dask.callbacks import Callback

import panelpipe as pp
from benchmarks.measure import best_times, report
from benchmarks.reading import GENERAL
from benchmarks.samples import FORMULA
from panelpipe.engine.passes import tasks
from panelpipe.runtime import execution
from panelpipe.runtime.cluster import cluster
from panelpipe.runtime.graph import Graph

PERIODS, TARGET_UNITS, WORKERS = 20, 100_000_000, 100
WORK = {"dynamic": pp.dynamic_tests, "general": partial(pp.general_tests, **GENERAL)}


def measured(work, threads):
    """With the graphs of a cluster that has so many threads, but on one thread here.

    The time outside tasks is then the client's own: building and ordering the graphs.
    """
    found, started, compute, export = Counter(), {}, dask.compute, tasks.export_halos

    def after(key, *_):
        found["tasks"] += 1
        found["task seconds"] += time.perf_counter() - started.pop(key)

    def export_halos(*arguments):
        parcels = export(*arguments)
        found["halo bytes"] += sum(piece.nbytes for parcel in parcels.values() for piece in parcel.values())
        return parcels

    callbacks = [Callback(pretask=lambda key, *_: started.update({key: time.perf_counter()}), posttask=after)._callback]
    with (
        mock.patch.object(dask, "compute", lambda *what, **_: compute(*what, scheduler="sync", callbacks=callbacks)),
        mock.patch.object(tasks, "export_halos", export_halos),
        mock.patch.object(execution, "cluster_threads", lambda: threads),
    ):
        start = time.perf_counter()
        work()
    found["client seconds"] = time.perf_counter() - start - found["task seconds"]
    return found


def scheduler_seconds_per_task(count=2000):
    graph = Graph(eager=False)
    with cluster(workers=2):
        return best_times(lambda: graph.compute(*(graph.task(abs, n) for n in range(count))), repeats=1)[0] / count


def main():
    found, overhead = {name: [] for name in WORK}, scheduler_seconds_per_task()
    for units in (1_000_000, 4_000_000):
        with tempfile.TemporaryDirectory() as folder:
            pp.simulate(store := Path(folder) / "store", units=units, periods=PERIODS, regressors=4)
            if not found["dynamic"]:
                pp.dynamic_tests(FORMULA, store)  # which loads the compiled loops
            for name, work in WORK.items():
                # As many blocks for each thread as in the projection, so that tasks are bundled as they would be there.
                found[name].append(measured(partial(work, FORMULA, store), WORKERS * units / TARGET_UNITS))
                figures = (f"{value:,.2f} {what}".replace(".00", "") for what, value in found[name][-1].items())
                print(f"{name} {units:,} x {PERIODS}: {', '.join(figures)}", flush=True)
    for name, (small, large) in found.items():
        report(f"{name}: halo bytes at four times the units", large["halo bytes"] / small["halo bytes"], at_most=5)
        total = {what: value * TARGET_UNITS / units for what, value in large.items()}
        print(
            f"{name}, projected to {TARGET_UNITS:,} x {PERIODS} on {WORKERS} workers: {total['tasks']:,.0f} tasks, "
            f"{total['halo bytes'] / 1e9:.1f} GB of halos, {total['client seconds']:.1f} s building graphs, "
            f"{total['tasks'] * overhead:.1f} s of scheduling at {overhead * 1e3:.1f} ms a task, "
            f"{total['task seconds'] / WORKERS:.1f} s of work on each worker"
        )


if __name__ == "__main__":
    main()
