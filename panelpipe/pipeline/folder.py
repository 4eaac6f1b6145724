"""The output folder.

    latest -> runs/000002
    runs/000001, runs/000002     never changed once they have that name
    .panelpipe/                  the lock, and the work of a run that has not been published

Renaming the draft into runs/ publishes a run; the link follows. Nothing outside .panelpipe is ever deleted, and nothing
is replaced but the link.
"""

import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from panelpipe.errors import InputError
from panelpipe.pipeline import history
from panelpipe.pipeline.settings import PRIVATE
from panelpipe.runtime import files, storage
from panelpipe.runtime.hashing import json_hash

VERSION = 1
"""Of the manifest."""
MANIFEST, HISTORY = "manifest.json", "history.json"

_log = logging.getLogger("panelpipe")


@dataclass(frozen=True)
class PublishedRun:
    folder: Path
    manifest: dict[str, Any]
    history: dict[str, Any]

    def read(self, name: str) -> bytes | None:
        """A file of the run, if it is still as it was published."""
        content = _read(self.folder / name)
        return (
            content
            if content is not None and hashlib.sha256(content).hexdigest() == self.manifest["files"].get(name)
            else None
        )

    @cached_property
    def _results(self) -> dict[str, dict[str, Any]]:
        return {entry["key"]: entry for entry in self.manifest["results"]}

    def result(self, key: str) -> dict[str, Any] | None:
        """The manifest's entry for a result that can be reused."""
        entry = self._results.get(key)
        return entry if entry and self.read(f"{entry['files']}.json") else None

    def is_intact(self) -> bool:
        return all(self.read(name) is not None for name in self.manifest["files"])


class OutputFolder:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self.runs, self.latest, self.private = (self.path / name for name in ("runs", "latest", PRIVATE))

    def check(self) -> None:
        for folder in (self.path, self.runs, self.private):
            if os.path.lexists(folder) and not os.path.isdir(folder):
                raise InputError(f"{folder} is not a folder. Move it, or choose another output folder.")
        if os.path.lexists(self.latest) and not re.fullmatch(r"runs[/\\][0-9]{6,}", self._linked()):
            raise InputError(
                f"{self.latest} is not panelpipe's link to a run, so it is never replaced. "
                "Move it, or choose another output folder."
            )

    def last(self) -> PublishedRun | None:
        """The newest run whose manifest and history are sound."""
        for number in sorted(self.numbers(), reverse=True):
            if (run := _open(self.runs / f"{number:06}")) is not None:
                return run
            _log.warning("Passing over %s, which is not a sound run.", self.runs / f"{number:06}")
        return None

    def settle(self, run: Path) -> None:
        """Point the link at a published run, and clear away what a run leaves behind. Can be repeated after a kill."""
        target, drafts = os.path.join("runs", run.name), self.private / "draft"
        if self._linked() != target:
            self.check()
            try:
                drafts.mkdir(exist_ok=True)
                with storage.drafting(self.latest, drafts) as link:
                    Path(link).symlink_to(target, target_is_directory=True)
            except OSError as error:
                _log.warning("Cannot make the link %s: %s.", self.latest, error.strerror)
        for name in ("draft", "computed"):
            shutil.rmtree(self.private / name, ignore_errors=True)

    def shown(self, run: Path) -> str:
        """The sentence that tells a reader where to look."""
        return f"The results are in {self.latest if os.path.basename(self._linked()) == run.name else run}."

    def _linked(self) -> str:
        return os.readlink(self.latest) if self.latest.is_symlink() else ""

    def numbers(self) -> list[int]:
        with files.reporting("read", str(self.runs)):
            names = os.listdir(self.runs) if self.runs.is_dir() else []
        return [int(name) for name in names if re.fullmatch(r"[0-9]{6}|[1-9][0-9]{6}", name)]


def _read(path: Path) -> bytes | None:
    """A disk that fails to answer stops the run. Passing over the file would lose its history."""
    with files.reporting("read", str(path)):
        return storage.read(str(path))


def _open(folder: Path) -> PublishedRun | None:
    contents = [_read(folder / name) or b"" for name in (MANIFEST, HISTORY)]
    try:
        manifest, past = map(json.loads, contents)
        versions = {MANIFEST: (manifest["version"], VERSION), HISTORY: (past["version"], history.VERSION)}
    except (ValueError, KeyError, TypeError):
        return None
    for name, (written, known) in versions.items():
        if written != known:
            raise InputError(
                f"{folder / name} has format version {written}, and this panelpipe reads version {known}. "
                "Upgrade panelpipe, or choose another output folder."
            )
    checksum, run = manifest.pop("checksum", None), PublishedRun(folder, manifest, past)
    return run if checksum == json_hash(manifest) and run.read(HISTORY) is not None else None


class DraftRun:
    """A run that is being written. Its results outlive a kill, for the next run to take up."""

    def __init__(self, output: OutputFolder) -> None:
        self.number, self._output = max(output.numbers(), default=0) + 1, output
        self._folder, self._computed = Path(storage.draft_in(output.private / "draft")), output.private / "computed"
        self._files: dict[str, str] = {}
        with self._writing():
            storage.remove(str(self._folder.parent))
            self._folder.mkdir(parents=True)
            self._computed.mkdir(exist_ok=True)

    def remember(self, key: str, result: Mapping[str, Any]) -> None:
        with self._writing():
            storage.write(str(self._computed), key, [json.dumps(result).encode()], drafts=".")

    def recall(self, key: str) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):  # a file that was cut short is not JSON
            return dict(json.loads((self._computed / key).read_bytes()))
        return None

    def write(self, name: str, content: bytes, same_as: Path | None = None) -> None:
        """With `same_as`, a published file that has this content, the two are linked where the disk allows."""
        path = self._folder / name
        self._files[name] = hashlib.sha256(content).hexdigest()
        with self._writing():
            for folder in reversed(Path(name).parents[:-1]):  # not the draft itself: one that is gone must stay so
                (self._folder / folder).mkdir(exist_ok=True)
            if same_as is not None:
                with suppress(OSError):
                    os.link(same_as, path)
                    return
            with open(path, "xb") as file:
                file.write(content)

    def publish(self, manifest: Mapping[str, Any], past: Mapping[str, Any]) -> Path:
        self.write(HISTORY, _as_json(past))
        self.write("history.txt", history.as_text(past).encode())
        manifest = {"version": VERSION, **manifest, "files": dict(self._files)}
        self.write(MANIFEST, _as_json({**manifest, "checksum": json_hash(manifest)}))
        with self._writing():
            self._output.runs.mkdir(exist_ok=True)
            storage.flush(self._output.path, ["runs"])
            storage.publish(self._folder, run := self._output.runs / f"{self.number:06}")
        self._output.settle(run)
        return run

    def _writing(self) -> AbstractContextManager[None]:
        return files.reporting("write", str(self._output.path))


def _as_json(document: Mapping[str, Any]) -> bytes:
    return (json.dumps(document, indent=2, ensure_ascii=False) + "\n").encode()
