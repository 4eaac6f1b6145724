"""Whatever a published name refers to has been flushed before it got that name. No power is really cut."""

import json
import os
from pathlib import Path

import pytest

import panelpipe as pp
from tests.pipeline.project import INPUTS, WHOLE, Project, table


class Disk:
    """Knows which files and folders have been flushed, with what in them."""

    def __init__(self, monkeypatch):
        self.flushed, self.checked, self.unsafe, self._replace = {}, set(), [], os.replace
        self._kept = []
        monkeypatch.setattr(os, "fsync", self.fsync)
        monkeypatch.setattr(os, "replace", self.replace)

    def fsync(self, handle):
        self._kept.append(os.dup(handle))  # so that no later file gets its number
        status = os.fstat(handle)
        is_folder = os.path.isdir(handle)
        self.flushed[status.st_ino] = {e.name: e.inode() for e in os.scandir(handle)} if is_folder else status.st_size

    def holds(self, path, root):
        """The content, and each name on the way from `root`."""
        named = [path, *path.parents][: len(path.relative_to(root).parts)]
        whole = not path.is_file() or path.is_symlink() or self.flushed.get(path.stat().st_ino) == path.stat().st_size
        return whole and all(
            self.flushed.get(p.parent.stat().st_ino, {}).get(p.name) == p.lstat().st_ino for p in named
        )

    def replace(self, draft, path):
        draft, path = Path(draft), Path(path)
        if path.match("manifest/zarr.json"):
            manifest = json.loads(draft.read_text())["attributes"]["panelpipe_manifest"]
            store = path.parents[1]
            chunks = [file for file in (store / manifest.get("folder", "")).glob("[!m]*/c/**/*") if file.is_file()]
            assert chunks
            self.check("store", [(draft, draft), *((file, store) for file in chunks)])
        elif path.parent.name == "runs" or path.suffix in (".npz", ".zarr", ".csv"):
            self.check(path.suffix or "run", [(file, draft) for file in (draft, *draft.rglob("*"))])
        self._replace(draft, path)

    def check(self, kind, pairs):
        self.checked.add(kind)
        self.unsafe += [path for path, root in pairs if not self.holds(path, root)]


@pytest.fixture
def disk(monkeypatch):
    yield (watched := Disk(monkeypatch))
    for handle in watched._kept:
        os.close(handle)


def test_stores_and_a_pipelines_runs(tmp_path, disk):
    project = Project(tmp_path, INPUTS + WHOLE, n_periods=3)
    for data, action in ((table(3), "created"), (table(4), "appended"), (table(4).assign(spare=0), "rebuilt")):
        project.save(data)
        run = project.run().folder
        assert project.action().startswith(action)
        assert (disk.checked, disk.unsafe) == ({"store", "run"}, [])
        assert all(disk.holds(path, project.output) for path in (run, project.latest))
        assert disk.holds(project.store / "manifest/zarr.json", project.store.parent)


def test_a_monte_carlo_run(tmp_path, disk, monkeypatch):
    monkeypatch.setattr("panelpipe.simulation.plots.plot_grid", lambda *given: None)
    monkeypatch.chdir(tmp_path)
    pp.montecarlo(
        {"family": "cross-section", "process": {"units": 9}, "tests": {"conditional": False}}, "run", replications=5
    )
    assert (disk.checked, disk.unsafe) == ({".npz", ".zarr", ".csv"}, [])
