"""Writers are kept apart by the system's locks, and by a lease where there are none."""

import errno
import fcntl
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest

import panelpipe as pp
from panelpipe.errors import Unreachable
from panelpipe.io.store.writer import StoreWriter
from panelpipe.runtime import locks, storage
from panelpipe.runtime.locks import LOCK, locked
from panelpipe.simulation.run_folder import RunFolder
from tests.io.store.test_ownership import KEYS, TINY
from tests.pipeline.project import INPUTS, WHOLE, Project


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(locks, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.05)


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*given):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("disk", ["with locks", "without"])
def test_those_who_queue_never_overlap_and_leave_nothing(tmp_path, request, disk):
    if disk == "without":
        request.getfixturevalue("no_locks")
    alone = threading.Lock()

    def turn(number):
        with locked(str(tmp_path), queue=True):
            assert alone.acquire(blocking=False)
            time.sleep(0.001)
            alone.release()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(turn, range(60)))
    assert os.listdir(tmp_path) == []


def test_without_locks_a_second_monte_carlo_run_is_still_refused(tmp_path, no_locks, monkeypatch, caplog):
    experiment = {
        "family": "cross-section",
        "replications": 5,
        "process": {"units": 9},
        "tests": {"conditional": False},
    }
    save = RunFolder.save

    def intrude(*given):
        monkeypatch.setattr(RunFolder, "save", save)
        with pytest.raises(pp.InputError, match="Another process is writing"):
            pp.montecarlo(experiment | {"seed": 1}, tmp_path)
        save(*given)

    monkeypatch.setattr("panelpipe.simulation.plots.plot_grid", lambda *given: None)
    monkeypatch.setattr(RunFolder, "save", intrude)
    assert len(pp.montecarlo(experiment, tmp_path))
    assert "has no working locks (No locks available)" in caplog.text


def test_without_locks_a_pipeline_runs_and_takes_over_from_one_that_died(tmp_path, no_locks, monkeypatch, caplog):
    project = Project(tmp_path, INPUTS + WHOLE)
    (project.output / ".panelpipe").mkdir(parents=True)
    (project.output / ".panelpipe/lock.lease").write_text("of the dead")
    monkeypatch.setattr(locks, "EXPIRY_SECONDS", 0.05)
    assert project.run().status == "published"
    assert "to see whether its holder is alive" in caplog.text
    assert os.listdir(project.output / ".panelpipe") == []


def test_a_writer_that_lost_its_lease_neither_publishes_nor_removes(tmp_path, no_locks, monkeypatch):
    def overtaken(writer, *given, describe=StoreWriter.describe, **about):
        (tmp_path / f"{LOCK}.lease").write_text("another's")
        return describe(writer, *given, **about)

    monkeypatch.setattr(locks, "RENEW_SECONDS", 100)
    monkeypatch.setattr(StoreWriter, "describe", overtaken)
    with pytest.raises(Unreachable, match="has taken over"):
        pp.ingest(TINY, tmp_path, **KEYS)
    assert not (tmp_path / "manifest/zarr.json").exists()
    assert (tmp_path / "y/c/0/0").exists()
    assert (tmp_path / f"{LOCK}.lease").read_text() == "another's"


def test_on_s3_a_second_writer_is_refused(bucket, caplog):
    with StoreWriter("s3://panels/store"):
        assert not storage.create(f"s3://panels/store/{LOCK}.lease", b"")
        with pytest.raises(pp.InputError, match="Another process is writing"):
            pp.ingest(TINY, "s3://panels/store", **KEYS)
    assert "without conditional writes" not in caplog.text
    assert not storage.exists(f"s3://panels/store/{LOCK}.lease")


def test_a_service_that_ignores_conditions_is_named(bucket, gate, caplog):
    gate.refuses = lambda request: request.pop("HTTP_IF_NONE_MATCH", None) and False
    with locked("s3://panels/store") as check:
        check()
    assert "without conditional writes" in caplog.text


def test_a_wait_for_another_run_is_announced_and_ends(tmp_path, cli, monkeypatch, caplog):
    project = Project(tmp_path, INPUTS + WHOLE)
    with locked(str(project.output), ".panelpipe/lock"):
        monkeypatch.setattr("panelpipe.runtime.waiting.time", SimpleNamespace(monotonic=count(0, 3600).__next__))
        result = cli("run", project.file)
        monkeypatch.setenv("PANELPIPE_WAIT_SECONDS", "soon")
        assert cli("run", project.file).exit_code == 2
    assert (result.exit_code, caplog.text.count("Another run is using")) == (1, 5)
    assert "Gave up" in result.stderr
