"""Task counts, halo bytes and graph-building time of the dynamic tests, projected to 100 million units."""

import tempfile
import time
from collections import Counter
from pathlib import Path

import dask
from dask.callbacks import Callback

import panelpipe as pp
from benchmarks.measure import best_times
from benchmarks.samples import FORMULA
from panelpipe.runtime.cluster import cluster
from panelpipe.runtime.graph import Graph

PERIODS, TARGET_UNITS, WORKERS = 20, 100_000_000, 100


def measured(store):
    """On one thread, so that the time outside tasks is the client's own: building and ordering the graphs."""
    found, started = Counter(), {}

    def after(key, result, *_):
        found["tasks"] += 1
        found["task seconds"] += time.perf_counter() - started.pop(key)
        if key.startswith("export_halos"):
            found["halo bytes"] += sum(piece.nbytes for parcel in result.values() for piece in parcel.values())

    watcher = Callback(pretask=lambda key, *_: started.update({key: time.perf_counter()}), posttask=after)
    start, compute = time.perf_counter(), dask.compute
    dask.compute = lambda *things, **_: compute(*things, scheduler="synchronous", callbacks=[watcher._callback])
    try:
        pp.dynamic_tests(FORMULA, store)
    finally:
        dask.compute = compute
    found["client seconds"] = time.perf_counter() - start - found["task seconds"]
    return found


def scheduler_seconds_per_task(count=2000):
    graph = Graph(eager=False)
    with cluster(workers=2):
        return best_times(lambda: graph.compute(*(graph.task(abs, n) for n in range(count))), repeats=1)[0] / count


def main():
    for units in (1_000_000, 4_000_000):
        with tempfile.TemporaryDirectory() as folder:
            pp.simulate(store := Path(folder) / "store", units=units, periods=PERIODS, regressors=4)
            measured(store)
            found = measured(store)
        print(
            f"{units:,} x {PERIODS}: "
            + ", ".join(f"{value:,.2f} {name}".replace(".00", "") for name, value in found.items())
        )
    factor, overhead = TARGET_UNITS / units, scheduler_seconds_per_task()
    # Blocks keep their size, so their number grows with the units, and each one's halo with the grid's side.
    tasks, halo = factor * found["tasks"], factor**1.5 * found["halo bytes"]
    print(
        f"projection to {TARGET_UNITS:,} x {PERIODS} on {WORKERS} workers: {tasks:,.0f} tasks, "
        f"{halo / 1e9:.0f} GB of halos, {factor * found['client seconds']:.0f} s building graphs, "
        f"{tasks * overhead:.0f} s of scheduling "
        f"at {overhead * 1e3:.1f} ms a task, {factor * found['task seconds'] / WORKERS:.1f} s of work on each worker"
    )


if __name__ == "__main__":
    main()
