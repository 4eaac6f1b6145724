"""Clusters that start empty, stay empty, gain the wrong workers or go away."""

import logging
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import count
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.comm import CommClosedError

import panelpipe as pp
from panelpipe.runtime.cluster import cluster
from tests.limits import only_long
from tests.pipeline.project import FORMULA, ring, table

EXPERIMENT = """
family = "cross-section"
replications = 5
process = { units = 9 }
tests = { conditional = false }
"""
LOOPBACK = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0") | {"host": "127.0.0.1"}


@pytest.fixture
def empty(monkeypatch):
    """Its workers, when it gets some, are threads of this process."""
    monkeypatch.setenv("PANELPIPE_WAIT_SECONDS", "60")
    monkeypatch.setattr("panelpipe.simulation.plots.plot_grid", lambda *given: None)
    options = {"processes": False, "protocol": "tcp://", "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, **LOOPBACK, **options) as local:
        yield local


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "experiment.toml").write_text(EXPERIMENT)
    return tmp_path / "experiment.toml"


def netcdf(path, n_periods):
    table(n_periods).set_index(["year", "id"]).to_xarray().to_netcdf(path, engine="h5netcdf")
    return path


def on_cluster(path):
    return pp.dynamic_tests(FORMULA, path, ring(1), unit="id", time="year", method="lm").to_dict()


@pytest.mark.parametrize("work", ["graph", "jobs"])
def test_an_adaptive_cluster_starts_from_no_workers(empty, tmp_path, experiment, cli, work):
    empty.adapt(minimum=0, maximum=1, interval="20ms", wait_count=1000)
    words = {
        "graph": ["ingest", netcdf(tmp_path / "a.nc", 3), tmp_path / "store", "--unit", "id", "--time", "year"],
        "jobs": ["montecarlo", experiment, "-o", tmp_path / "run"],
    }
    assert cli(*words[work], "--scheduler", empty.scheduler_address).exit_code == 0
    assert len(empty.workers) == 1


def test_a_wait_for_workers_is_announced_and_ends(empty, tmp_path, experiment, cli, monkeypatch, caplog):
    monkeypatch.setattr("panelpipe.runtime.watch.POLL_SECONDS", 0.01)
    monkeypatch.setattr("panelpipe.runtime.waiting.time", SimpleNamespace(monotonic=count(0, 10).__next__))
    result = cli("montecarlo", experiment, "-o", tmp_path / "run", "--scheduler", empty.scheduler_address)
    assert (result.exit_code, "The cluster has no workers. Gave up" in result.stderr) == (1, True)
    assert "The cluster has no workers; waiting" in caplog.text


def test_a_late_worker_of_an_active_client_is_checked_before_its_result_is_saved(
    empty, tmp_path, experiment, monkeypatch
):
    class Older(WorkerPlugin):
        def setup(self, worker):
            __import__("panelpipe").__version__ = "0.0.1"

    monkeypatch.setattr(pp, "__version__", pp.__version__)
    with Client(empty) as client:
        client.register_plugin(Older())
        empty.adapt(minimum=0, maximum=1, interval="20ms", wait_count=1000)
        with pytest.raises(pp.InputError, match=r"The worker at .* has panelpipe 0\.0\.1"):
            pp.montecarlo(experiment, tmp_path / "run")
    assert not list(tmp_path.rglob("*.npz"))


def test_a_netcdf_file_that_is_replaced_in_place_is_read_afresh(empty, tmp_path):
    versions = [netcdf(tmp_path / f"{n_periods}.nc", n_periods) for n_periods in (4, 6, 3)]
    expected = [on_cluster(path)["tests"] for path in versions]
    empty.scale(1)
    with Client(empty):
        assert [on_cluster(shutil.copyfile(path, tmp_path / "a.nc"))["tests"] for path in versions] == expected


def test_only_a_lost_connection_is_kept_out_of_dasks_log(empty, caplog, monkeypatch):
    log = logging.getLogger("distributed.batched")
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    with cluster(scheduler=empty.scheduler_address):
        log.error("lost", exc_info=CommClosedError())
        log.error("other", exc_info=ValueError())
    log.error("afterwards", exc_info=CommClosedError())
    assert [record.message for record in caplog.records if record.name == log.name] == ["other", "afterwards"]


@only_long
@pytest.mark.parametrize("work", ["graph", "jobs"])
def test_a_scheduler_that_is_killed_is_reported_in_a_few_lines(tmp_path, experiment, work):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    words = {
        "graph": ["ingest", netcdf(tmp_path / "a.nc", 3), tmp_path / "store", "--unit", "id", "--time", "year"],
        "jobs": ["montecarlo", experiment, "-o", tmp_path / "run"],
    }
    with ExitStack() as stack:

        def start(*given):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *given], stderr=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            return process

        scheduler = start(
            "dask", "scheduler", "--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"
        )
        assert any("Scheduler at" in line for line in scheduler.stderr)
        command = start("panelpipe", *words[work], "--scheduler", f"tcp://127.0.0.1:{port}")
        assert "no workers" in command.stderr.readline()
        time.sleep(2)
        scheduler.kill()
        messages = command.communicate(timeout=180)[1]
    assert (command.returncode, "scheduler was lost" in messages) == (1, True)
    assert len(messages.splitlines()) <= 3, messages
