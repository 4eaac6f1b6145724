import errno
import fcntl
import os

import pytest

from panelpipe.runtime import storage


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def pieces():
        yield b"new"
        raise KeyboardInterrupt

    storage.write_text(tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt):
        storage.write(str(tmp_path), "file", pieces(), drafts=".")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def test_a_folder_of_files_is_replaced_only_when_asked(tmp_path):
    (tmp_path / "folder/old").mkdir(parents=True)
    with pytest.raises(OSError, match=r"not empty|exists"), storage.drafting(tmp_path / "folder", tmp_path) as draft:
        os.makedirs(f"{draft}/refused")
    assert os.listdir(tmp_path / "folder") == ["old"]
    with storage.drafting(tmp_path / "folder", tmp_path, replace_folder=True) as draft:
        os.makedirs(f"{draft}/new")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["folder", "new"]


def test_a_disk_without_locks_stops_only_those_who_would_queue(tmp_path, monkeypatch):
    def refuse(*given):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with storage.locked(str(tmp_path)):
        assert os.listdir(tmp_path) == []
    with pytest.raises(storage.Unreachable, match="No locks"), storage.locked(str(tmp_path), queue="lock"):
        pass
