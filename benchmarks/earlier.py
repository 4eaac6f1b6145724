"""Against version 0.1.0: diagnose and the short tests at county size, and a large store. Also diagnose by size."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import panelpipe as pp
from benchmarks.measure import report
from benchmarks.samples import FORMULA

ROOT, EARLIER = Path(__file__).resolve().parents[1], "b9c2b38"
PROCESS = {"regressors": 4, "time_lag": 0.5, "spatial_lag": 0.3, "fixed_effects": "both"}
DIAGNOSE, SHORT = "pp.diagnose(formula, store)", "pp.short_tests(formula, store, method='sandwich')"
TIMED = """
import sys, timeit, panelpipe as pp
formula, store, call, code = sys.argv[1:]
assert pp.__file__.startswith(code), pp.__file__
print(min(timeit.repeat(call, "import gc; gc.enable()", number=1, repeat={repeats}, globals=globals())))
"""


def seconds(code, call, store, repeats=3):
    """The best of some calls, in a process that imports panelpipe from the folder `code`."""
    command = [sys.executable, "-c", TIMED.format(repeats=repeats), FORMULA, store, call, code]
    return float(subprocess.check_output(command, cwd=code, env=os.environ | {"PYTHONPATH": str(code)}))


def exported(folder):
    """None outside a clone that has that commit."""
    try:
        archive = subprocess.check_output(["git", "archive", EARLIER, "panelpipe"], cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        print(f"against version 0.1.0: not run, because git does not have the commit {EARLIER} here")
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def large_store(stores):
    """Each version reads a store that it wrote."""
    for code, store in stores.items():
        seconds(code, "pp.simulate(store, units=1_000_000, periods=20, regressors=4)", store, repeats=1)
    for call in ("pp.dynamic_tests(formula, store)", "pp.static_tests(formula, store, conditional=False)"):
        own, before = (seconds(code, call, store) for code, store in stores.items())
        print(f"{call}, 1,000,000 x 20: {before / own:.2f} times faster; {own:.1f} s against {before:.1f} s")


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()

        def simulated(units, periods):
            pp.simulate(store := folder / f"{units}-{periods}", units=units, periods=periods, **PROCESS)
            return store

        earlier, county, short = exported(folder / "earlier"), simulated(3_136, 60), simulated(3_136, 20)
        base = seconds(ROOT, DIAGNOSE, county)
        for units, periods, goal in ((3_136, 240, 5), (31_360, 60, 12)):
            own = seconds(ROOT, DIAGNOSE, simulated(units, periods), repeats=2)
            name, detail = f"diagnose {units:,} x {periods}", f"{own:.1f} s against {base:.1f} s"
            report(f"{name}: time against 3,136 x 60", own / base, at_most=goal, detail=detail)
        cases = [
            ("diagnose 3,136 x 60", DIAGNOSE, county, 10),
            ("nine short sandwich tests 3,136 x 20", SHORT, short, 3),
        ]
        for name, call, store, goal in cases if earlier else ():
            own, before = seconds(ROOT, call, store), seconds(earlier, call, store, repeats=2)
            detail = f"{own:.1f} s against {before:.1f} s"
            report(f"{name}: times faster than version 0.1.0", before / own, at_least=goal, detail=detail)
        if earlier:
            large_store({ROOT: folder / "large", earlier: folder / "large-earlier"})


if __name__ == "__main__":
    main()
