"""Large panels on two workers that are limited to 1 GB each."""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import panelpipe as pp
from benchmarks.measure import isolated, peak_bytes, report
from benchmarks.samples import FORMULA
from panelpipe.runtime.cluster import cluster

LARGE, LONG = {"units": 2_000_000, "periods": 100}, {"units": 12_710, "periods": 2_280}
DYNAMIC = {"time_lag": 0.5, "spatial_lag": 0.3}


def plain(store):
    """dynamic and plain static tests"""
    return pp.dynamic_tests(FORMULA, store), pp.static_tests(FORMULA, store, conditional=False)


def general(store):
    """a general test with a time lag and a spatial lag estimated"""
    return [pp.general_tests(FORMULA, store, tested="spatial_error", estimated=list(DYNAMIC))]


CASES = {
    "8GB": (LARGE, plain),
    "long": (LONG, plain),
    "lattice": ({"units": 1_000_000, "periods": 20}, plain),
    "power-law": ({"units": 1_000_000, "periods": 20, "weights": "power-law"}, plain),
    "general-8GB": (LARGE | DYNAMIC, general),
    "general-gaps": (LONG | DYNAMIC | {"missing": 0.03}, general),
}


def on_small_workers(work, store):
    """The workers' highest peak memory. None of them may have been killed and replaced."""
    with cluster(workers=2, memory_limit="1GB") as client:
        before = client.run(os.getpid)
        for tests in work(store):
            assert tests.to_frame().statistic.notna().all()
        assert client.run(os.getpid) == before
        return max(client.run(peak_bytes).values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    seconds = {}
    for key in parser.parse_args().cases:
        case, work = CASES[key]
        with tempfile.TemporaryDirectory() as folder:
            isolated(partial(pp.simulate, store := Path(folder) / "store", regressors=4, **case))
            run = isolated(on_small_workers, work, store)
        name = f"{work.__doc__}, {case['units']:,} x {case['periods']:,}, {case.get('weights', 'queen')}"
        report(f"{name}: GB in a worker", run.result / 1e9, at_most=1, detail=f"{run.seconds:.0f} s")
        report(f"{name}: GB in the client", run.peak_bytes / 1e9, at_most=1)
        seconds[key] = run.seconds
    if {"lattice", "power-law"} <= set(seconds):
        report("a power-law graph: time against a lattice", seconds["power-law"] / seconds["lattice"], at_most=6)


if __name__ == "__main__":
    main()
