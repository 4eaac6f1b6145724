"""Runs that are killed and runs that overlap, as real processes.

`make test-long` kills a run before each one of its changes to the disk, which takes some minutes.
"""

import os
import shutil
import time
from signal import SIGCONT, SIGKILL, SIGSTOP

import pytest

from tests.limits import LONG
from tests.pipeline.launcher import Launcher
from tests.pipeline.project import INPUTS, ROLLING, Project, results, table

TEXT = INPUTS + ROLLING + '[output]\nformats = "json"\n'


@pytest.fixture(scope="module")
def launcher():
    started = Launcher()
    yield started
    started.close()


def changes(log):
    return [line for line in log.read_text().splitlines() if line.startswith("change ")]


def wait_for(text, log):
    deadline = time.monotonic() + 60
    while not (log.exists() and text in log.read_text()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def step_of(text, launcher, tmp_path):
    """The first change to the disk that mentions this text, in a first run."""
    assert launcher.wait(launcher.start(Project(tmp_path / "trial", TEXT), tmp_path / "trial.log")) == 0
    return next(step for step, line in enumerate(changes(tmp_path / "trial.log")) if text in line)


@pytest.mark.long
@pytest.mark.parametrize("case", ["first", "appended", "revised"])
def test_a_killed_run_leaves_the_last_good_output_and_the_next_succeeds(launcher, tmp_path, case):
    project, log, saved = Project(tmp_path / "project", TEXT, n_periods=5), tmp_path / "log", tmp_path / "saved"
    project.output.mkdir(parents=True)
    good = None if case == "first" else results(project.run().folder)
    project.save({"first": table(5), "appended": table(6), "revised": table(5).assign(y=table(5).spare)}[case])
    fresh = results(project.run(output=tmp_path / "fresh").folder)
    shutil.copytree(project.output, saved, symlinks=True)
    assert launcher.wait(launcher.start(project, log)) == 0

    steps = range(len(made := changes(log)))
    if not LONG:
        in_store = [step for step in steps if ".zarr/" in made[step]]
        publishing = [step for step in steps if step > in_store[-1]]
        steps = in_store[len(in_store) // 6 :: len(in_store) // 3] + publishing[:: 1 if case == "appended" else 6]
    seen = []
    for step in steps:
        shutil.rmtree(project.output)
        shutil.copytree(saved, project.output, symlinks=True)
        assert launcher.wait(launcher.start(project, log, SIGKILL, step)) == -SIGKILL
        seen.append(results(project.latest) if os.path.lexists(project.latest) else None)
        assert seen[-1] in (good, fresh), made[step]

        project.run()
        assert results(project.latest) == fresh, made[step]
        numbers = [1] if case == "first" else [1, 2]
        assert [run["run"] for run in project.read("history.json")["runs"]] == numbers
        assert sorted(map(int, os.listdir(project.output / "runs"))) == numbers
        assert set(os.listdir(project.output / ".panelpipe")) <= {"lock"}
    assert good in seen
    assert fresh in seen or case != "appended"


def test_runs_started_together_publish_once(launcher, tmp_path):
    project, logs = Project(tmp_path / "project", TEXT), [tmp_path / f"{place}.log" for place in range(4)]
    started = [launcher.start(project, log) for log in logs]
    assert [launcher.wait(pid) for pid in started] == [0] * 4
    assert sorted("Nothing has changed" in log.read_text() for log in logs) == [False, True, True, True]
    assert os.listdir(project.output / "runs") == ["000001"]
    project.assert_as_fresh()


@pytest.mark.parametrize(("signal", "runs"), [(SIGCONT, 2), (SIGKILL, 1)])
def test_a_run_waits_for_another_and_then_takes_the_newest_data(launcher, tmp_path, signal, runs):
    project = Project(tmp_path / "project", TEXT)
    first = launcher.start(project, tmp_path / "first.log", SIGSTOP, step_of("summary.csv", launcher, tmp_path))
    assert launcher.wait(first) == -SIGSTOP
    project.save(table(7))
    second = launcher.start(project, tmp_path / "second.log")
    wait_for("Another run is using", tmp_path / "second.log")
    assert all(".panelpipe/lock" in line for line in changes(tmp_path / "second.log"))
    os.kill(first, signal)
    assert [launcher.wait(first), launcher.wait(second)] == [0 if signal == SIGCONT else -SIGKILL, 0]
    assert len(project.read("history.json")["runs"]) == runs
    project.assert_as_fresh()


def test_pipelines_that_share_their_stores_take_turns(launcher, tmp_path):
    text = TEXT + f'[store]\nfolder = "{tmp_path}/stores"\n'
    one, other = Project(tmp_path / "one", text), Project(tmp_path / "other", text)
    other.save(table(6).assign(y=table(6).spare))
    first = launcher.start(one, tmp_path / "first.log", SIGSTOP, step_of("draft", launcher, tmp_path))
    assert launcher.wait(first) == -SIGSTOP
    second = launcher.start(other, tmp_path / "second.log")
    wait_for(f"Another run is using {tmp_path}/stores", tmp_path / "second.log")
    os.kill(first, SIGCONT)
    assert [launcher.wait(first), launcher.wait(second)] == [0, 0]
    one.assert_as_fresh()
    other.assert_as_fresh()
