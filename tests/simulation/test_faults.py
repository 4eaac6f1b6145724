"""Real processes that are killed or interrupted in the middle of a run."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest
import xarray as xr

import panelpipe as pp
from panelpipe.simulation.run_folder import RunFolder
from tests.simulation.test_montecarlo import raw

pytestmark = pytest.mark.usefixtures("no_plots")
REPLICATIONS = 3_000
EXPERIMENT = f"""
family = "cross-section"
replications = {REPLICATIONS}
process = {{ units = 16, spatial_lag = 0.2 }}
tests = {{ method = "lm", hypotheses = [{{ tested = "spatial_error", estimated = "spatial_lag" }}] }}
"""


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "experiment.toml").write_text(EXPERIMENT)
    return tmp_path / "experiment.toml"


@contextmanager
def midway(experiment, folder, *options):
    """The command in a process group of its own, on a run too long to finish, once it has saved a batch."""
    command = [sys.executable, "-m", "panelpipe", "montecarlo", experiment, "-o", folder, "--replications", "1000000"]
    with subprocess.Popen([*command, *options], start_new_session=True, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not any(folder.rglob("*.npz")):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_finishes_like_an_undisturbed_run(experiment, folder):
    """Goes on past the last saved batch, so that old and new replications are both in the result."""
    count = max(int(file.stem.split("-")[1]) for file in folder.rglob("*.npz")) + 500
    whole = folder.with_name("whole")
    resumed, expected = (pp.montecarlo(experiment, place, replications=count) for place in (folder, whole))
    assert resumed.equals(expected)
    xr.testing.assert_identical(raw(folder), raw(whole))


def test_a_killed_run_resumes(tmp_path, experiment):
    with midway(experiment, tmp_path / "run") as process:
        process.kill()
    assert not (tmp_path / "run" / "rates.csv").exists()
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.npz")}
    assert_finishes_like_an_undisturbed_run(experiment, tmp_path / "run")
    assert saved == {file: file.stat().st_mtime_ns for file in saved}


def test_ctrl_c_leaves_no_process_and_a_run_that_resumes(tmp_path, experiment):
    with midway(experiment, tmp_path / "run", "--workers", "1") as process:
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # a terminal signals the whole group
        messages = process.communicate(timeout=120)[1]
        deadline = time.monotonic() + 30
        while (alive := [child for child in children if _runs(child)]) and time.monotonic() < deadline:
            time.sleep(0.05)
    assert children
    assert not alive
    assert process.returncode == 1
    assert "Traceback" not in messages
    assert_finishes_like_an_undisturbed_run(experiment, tmp_path / "run")


def _runs(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_worker_killed_during_a_run_changes_nothing(tmp_path, experiment, two_workers, monkeypatch):
    expected = pp.montecarlo(experiment, tmp_path / "threads")
    with two_workers() as client:
        victims, save = list(client.run(os.getpid).values()), RunFolder.save

        def save_and_kill(*arguments):
            while victims:  # both, so that the one with the run's inputs is among them
                os.kill(victims.pop(), signal.SIGKILL)
            save(*arguments)

        monkeypatch.setattr(RunFolder, "save", save_and_kill)
        assert pp.montecarlo(experiment, tmp_path / "workers").equals(expected)
    assert not victims
    xr.testing.assert_identical(raw(tmp_path / "workers"), raw(tmp_path / "threads"))
