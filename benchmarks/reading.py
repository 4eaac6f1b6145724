"""Tests on a large store, against the time that it takes just to read and check its bytes."""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import google_crc32c

import panelpipe as pp
from benchmarks.measure import best_times, report
from benchmarks.samples import FORMULA, panel, queen

THREADS = 2
GENERAL = {"tested": "spatial_error", "estimated": ["time_lag", "spatial_lag"]}
WORK = {
    "all dynamic tests": (pp.dynamic_tests, 8),
    "static without conditional tests": (partial(pp.static_tests, conditional=False), 12),
    "a general test with a time lag and a spatial lag estimated": (partial(pp.general_tests, **GENERAL), 50),
}


def read_and_check(paths):
    def checked(share):
        return [google_crc32c.value(path.read_bytes()) for path in paths[share::THREADS]]

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(checked, range(THREADS)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the square grid")
    links = queen(side := parser.parse_args().side)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
        pp.ingest(panel(links, 20), store := Path(folder) / "store", weights=links)
        floor = partial(read_and_check, [path for path in store.rglob("*") if path.is_file()])
        for name, (work, goal) in WORK.items():
            own, bare = best_times(partial(work, FORMULA, store), floor)
            detail = f"{own:.2f} s against {bare:.3f} s"
            report(f"{side**2:,} x 20, {name}: time against reading", own / bare, at_most=goal, detail=detail)
        command = [sys.executable, "-m", "panelpipe", "test", "dynamic", store, "-f", FORMULA]
        (whole,) = best_times(partial(subprocess.run, command, check=True, capture_output=True), repeats=2)
        print(f"{side**2:,} x 20, all dynamic tests from the command line, with imports: {whole:.1f} s")


if __name__ == "__main__":
    main()
