"""A run does only the work that its changed inputs call for, and ends where a fresh run would."""

import hashlib
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from panelpipe.pipeline import analyses, plan, stores
from panelpipe.pipeline.hashes import input_hashes
from panelpipe.pipeline.settings import Pipeline
from tests.pipeline.project import FORMULA, N_UNITS, assert_same_tests, results, ring, snapshot, table

EVERYTHING = ["whole/ring/all", "rolling/ring/2001_2005", "rolling/ring/2002_2006"]


def test_unchanged_inputs_start_nothing_and_write_nothing(project, monkeypatch):
    project.run()
    before = snapshot(project.output)
    project.save(table(6))
    project.add('# A remark changes nothing, and nor does the cluster.\n[cluster]\nscheduler = "tcp://127.0.0.1:1"\n')
    monkeypatch.delattr(analyses.Analysis, "compute")
    monkeypatch.delattr(stores, "update_store")
    assert project.run().status == "unchanged"
    assert snapshot(project.output) == before


def test_a_project_can_be_moved(project):
    project.run()
    moved = project.folder.rename(project.folder.with_name("moved"))
    assert pp.run_pipeline(moved / "pipeline.toml").status == "unchanged"


def test_a_new_period_is_appended_and_only_its_windows_are_computed(project):
    first = project.run().folder
    chunks = {path: stamp for path, stamp in snapshot(project.store).items() if "c" in path.parts[-4:]}
    published = snapshot(first)
    project.save(table(7))
    project.run()
    assert project.action() == "appended 2007"
    assert len(chunks) > 4 * 6
    assert chunks.items() <= snapshot(project.store).items()
    assert project.computed() == ["whole/ring/all", "rolling/ring/2003_2007"]
    assert (first / "rolling/ring/2001_2005.json").samefile(project.latest / "rolling/ring/2001_2005.json")
    assert snapshot(first) == published
    project.assert_as_fresh()


def test_a_new_file_under_a_pattern_is_appended(project):
    project.edit("panel.csv", "year-*.csv")
    for year, part in table(7).groupby("year"):
        project.save(part, f"year-{year}.csv")
        if year >= 2006:
            project.run()
    assert project.action() == "appended 2007"
    assert list(project.read("manifest.json")["inputs"]["data.source"]) == [f"year-{y}.csv" for y in range(2001, 2008)]


def test_a_revision_is_noticed_though_the_file_keeps_its_size_and_date(project):
    project.run()
    path = project.folder / "panel.csv"
    stat, old = path.stat(), str(table(6).y[0])
    path.write_text(path.read_text().replace(old, old[:-1] + str(9 - int(old[-1])), 1))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert path.stat().st_size == stat.st_size
    project.run()
    assert project.action() == "rebuilt because old values of y were revised, from 2001 on"
    assert project.computed() == EVERYTHING[:2]
    project.assert_as_fresh()


@pytest.mark.parametrize(
    ("change", "computed"),
    [
        (lambda project: project.save(table(6).assign(spare=1.0)), []),
        (lambda project: project.save(table(6).iloc[::-1]), []),
        (lambda project: project.save(table(6).rename(columns={"y": "x1", "x1": "y"})), EVERYTHING),
        (lambda project: project.save(table(5)), []),  # the whole is now the first window
        (lambda project: project.save(ring(1, 2), "ring.csv"), EVERYTHING),
        (lambda project: project.edit('"ring.csv"', '"ring.csv"\nstandardize = "none"'), EVERYTHING),
        (lambda project: project.edit("window =", 'approach = "direct"\nwindow ='), EVERYTHING[1:]),
        (lambda project: project.edit("models.whole", "models.renamed"), []),
        (lambda project: project.add('[output]\nformats = "latex"\nlevel = 0.5\n'), []),
        (lambda project: shutil.rmtree(project.store), []),
        (lambda project: (project.latest / "whole/ring/all.json").write_text("{}"), EVERYTHING[:1]),
        (lambda project: (project.latest / "whole/ring/all.csv").unlink(), []),
    ],
    ids="spare order swap shorter weights scale option name formats store edited removed".split(),  # noqa: SIM905
)
def test_only_what_a_change_touches_is_computed(project, change, computed):
    project.run()
    change(project)
    assert project.run().status == "published"
    assert project.computed() == computed
    assert project.run().status == "unchanged"
    project.assert_as_fresh()


def test_a_new_version_of_panelpipe_computes_everything(project, monkeypatch):
    project.run()
    for module in (analyses, plan, stores):
        monkeypatch.setattr(module, "__version__", "99")
    assert "to 99" in str(project.run())
    assert project.computed() == EVERYTHING


def test_a_hole_in_a_new_period_drops_its_unit_from_old_windows_too(project):
    project.edit('time = "year"', 'time = "year"\nmissing = "drop-units"')
    frame = table(8)
    frame.loc[[0, 7 * N_UNITS + 5], "x1"] = np.nan
    for n_periods in (6, 7, 8):
        project.save(frame[frame.year <= 2000 + n_periods])
        project.run()
    options = {"unit": "id", "time": "year", "method": "lm", "unmatched": "drop"}
    kept = frame[(frame.year <= 2005) & ~frame.id.isin(["u00", "u05"])]
    assert_same_tests(project.read("rolling/ring/2001_2005.json"), pp.dynamic_tests(FORMULA, kept, ring(1), **options))
    project.assert_as_fresh()


def test_a_damaged_store_is_rebuilt_before_it_is_read(project):
    project.run()
    (project.store / "y/c/0/0").write_bytes(b"rot")
    project.edit("length = 5", "length = 4")
    project.run()
    assert project.action().startswith("rebuilt because it was damaged")
    project.assert_as_fresh()


def test_a_source_that_changes_while_it_is_read_publishes_nothing(project, monkeypatch):
    update = stores.update_store
    monkeypatch.setattr(stores, "update_store", lambda *given: (project.save(table(7)), update(*given))[1])
    with pytest.raises(pp.InputError, match=r"data\.source changed while it was being read"):
        project.run()
    assert not project.latest.exists()
    monkeypatch.undo()
    project.save(table(6))
    project.run()
    project.assert_as_fresh()


def test_sources_and_stores_may_be_on_s3(project, bucket):
    expected = results(project.run(output=project.folder / "local").folder)
    root = "s3://panels"
    bucket.pipe(f"{root}/panel.csv", table(5).to_csv(index=False).encode())
    project.edit("panel.csv", f"{root}/panel.csv")
    project.add(f'[store]\nfolder = "{root}/stores"\n')
    project.run()
    bucket.pipe(f"{root}/panel.csv", table(6).to_csv(index=False).encode())
    assert [project.run().status, project.run().status] == ["published", "unchanged"]
    assert project.action() == "appended 2006"
    assert results(project.latest) == expected


def test_a_password_in_a_url_is_kept_out_of_the_manifest(project):
    project.edit("panel.csv", "ftp://me:secret@127.0.0.1/panel.csv")
    settings = plan.RunPlan(Pipeline.read(project.file), None, {}, {}).settings
    assert settings["data"]["source"] == "ftp://127.0.0.1/panel.csv"


def test_the_files_beside_a_shapefile_and_within_a_zarr_are_hashed(tmp_path):
    for name in ("map.shp", "map.dbf", "other.dbf", "data.zarr/.zgroup", "data.zarr/y/.zarray", "data.zarr/y/0"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    for source, names in (
        ("map.shp", "map.shp map.dbf"),
        ("data.zarr", "data.zarr/.zgroup data.zarr/y/.zarray data.zarr/y/0"),
    ):
        expected = {name: hashlib.sha256(name.encode()).hexdigest() for name in names.split()}
        assert input_hashes(str(tmp_path / source)) == expected


def test_the_manifest_has_hashes_versions_and_timings(project):
    project.run()
    manifest = project.read("manifest.json")
    for key, name in (("data.source", "panel.csv"), ("weights.ring.source", "ring.csv")):
        assert manifest["inputs"][key] == {name: hashlib.sha256((project.folder / name).read_bytes()).hexdigest()}
    assert (manifest["versions"]["panelpipe"], manifest["versions"]["numpy"]) == (pp.__version__, np.__version__)
    assert set(manifest["seconds"]) == {"hashing", "stores", "models"}
    assert pd.Timestamp(manifest["started"]) <= pd.Timestamp(manifest["finished"]) <= pd.Timestamp.now("UTC")
    assert str(project.folder) not in str(manifest)
