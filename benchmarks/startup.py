"""What a small run costs beyond its imports."""

import subprocess
import sys
from functools import partial

from benchmarks.measure import best_times, report
from panelpipe import example

RUN = [
    "test",
    "dynamic",
    example.DATA,
    "-f",
    example.FORMULA,
    "--unit",
    "state",
    "--time",
    "year",
    "-w",
    example.WEIGHTS,
]


def python(*words):
    return partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True, text=True)


def main():
    log = python("-X", "importtime", "-m", "panelpipe", *RUN)().stderr.splitlines()
    names = [line.rpartition("| ")[2] for line in log if line.startswith("import time:")][1:]
    outermost = ", ".join(name for name in names if not name.startswith(" "))
    script = f"for name in {outermost.split(', ')}:\n try: __import__(name)\n except ImportError: pass"
    run, imports, helping = best_times(
        python("-m", "panelpipe", *RUN), python("-c", script), python("-m", "panelpipe", "-h")
    )
    detail = f"{run:.2f} s against {imports:.2f} s; --help takes {helping:.2f} s"
    report("48 states from the command line: time against its imports", run / imports, at_most=1.5, detail=detail)


if __name__ == "__main__":
    main()
