"""A store removes only its own keys, has them on the disk before it lists them, and gives them portable names."""

import builtins
import errno
import json
import os
import shutil

import pandas as pd
import pytest
import xarray as xr

import panelpipe as pp
from tests.pipeline.project import FORMULA, ring, table

KEYS = {"unit": "id", "time": "year"}
TINY = pd.DataFrame({"id": ["a", "b"], "year": 2001, "y": [1.0, 2.0]})


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_brackets_in_a_location_on_s3_are_no_pattern(bucket):
    other = {f"panels/go1.zarr/{key}": b"theirs" for key in ("zarr.json", "y/c/0/0", "unit/c/0", "manifest/work/a")}
    bucket.pipe(other)
    for values in (TINY.assign(x=1.0), TINY):
        pp.ingest(values, "s3://panels/go[1].zarr", overwrite=True, **KEYS)
    bucket.invalidate_cache()
    assert {key: bucket.cat_file(key) for key in bucket.find("panels/go1.zarr")} == other
    assert {key.split("/")[2] for key in bucket.find("panels/go[1].zarr")} == {
        *("zarr.json", "manifest", "unit", "time", "y")
    }


@pytest.mark.parametrize("state", ["whole", "damaged", "unfinished"])
def test_an_overwrite_leaves_the_users_files(tmp_path, state):
    pp.ingest(table(2), tmp_path, weights=ring(1), **KEYS)
    keys = ["code/c/main.c", "fitted/zarr.json", "fitted/c/0", "weights/mine.gal", "y/notes.txt", "spare/c/notes.txt"]
    mine = [put(tmp_path / key) for key in keys + ["manifest/README"] * (state != "unfinished")]
    if state == "damaged":
        put(tmp_path / "manifest/zarr.json", "{")
    if state == "unfinished":
        shutil.rmtree(tmp_path / "manifest")
        put(tmp_path / "unfinished", "panelpipe")
    pp.ingest(table(1).drop(columns="spare"), tmp_path, overwrite=True, **KEYS)
    assert [path.read_text() for path in mine] == ["mine"] * len(mine)
    assert not (tmp_path / "y/c/1").exists()
    if state == "whole":
        assert [os.listdir(tmp_path / key) for key in ("weights", "spare/c")] == [["mine.gal"], ["notes.txt"]]


@pytest.mark.parametrize("key", ["fitted", "fitted/zarr.json", "Fitted/c/0/0"])
def test_a_new_column_does_not_replace_the_users_array(tmp_path, key):
    pp.ingest(TINY, tmp_path, **KEYS)
    before, mine = (tmp_path / "manifest/zarr.json").read_text(), put(tmp_path / key)
    with pytest.raises(pp.InputError, match="itted is not part of the store"):
        pp.ingest(TINY.assign(fitted=1.0), tmp_path, overwrite=True, **KEYS)
    assert (mine.read_text(), (tmp_path / "manifest/zarr.json").read_text()) == ("mine", before)


def test_an_overwrite_does_not_follow_a_link_into_another_store(tmp_path):
    for name in ("one", "other"):
        pp.ingest(TINY, tmp_path / name, **KEYS)
    shutil.rmtree(tmp_path / "one/y")
    (tmp_path / "one/y").symlink_to(tmp_path / "other/y")
    pp.ingest(TINY.assign(y=7.0), tmp_path / "one", overwrite=True, **KEYS)
    assert [xr.open_zarr(tmp_path / name, consolidated=False)["y"].sum() for name in ("one", "other")] == [14, 3]


def test_folders_have_short_names_that_windows_allows(tmp_path):
    names = [f"{'long' * 15}{number}" for number in range(200)] + ["CON", "nul.x", "Com1", "a" * 59 + " b"]
    pp.ingest(TINY.join(pd.DataFrame(dict(zip(names, range(999), strict=False)), TINY.index)), tmp_path, **KEYS)
    variables = json.loads((tmp_path / "manifest/zarr.json").read_text())["attributes"]["panelpipe_manifest"][
        "variables"
    ]
    paths = [variables[name]["array"]["path"] for name in names]
    assert (len(set(paths)), max(map(len, paths))) == (len(names), 64)
    assert paths[200:] == ["CON_", "nul_.x", "Com1_", "a" * 59 + "_"]


def test_a_pattern_that_windows_cannot_open_is_not_a_store(tmp_path, monkeypatch):
    def as_on_windows(path, *given, real=builtins.open, **options):
        if "*" in str(path):
            raise OSError(errno.EINVAL, "Invalid argument")
        return real(path, *given, **options)

    table(3).to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.setattr(builtins, "open", as_on_windows)
    assert pp.dynamic_tests(FORMULA, tmp_path / "*.csv", ring(1), method="lm", **KEYS).to_dict()["n_periods"] == 3


def test_a_full_disk_is_not_bad_input(tmp_path, cli, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    TINY.to_csv(tmp_path / "a.csv", index=False)
    words = ("ingest", tmp_path / "a.csv", "--unit", "id", "--time", "year")
    assert cli(*words, tmp_path / "a.csv/store").exit_code == 2
    monkeypatch.setattr(os, "replace", full)
    result = cli(*words, tmp_path / "store")
    assert (result.exit_code, os.listdir(tmp_path)) == (1, ["a.csv"])
    assert "No space left" in result.stderr
