import os

import pytest

import panelpipe as pp
from panelpipe.runtime import storage


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def pieces():
        yield b"new"
        raise KeyboardInterrupt

    storage.write_text(tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt):
        storage.write(str(tmp_path), "file", pieces(), drafts=".")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def test_a_folder_of_files_is_not_replaced(tmp_path):
    (tmp_path / "folder/old").mkdir(parents=True)
    with pytest.raises(OSError, match=r"not empty|exists"), storage.drafting(tmp_path / "folder", tmp_path) as draft:
        os.makedirs(f"{draft}/refused")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["folder", "old"]


def test_a_star_in_the_name_of_a_result_on_s3_is_no_pattern(bucket):
    storage.write_text("s3://panels/a*.txt", "new")
    assert bucket.find("panels") == ["panels/a*.txt"]


def test_a_monte_carlo_run_removes_only_its_own_results(tmp_path):
    experiment = {
        "family": "cross-section",
        "replications": 5,
        "process": {"units": 9},
        "tests": {"conditional": False},
    }
    pp.montecarlo(experiment, tmp_path)
    mine = [tmp_path / "statistics.zarr/notes.txt", tmp_path / "plots/my-size.png"]
    for path in mine:
        path.write_text("mine")
    renamed = experiment | {"designs": [{"name": "renamed"}]}
    with pytest.raises(pp.InputError, match=r"notes\.txt is not a result"):
        pp.montecarlo(experiment, tmp_path)
    mine[0].unlink()
    pp.montecarlo(renamed, tmp_path)
    assert sorted(os.listdir(tmp_path / "plots")) == ["my-size.png", "renamed-size.png"]
    assert sorted(os.listdir(tmp_path / "statistics.zarr")) == ["renamed-1", "zarr.json"]
