"""Time and peak memory of ingesting a large table whose rows are in random order, and the speed of reading it back.

python -m benchmarks.ingest --rows 5 50 --format parquet csv --ids integer text
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from scipy import sparse

from benchmarks.measure import peak_bytes

BATCH_ROWS = 1_000_000


def value(unit, period, variable):
    """Each cell follows from its place, so the store can be checked without keeping the table."""
    return np.round(np.sin(unit * 0.37 + period * 1.3 + variable) * 100, 6)


def label(units, kind):
    return (
        pa.array(units)
        if kind == "integer"
        else pc.binary_join_element_wise("area-", pa.array(units).cast("string"), "")
    )


def write_table(path, n_units, n_periods, n_variables, kind):
    order = np.arange(n_units * n_periods, dtype=np.uint32)
    np.random.default_rng(0).shuffle(order)
    writer = None
    for start in range(0, len(order), BATCH_ROWS):
        unit, period = np.divmod(order[start : start + BATCH_ROWS].astype(np.int64), n_periods)
        values = {f"x{k}": value(unit, period, k) for k in range(n_variables)}
        batch = pa.table({"id": label(unit, kind), "year": 2000 + period, **values})
        if writer is None:
            writer = (pa.csv.CSVWriter if path.suffix == ".csv" else pa.parquet.ParquetWriter)(path, batch.schema)
        writer.write_table(batch)
    writer.close()


def rook_lattice(n_units):
    width = int(n_units**0.5)
    across = np.arange(1, n_units) % width > 0
    matrix = sparse.diags_array([across * 1.0, np.ones(n_units - width)], offsets=[1, width], format="csr")
    matrix.eliminate_zeros()
    return matrix + matrix.T


def measure(table, store, n_units, kind):
    """Runs in a process of its own, so that the peak memory is the ingest's."""
    from panelpipe.io.ingest import ingest
    from panelpipe.io.load import load_panel
    from panelpipe.io.store.reader import Store
    from panelpipe.io.weights.weights import Weights
    from panelpipe.panel.tiling import blocks

    weights = Weights(rook_lattice(n_units), label(np.arange(n_units), kind))
    start, busy = time.perf_counter(), time.process_time()
    ingest(table, store, weights=weights, unit="id", time="year")
    seconds, busy = time.perf_counter() - start, time.process_time() - busy
    peak = peak_bytes()

    panel = load_panel(store, None, list(Store.open(store).manifest["variables"]), {})
    tiles = list(itertools.product(*map(blocks, (panel.n_periods, panel.n_units), panel.tile)))
    start = time.perf_counter()
    n_bytes = sum(variable.values.cut(*tile).read().nbytes for variable in panel.variables.values() for tile in tiles)
    reading = time.perf_counter() - start
    units = np.array([int(text.removeprefix("area-")) for text in panel.read_unit_ids()])
    for periods, block in tiles:
        expected = value(units[block], np.arange(panel.n_periods)[periods, None], 0)
        assert np.array_equal(panel.variables["x0"].values.cut(periods, block).read(), expected)
    print(json.dumps([seconds, busy, peak / 1e9, n_bytes / reading / 1e9]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, nargs="+", default=[5, 50], help="millions of rows")
    parser.add_argument("--periods", type=int, default=20)
    parser.add_argument("--variables", type=int, default=5)
    parser.add_argument("--format", nargs="+", default=["parquet"], choices=["parquet", "csv"])
    parser.add_argument("--ids", nargs="+", default=["integer"], choices=["integer", "text"])
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        table, store, n_units, kind = given.measure
        return measure(table, store, int(n_units), kind)
    print("format   ids      million rows  seconds  CPU seconds  peak GB  read GB/s")
    for ending, kind, millions in itertools.product(given.format, given.ids, given.rows):
        n_units = int(millions * 1e6) // given.periods
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder) / f"table.{ending}"
            write_table(table, n_units, given.periods, given.variables, kind)
            command = [sys.executable, "-m", "benchmarks.ingest"]
            command += ["--measure", table, f"{folder}/store", str(n_units), kind]
            seconds, busy, peak, speed = json.loads(subprocess.check_output(command))
        print(f"{ending:9}{kind:9}{millions:12g}{seconds:9.1f}{busy:13.1f}{peak:9.2f}{speed:11.1f}", flush=True)


if __name__ == "__main__":
    main()
