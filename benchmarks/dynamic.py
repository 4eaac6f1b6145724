"""All dynamic tests from a store: against reading the data, with shuffled ids, by size and by worker count."""

import argparse
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import panelpipe as pp
from benchmarks.measure import best_times, report
from benchmarks.samples import FORMULA, panel, queen
from panelpipe.runtime.cluster import cluster


def stored(path, links, n_periods, shuffle=False):
    """A function that runs the tests on a new store."""
    data = panel(links, n_periods)
    if shuffle:
        data = data.assign_coords(unit=np.random.default_rng(0).permutation(links.shape[0]))
    pp.ingest(data, path, weights=links)
    return partial(pp.dynamic_tests, FORMULA, path)


def ratio(name, first, second, **goal):
    times = best_times(first, second)
    report(name, times[0] / times[1], **goal, detail="{:.2f} s against {:.2f} s".format(*times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the square grid")
    side = parser.parse_args().side
    name, links, tenth = f"dynamic {side**2:,} x 20", queen(side), queen(side, side // 10)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        ordered = stored(folder / "ordered", links, 20)
        panel(links, 20).to_zarr(folder / "plain", consolidated=False)

        def summed():
            return xr.open_zarr(folder / "plain", consolidated=False).sum().compute()

        ratio(f"{name}: time against summing it with xarray", ordered, summed, at_most=3)
        shutil.rmtree(folder / "plain")
        ratio(
            f"{name}: time with shuffled ids against ordered",
            stored(folder / "s", links, 20, True),
            ordered,
            at_most=1.3,
        )
        shutil.rmtree(folder / "s")
        base = stored(folder / "base", tenth, 20)
        ratio(f"{name}: time against a tenth of the units", ordered, base, at_most=12)
        longer = stored(folder / "long", tenth, 200)
        ratio(f"dynamic {tenth.shape[0]:,} x 200: time against a tenth of the periods", longer, base, at_most=12)

        times = []
        for workers in (1, 2):
            with cluster(workers=workers):
                times += best_times(ordered)
        detail = "{:.2f} s against {:.2f} s".format(*times[::-1])
        report(f"{name}: two workers, times faster than one", times[0] / times[1], at_least=1.6, detail=detail)


if __name__ == "__main__":
    main()
