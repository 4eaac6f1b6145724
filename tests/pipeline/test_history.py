"""The history says which conclusions changed, and old output folders stay readable."""

import json
import shutil

import numpy as np
import pytest

import panelpipe as pp
from panelpipe.pipeline import history
from panelpipe.pipeline.folder import OutputFolder
from tests.pipeline.project import FORMULA, INPUTS, N_UNITS, ROOT, WHOLE, Project, snapshot, table

TIME_LAG = "time lag (lm)"
WHERE = ("model", "window", "compared_with", "before", "after")


def persistent(n_periods):
    """The same panel, with each y the sum of its past."""
    frame = table(n_periods)
    return frame.assign(y=frame.groupby("id").y.cumsum().round(4))


def about(subject, changes):
    return [tuple(change[key] for key in WHERE) for change in changes if change["subject"] == subject]


def test_a_revision_that_turns_a_test_is_recorded(tmp_path):
    project = Project(tmp_path, INPUTS + WHOLE, n_periods=20)
    assert project.run().changes == []
    project.save(persistent(20))
    run = project.run()
    assert about(TIME_LAG, run.changes) == [("whole", "all", "all", "not rejected", "rejected")]
    project.save(persistent(19))
    assert about(TIME_LAG, project.run().changes) == []

    runs = project.read("history.json")["runs"]
    assert [entry["run"] for entry in runs] == [1, 2, 3]
    assert (runs[1]["changes"], runs[1]["reasons"]) == (run.changes, ["inputs changed (data.source)"])
    line = "whole with ring: time lag (lm): rejected (was not rejected)."
    assert line in str(run)
    assert line in (project.latest / "history.txt").read_text()


def test_a_new_window_is_compared_with_the_one_before(tmp_path):
    project = Project(tmp_path, INPUTS + WHOLE + "window = { length = 10, step = 10 }\n", n_periods=10)
    project.run()
    frame = table(20)
    frame["y"] = np.where(frame.index < 10 * N_UNITS, frame.y, persistent(20).y)
    project.save(frame)
    assert about(TIME_LAG, project.run().changes) == [
        ("whole", "2011 to 2020", "2001 to 2010", "not rejected", "rejected")
    ]


def test_a_diagnosis_concludes_with_its_verdict(tmp_path):
    project = Project(tmp_path, INPUTS + f'[models.whole]\nformula = "{FORMULA}"\n', n_periods=20)
    project.run()
    project.save(persistent(20))
    ((*_, before, after),) = about("verdict", project.run().changes)
    assert (before, "time lag" in after) == ("no dependence", True)


def test_a_decision_prefers_the_bootstrap():
    assert history.decision({"p_value": 0.01, "bootstrap_p_value": 0.2}, 0.05) == "not rejected"
    assert history.decision({"p_value": None, "bootstrap_p_value": None}, 0.05) == "not computed"


@pytest.fixture
def old(tmp_path):
    """A project whose output folder holds a run of format version 1."""
    project = Project(tmp_path, INPUTS + WHOLE + '[output]\nformats = "json"\n', n_periods=20)
    shutil.copytree(ROOT / "tests/pipeline/fixtures/run_version_1", project.output / "runs/000001")
    return project


def test_a_run_of_version_1_is_opened_and_continued(old):
    last = OutputFolder(old.output).last()
    assert last.is_intact()
    assert last.manifest["results"][0]["files"] == "whole/ring/all"
    old.save(persistent(20))
    assert about(TIME_LAG, old.run().changes) == [("whole", "all", "all", "not rejected", "rejected")]
    assert old.read("history.json")["runs"][0] == last.history["runs"][0]


@pytest.mark.parametrize("name", ["manifest.json", "history.json"])
def test_a_newer_format_is_refused(old, name):
    path = old.output / "runs/000001" / name
    path.write_text(json.dumps({"version": 2}))
    before = snapshot(old.output)
    with pytest.raises(pp.InputError, match=f"{name} has format version 2"):
        old.run()
    assert snapshot(old.output) == before


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1}', '{"version": 1, "checksum": "0"}'])
@pytest.mark.parametrize("name", ["manifest.json", "history.json"])
def test_a_damaged_run_is_passed_over_and_left_alone(old, name, content, caplog):
    damaged = shutil.copytree(old.output / "runs/000001", old.output / "runs/000002")
    (damaged / name).write_text(content)
    assert OutputFolder(old.output).last().folder.name == "000001"
    assert "000002, which is not a sound run" in caplog.text
