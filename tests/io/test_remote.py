"""Ingest on a cluster of processes, and stores on S3. Everything listens on 127.0.0.1."""

import json
import os
import signal

import pytest
import xarray as xr

from panelpipe import example
from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.update import update_store
from panelpipe.runtime.cluster import cluster
from tests.io.panels import KEYS, YEARS, check, contents, edges, frame, load


def test_workers_killed_during_ingest_leave_the_identical_store(tmp_path, large):
    frame(seed=0).to_parquet(table := tmp_path / "a.parquet", row_group_size=7)
    ingest(table, tmp_path / "calm", weights=edges(), **KEYS)
    (marks := tmp_path / "marks").mkdir()

    from distributed import WorkerPlugin

    class DieOnce(WorkerPlugin):
        """The first worker to write a second chunk of y dies between writing it and putting it in place."""

        def setup(self, worker):
            replace = os.replace

            def dying(draft, path):
                if str(path).endswith("y/c/1/1") and not os.listdir(marks):
                    (marks / "died").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                replace(draft, path)

            os.replace = dying

    with cluster(workers=2) as client:
        client.register_plugin(DieOnce())
        ingest(table, tmp_path / "stormy", weights=edges(), **KEYS)
        broken = frame()
        broken.loc[8] = broken.loc[9]
        broken.to_parquet(tmp_path / "b.parquet", row_group_size=7)
        with pytest.raises(InputError, match="'Cork' has more than one row for period 2002"):
            ingest(tmp_path / "b.parquet", tmp_path / "never", **KEYS)
    assert os.listdir(marks) == ["died"]
    assert contents(tmp_path / "stormy") == contents(tmp_path / "calm")


def test_a_table_on_a_web_server(tmp_path, web):
    frame().to_csv(tmp_path / "a.csv.gz", index=False)
    check(load(f"http://{web}/a.csv.gz"))
    with pytest.raises(InputError, match="does not exist"):
        load(f"http://{web}/b.csv")


def test_a_store_on_s3(bucket, monkeypatch):
    monkeypatch.setattr("panelpipe.io.join.source.MEMORY_CELLS", 0)
    table, store = "s3://panels/a.csv", "s3://panels/store"
    bucket.pipe(table, frame([1991], seed=0).to_csv(index=False).encode())
    ingest(table, store, **KEYS)
    with pytest.raises(InputError, match="overwrite=True"):
        ingest(table, store, **KEYS)
    with pytest.raises(InputError, match="not a panelpipe store"):
        ingest(table, "s3://panels", overwrite=True, **KEYS)
    ingest(frame(YEARS[:1]), store, weights=edges(), overwrite=True, **KEYS)
    assert update_store(frame(YEARS[:2]), store, edges(), KEYS).action == "appended"
    check(load(store), years=YEARS[:2], links=edges())
    assert xr.open_zarr(store, consolidated=False)["y"].sum() == frame(YEARS[:2])["y"].sum()
    assert not [key for key in bucket.find(store) if "/next-" in key or "/work/" in key]
    bucket.rm(f"{store}/x/c/1/0")
    with pytest.raises(InputError, match=r"chunk x/c/1/0 .* is missing"):
        check(load(store), years=YEARS[:2])
    with pytest.raises(InputError, match="Cannot write s3://absent/store"):
        ingest(frame(), "s3://absent/store", **KEYS)


def test_tests_read_a_store_on_s3_and_write_their_results_there(bucket, cli):
    ingest(example.DATA, "s3://panels/states", weights=example.WEIGHTS, unit="state", time="year")
    words = ("-f", example.FORMULA, "--approach", "direct", "--method", "lm", "-o", "s3://panels/results.json")
    assert cli("test", "dynamic", "s3://panels/states", *words).exit_code == 0
    joint = json.loads(bucket.cat("panels/results.json"))["tests"][0]
    assert round(joint["statistic"], 3) == 576.657  # Leiluo's Table 23
