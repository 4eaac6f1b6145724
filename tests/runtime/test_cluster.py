"""The tests on a real two-process cluster, and what happens when it fails."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import dask
import numpy as np
import psutil
import pytest
from distributed import WorkerPlugin, get_task_stream

import panelpipe as pp
from panelpipe import example
from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel import tiling
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import Name
from panelpipe.runtime import cluster as clusters
from panelpipe.runtime import resident
from panelpipe.runtime.graph import Graph, _tasks
from tests.samples import FORMULA, draw, lattice, panel_of, row_standardised, run, statistics, tables


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A store of several tiles in both directions, and its results on threads."""
    store, weights = tmp_path_factory.mktemp("cluster") / "store", row_standardised(lattice(20, 25))
    data, edges = tables(draw(weights, 6, 0, lag=0.3), weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "MOST_UNITS", 130)
        patch.setattr(tiling, "TILE_PERIODS", 3)
        patch.setattr(tiling, "LONG_CHUNK_PERIODS", 3)
        pp.ingest(data, store, weights=edges, unit="unit", time="time")
        yield store, {test: test(FORMULA, store).to_dict() for test in (pp.dynamic_tests, pp.static_tests)}


@pytest.fixture(scope="module")
def client(stored):
    with clusters.cluster(workers=2) as running:
        yield running


def test_two_processes_give_the_result_of_threads(stored, client):
    store, on_threads = stored
    with get_task_stream(client) as stream:
        for test, expected in on_threads.items():
            assert test(FORMULA, store).to_dict() == expected
    assert len({task["worker"] for task in stream.data if task["key"].startswith("run_")}) == 2
    assert len({os.getpid(), *client.run(os.getpid).values()}) == 3


def test_bundles_take_fewer_tasks_and_change_no_digit(client, monkeypatch):
    weights = row_standardised(lattice(700, 2))
    sample, options = draw(weights, 5, 0), {"tested": "spatial_error", "estimated": "time_lag"}

    def results():
        with get_task_stream(client) as stream:
            found = [
                run(family, sample, weights, tile=(5, 40), **own)
                for family, own in (("dynamic", {}), ("general", options))
            ]
        return found, len(stream.data)

    pp.static_tests(example.FORMULA, example.DATA, example.WEIGHTS, unit="state", time="year", conditional=False)
    bundled, n_tasks = results()
    monkeypatch.setattr("panelpipe.runtime.graph.LARGEST_BUNDLE", 1)
    apart, n_apart = results()
    assert bundled == apart
    assert n_tasks < n_apart / 2  # 35 blocks on two threads make bundles of four


@pytest.mark.parametrize(
    ("n_periods", "n_series", "has_gaps", "bundled"),
    [(100, 1, False, True), (100, 1, True, False), (600, 1, False, False), (5, 600, False, False)],
)
def test_sums_that_may_be_large_are_not_bundled(monkeypatch, n_periods, n_series, has_gaps, bundled):
    monkeypatch.setattr("panelpipe.runtime.execution.cluster_threads", lambda: 1)
    panel = panel_of({"y": np.ones((n_periods, 32))}, lattice(16, 2), tile=(n_periods, 1))
    panel = replace(panel, variables={"y": replace(panel.variables["y"], has_gaps=has_gaps)})
    tasks = _tasks(Engine(panel, n_series).sums([Column("y", Name("y"))], np.sum))
    assert len(tasks) == (2 + 1 if bundled else 32 + 31)


def test_data_in_memory_is_sent_once(client, monkeypatch):
    monkeypatch.setattr(tiling, "MOST_UNITS", 130)
    monkeypatch.setattr(resident, "FEWEST_BYTES", 0)
    weights = row_standardised(lattice(20, 25))
    data, edges = tables(draw(weights, 6, 0), weights)
    options = {"unit": "unit", "time": "time", "tested": "spatial_error", "estimated": "spatial_lag"}
    with monkeypatch.context() as patch:
        patch.setattr("panelpipe.runtime.execution.active_client", lambda: None)
        with dask.config.set(scheduler="threads"):
            expected = pp.general_tests(FORMULA, data, edges, **options).to_dict()

    def never(self, protocol):
        raise AssertionError("an array travelled in a graph")

    monkeypatch.setattr(resident.Resident, "__reduce_ex__", never)
    with get_task_stream(client) as stream:
        assert pp.general_tests(FORMULA, data, edges, **options).to_dict() == expected
    # Three variables in four blocks, and the three arrays of the weights and of their transpose.
    assert sum(task["key"].startswith("data-") for task in stream.data) == 3 * 4 + 6


def test_data_in_memory_outlives_the_workers_that_held_it(client):
    values, graph = resident.resident(np.arange(80_000.0).reshape(2, -1), 15_000), Graph(eager=False)
    assert graph.compute(graph.task(np.sum, values[:, :]))[0] == np.asarray(values).sum()
    client.restart_workers(list(client.nthreads()))
    np.testing.assert_array_equal(
        graph.compute(graph.task(np.array, values[1:, 14_000:31_000]))[0][0], np.arange(54_000, 71_000)
    )


def test_every_listener_is_on_loopback(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listeners = [link for process in processes for link in process.net_connections() if link.status == "LISTEN"]
    assert {link.laddr.ip for link in listeners} == {"127.0.0.1"}


def test_the_scheduler_flag_uses_an_existing_cluster(stored, client):
    store, on_threads = stored
    words = ["test", "dynamic", store, "-f", FORMULA, "--scheduler", client.scheduler.address, "--format", "json"]
    with get_task_stream(client) as stream:
        printed = subprocess.run(
            [sys.executable, "-m", "panelpipe", *words], capture_output=True, text=True, check=True
        )
    assert statistics(json.loads(printed.stdout)) == pytest.approx(statistics(on_threads[pp.dynamic_tests]), rel=1e-9)
    assert stream.data


def test_bad_data_on_a_worker_is_an_input_error(stored, client):
    with pytest.raises(pp.InputError, match=r"log\(x1\) is not a finite number for unit"):
        pp.dynamic_tests("y ~ log(x1)", stored[0])


def test_a_damaged_chunk_on_a_worker_is_named(stored, client, tmp_path, monkeypatch):
    monkeypatch.setattr("panelpipe.io.store.reader.SMALL_UNITS", 0)
    store = shutil.copytree(stored[0], tmp_path / "copy")
    chunk = max(path for path in (store / "x2" / "c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(pp.InputError, match=str(chunk.relative_to(store))):
        pp.static_tests(FORMULA, store)


def test_workers_without_the_package_are_refused(client):
    def hide():
        import sys

        sys.hidden, sys.modules["panelpipe"] = __import__("panelpipe"), None

    def restore():
        import sys

        sys.modules["panelpipe"] = sys.hidden

    client.run(hide)
    try:
        with (
            pytest.raises(pp.InputError, match="does not have panelpipe"),
            clusters.cluster(scheduler=client.scheduler.address),
        ):
            pass
    finally:
        client.run(restore)


def test_a_worker_killed_during_the_tests_changes_nothing(stored, client, tmp_path):
    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **kwargs):
            if str(key).startswith("run_tile") and finish == "memory":
                with suppress(FileExistsError):
                    (tmp_path / "died").mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)

    store, on_threads = stored
    client.register_plugin(DieOnce(), name="die")
    assert pp.dynamic_tests(FORMULA, store).to_dict() == on_threads[pp.dynamic_tests]
    assert (tmp_path / "died").exists()
    client.wait_for_workers(2)


def test_an_unreachable_scheduler_is_named(cli, monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = cli("demo", "--scheduler", address)
    assert result.exit_code == 2
    assert f"Cannot reach a Dask scheduler at {address}" in result.stderr


def test_ctrl_c_leaves_no_process_and_no_output(tmp_path):
    inputs = [example.DATA, "-f", example.FORMULA, "--unit", "state", "--time", "year", "-w", example.WEIGHTS]
    words = ["test", "dynamic", *inputs, "--bootstrap", "100000", "--workers", "2", "-o", tmp_path / "out.json"]
    process = psutil.Popen(
        [sys.executable, "-m", "panelpipe", *words], stderr=subprocess.PIPE, text=True, start_new_session=True
    )

    def workers():
        return [child for child in process.children() if "numpy" in " ".join(m.path for m in child.memory_maps())]

    deadline = time.monotonic() + 120
    while len(workers()) < 2 and time.monotonic() < deadline:
        time.sleep(0.1)
    children = process.children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert errors.strip() == "Aborted!"
    assert [child for child in psutil.wait_procs(children, timeout=10)[1] if child.status() != "zombie"] == []
    assert list(tmp_path.iterdir()) == []
