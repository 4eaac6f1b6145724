"""A user's files in the output folder are never lost, and a failed run leaves the last good one."""

import os
import shutil
from pathlib import Path

import pytest

import panelpipe as pp
from panelpipe.pipeline.analyses import Analysis
from tests.pipeline.project import results, ring, snapshot, table


def test_a_users_files_stay(project):
    names = ["notes.txt", "summary.csv", "manifest.json", "runs/notes.txt", "runs/000001/mine.txt", "stores/mine.txt"]
    for name in names:
        (project.output / name).parent.mkdir(parents=True, exist_ok=True)
        (project.output / name).write_text("mine")
    first = project.run().folder
    for name in ("notes.txt", "whole/ring/all.txt"):
        (first / name).write_text("mine")
        names.append(first / name)
    project.save(table(6).assign(spare=0.0))
    assert project.run().folder.name == "000003"
    assert [(project.output / name).read_text() for name in names] == ["mine"] * len(names)
    project.assert_as_fresh()


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("latest", lambda path: path.write_text("mine")),
        ("latest", lambda path: path.mkdir()),
        ("latest", lambda path: path.symlink_to("mine")),
        ("runs", lambda path: path.write_text("mine")),
        ("stores/ring.zarr", lambda path: pp.ingest(table(3), path, weights=ring(2), unit="id", time="year")),
    ],
)
def test_something_of_the_users_in_the_way_stops_the_run(project, name, make):
    project.output.mkdir(parents=True)
    make(project.output / name)
    before = snapshot(project.output)
    with pytest.raises(pp.InputError, match=f"{name} .* Move it"):
        project.run()
    assert snapshot(project.output) == before


def test_the_output_folder_may_be_the_one_that_holds_the_inputs(project):
    before = snapshot(project.folder)
    assert [project.run(output=project.folder).status for _ in range(2)] == ["published", "unchanged"]
    assert before.items() <= snapshot(project.folder).items()


def test_old_runs_and_the_link_may_be_deleted(project):
    first = project.run().folder
    project.save(table(7))
    expected = results(project.run().folder)
    shutil.rmtree(first)
    project.latest.unlink()
    assert project.run().status == "unchanged"
    assert results(project.latest) == expected


def test_a_disk_without_links_still_gets_its_runs(project, monkeypatch, caplog):
    def refuse(*given, **named):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(Path, "symlink_to", refuse)
    project.run()
    project.save(table(7))
    run = project.run()
    assert "rolling/ring/2001_2005.json" in results(run.folder)
    assert "Cannot make the link" in caplog.text
    assert f"The results are in {run.folder}." in str(run)


def test_a_failed_run_publishes_nothing_and_its_work_is_taken_up(project, monkeypatch):
    good = results(project.run().folder)
    project.save(table(7))
    project.add('[models.exact]\nformula = "y ~ I(2 * y)"\nfamily = "static"\n')
    with pytest.raises(pp.InputError, match="In the model exact with ring: A perfect fit"):
        project.run()
    assert results(project.latest) == good

    project.file.write_text(project.file.read_text().partition("[models.exact]")[0])
    cut_short = min((project.output / ".panelpipe/computed").iterdir())
    cut_short.write_text(cut_short.read_text()[:100])
    compute, keys = Analysis.compute, []
    monkeypatch.setattr(Analysis, "compute", lambda analysis: (keys.append(analysis.key), compute(analysis))[1])
    project.run()
    assert keys == [cut_short.name]
    project.assert_as_fresh()


def test_a_window_longer_than_the_data_stops_the_run_before_any_test(project, monkeypatch):
    monkeypatch.delattr(Analysis, "compute")
    project.edit("length = 5", "length = 7")
    with pytest.raises(pp.InputError, match=r"models\.rolling: The window has 7 periods and the data only 6"):
        project.run()
