"""A small pipeline in a folder, with data that a test can extend and revise."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp

ROOT = Path(__file__).resolve().parents[2]
N_UNITS = 12
FORMULA = "y ~ x1 + x2"
INPUTS = """
[data]
source = "panel.csv"
unit = "id"
time = "year"

[weights.ring]
source = "ring.csv"
"""
WHOLE = f"""
[models.whole]
formula = "{FORMULA}"
family = "dynamic"
method = "lm"
"""
ROLLING = WHOLE.replace("whole", "rolling") + "window = { length = 5 }\n"


def table(n_periods):
    """The first periods of one fixed panel, from 2001."""
    values = np.random.default_rng(1).normal(size=(20 * N_UNITS, 4)).round(4)
    frame = pd.DataFrame(values, columns=["y", "x1", "x2", "spare"])
    frame.insert(0, "year", np.repeat(np.arange(2001, 2021), N_UNITS))
    frame.insert(0, "id", [f"u{unit:02}" for unit in range(N_UNITS)] * 20)
    return frame.iloc[: n_periods * N_UNITS].copy()


def ring(*reaches):
    ties = [(unit, (unit + step) % N_UNITS) for unit in range(N_UNITS) for reach in reaches for step in (reach, -reach)]
    return pd.DataFrame([(f"u{one:02}", f"u{other:02}") for one, other in ties], columns=["source", "target"])


class Project:
    def __init__(self, folder, text=INPUTS + WHOLE + ROLLING, n_periods=6):
        self.folder, self.file, self.output = folder, folder / "pipeline.toml", folder / "output" / "pipeline"
        self.latest, self.store = self.output / "latest", self.output / "stores" / "ring.zarr"
        folder.mkdir(exist_ok=True)
        self.file.write_text(text)
        self.save(table(n_periods))
        self.save(ring(1), "ring.csv")

    def save(self, frame, name="panel.csv"):
        frame.to_csv(self.folder / name, index=False)

    def edit(self, old, new):
        assert old in self.file.read_text()
        self.file.write_text(self.file.read_text().replace(old, new))

    def add(self, text):
        self.file.write_text(self.file.read_text() + text)

    def run(self, **options):
        return pp.run_pipeline(self.file, **options)

    def read(self, name):
        return json.loads((self.latest / name).read_text())

    def computed(self):
        """The results that the newest run computed."""
        manifest = self.read("manifest.json")
        return [entry["files"] for entry in manifest["results"] if entry["computed_in"] == manifest["run"]]

    def action(self):
        return self.read("manifest.json")["stores"]["ring"]["action"]

    def assert_as_fresh(self):
        fresh = self.folder / f"fresh{len(list(self.folder.iterdir()))}"
        assert results(self.latest) == results(self.run(output=fresh).folder)


def results(run):
    """The files of a run that follow from its inputs alone, after checking that the run is whole."""
    listed = json.loads((run / "manifest.json").read_text())["files"]
    found = {path.relative_to(run).as_posix(): path.read_bytes() for path in Path(f"{run}/").glob("**/*.*")}
    del found["manifest.json"]
    assert listed == {name: hashlib.sha256(content).hexdigest() for name, content in found.items()}
    return {name: content for name, content in found.items() if not name.startswith(("history", "index"))}


def snapshot(folder):
    """Changes when any file is made, removed, replaced or written."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    return {path: (path.lstat().st_ino, path.lstat().st_mtime_ns) for path in paths if not path.name.endswith("lock")}


def assert_same_tests(record, expected):
    expected = expected.to_dict()
    assert (record["n_units"], record["n_periods"]) == (expected["n_units"], expected["n_periods"])
    statistics = [[test["statistic"] for test in one["tests"]] for one in (record, expected)]
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-9)
    assert any(statistics[0])
