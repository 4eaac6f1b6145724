"""The full standard sets, conditional tests included, at a million units: memory, scaling and approximation error."""

import argparse
import tempfile
from pathlib import Path

import panelpipe as pp
from benchmarks.measure import isolated, report
from benchmarks.samples import FORMULA, panel, queen

CASES = {"cross-section": (pp.cross_section_tests, 1, 1000), "static": (pp.static_tests, 10, 500)}


def largest_error(family, store):
    tests = CASES[family][0](FORMULA, store).to_frame()
    assert tests.statistic.notna().all()
    return tests.approximation_error.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the side of each grid")
    parser.add_argument("--lag", type=float, default=0.4)
    parser.add_argument("--error", type=float, default=0.3)
    options = parser.parse_args()
    for family, (_, n_periods, side) in CASES.items():
        side, runs = int(side * options.scale), []
        for links in (queen(side, side // 10), queen(side)):
            with tempfile.TemporaryDirectory() as folder:
                pp.ingest(
                    panel(links, n_periods, options.lag, options.error), store := Path(folder) / "s", weights=links
                )
                runs.append(isolated(largest_error, family, store))
        name = f"{family} {side**2:,} x {n_periods}, every test"
        report(f"{name}: GB", runs[1].peak_bytes / 1e9, at_most=4)
        report(
            f"{name}: time against a tenth of the units",
            runs[1].seconds / runs[0].seconds,
            at_most=15,
            detail=f"{runs[1].seconds:.1f} s against {runs[0].seconds:.1f} s",
        )
        report(f"{name}: largest approximation error", runs[1].result, at_most=0.02)


if __name__ == "__main__":
    main()
