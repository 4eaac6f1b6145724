"""Time and peak memory of the short-panel tests: all methods on the US counties, and the sandwich on a large grid."""

import argparse
import tempfile
from pathlib import Path

import panelpipe as pp
from benchmarks.measure import isolated

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def summary(results: pp.Results) -> str:
    tests = results.to_frame()
    worst = tests["approximation_error"].max()
    traces = f"largest approximation error {worst:.4f}" if worst >= 0 else "exact traces"
    return f"{tests['statistic'].count()} of {len(tests)} tests computed, {traces}"


def counties(folder: Path) -> str:
    table, weights = folder / "counties.csv", folder / "counties_queen.gal"
    return summary(pp.short_tests("HR ~ RD + PS + UE", table, weights, unit="FIPS", time="YEAR"))


def write(store: str, n_units: int, n_periods: int, separate: bool) -> None:
    """The truth has a time lag and a spatial lag, so some of the nine nulls hold and the rest fail by far."""
    others = {"spacetime_weights": "rook", "error_weights": "rook"} if separate else {}
    pp.simulate(store, units=n_units, periods=n_periods, time_lag=0.4, spatial_lag=0.2, fixed_effects="both", **others)


def grid(store: str, method: str) -> str:
    return summary(pp.short_tests("y ~ x1 + x2", store, method=method))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counties", type=Path, default=DATA, help="the folder of counties.csv; skipped if absent")
    parser.add_argument("--units", type=int, default=1_000_000, help="on the grid; 0 skips it")
    parser.add_argument("--periods", type=int, default=5)
    parser.add_argument("--method", default="sandwich", help="on the grid")
    parser.add_argument("--separate", action="store_true", help="other weights for the space-time lag and the error")
    given = parser.parse_args()
    if (given.counties / "counties.csv").exists():
        measured = isolated(counties, given.counties)
        print(f"3,085 counties x 4 periods, all methods: {measured}; {measured.result}", flush=True)
    if given.units:
        with tempfile.TemporaryDirectory() as folder:
            store = str(Path(folder) / "panel.zarr")
            isolated(write, store, given.units, given.periods, given.separate)
            measured = isolated(grid, store, given.method)
        print(f"{given.units:,} units x {given.periods} periods, {given.method}: {measured}; {measured.result}")


if __name__ == "__main__":
    main()
