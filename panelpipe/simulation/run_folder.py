"""The saved state of a Monte Carlo run. Only the client reads and writes it.

run.json                          the format's version, the product's, and the designs by key
batches/KEY/START-STOP.npz        replications START to STOP - 1 of a design; a file is whole or absent
.panelpipe-drafts/                what is being written, while a run is open
"""

import json
import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from panelpipe import __version__
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.runtime import files, storage
from panelpipe.runtime.locks import locked
from panelpipe.simulation.experiment import Design
from panelpipe.simulation.statistics import Statistics, Test

FORMAT = 1
DRAFTS = ".panelpipe-drafts"
_UNCHANGED_SINCE = {"0.1.0": {"dynamic", "static", "cross-section", "network"}}
"""The families whose statistics are still those of an earlier version, so that its runs can go on."""


@dataclass(frozen=True)
class RunFolder:
    path: Path
    made_by: str
    """The version of panelpipe that computed the saved batches."""
    earlier_designs: tuple[str, ...] = ()
    """The names that the folder listed when it was opened."""

    def saved(self, key: str) -> list[range]:
        names = (re.fullmatch(r"(\d+)-(\d+)", file.stem) for file in (self.path / "batches" / key).glob("*.npz"))
        return sorted((range(int(name[1]), int(name[2])) for name in names if name), key=lambda span: span.start)

    def missing(self, key: str, replications: int) -> list[range]:
        gaps, reached = [], 0
        for span in [*self.saved(key), range(replications, replications)]:
            gaps.append(range(reached, min(span.start, replications)))
            reached = max(reached, span.stop)
        return [gap for gap in gaps if gap]

    def save(self, key: str, numbers: range, batch: Statistics) -> None:
        file = self._file(key, numbers)
        header = {"tests": [astuple(test) for test in batch.tests], "reasons": list(batch.failures)}
        arrays: dict[str, Any] = {"statistic": batch.statistic, "df": batch.df, "log_p": batch.log_p}
        arrays["failures"] = np.array(list(batch.failures.values()), bool)
        with files.reporting("write", str(self.path)):
            file.parent.mkdir(parents=True, exist_ok=True)
            with storage.drafting(file, self.path / DRAFTS) as draft, open(draft, "wb") as stream:
                np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    def read(self, key: str, numbers: range) -> Statistics:
        """Replications that are all saved."""
        parts, reached = [], numbers.start
        for span in self.saved(key):
            if span.start <= reached < min(span.stop, numbers.stop):
                parts.append(self._read(key, span).cut(slice(reached - span.start, numbers.stop - span.start)))
                reached += len(parts[-1])
        if reached < numbers.stop:
            raise InputError(f"Batches were removed from {self.path} during the run. Run it again.")
        return Statistics.joined(parts)

    def _read(self, key: str, numbers: range) -> Statistics:
        file = self._file(key, numbers)
        try:
            with file.open("rb") as stream, np.load(stream) as arrays:
                header = json.loads(arrays["header"].tobytes())
                tests = tuple(Test(Hypothesis.of(*lists), method, label) for lists, method, label in header["tests"])
                failures = dict(zip(header["reasons"], arrays["failures"], strict=True))
                return Statistics(tests, arrays["statistic"], arrays["df"], arrays["log_p"], failures)
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
            raise InputError(f"{file} is damaged. Delete it and run again: its replications will be redone.") from None

    def _file(self, key: str, numbers: range) -> Path:
        return self.path / "batches" / key / f"{numbers.start}-{numbers.stop}.npz"


@contextmanager
def opened(location: str | os.PathLike[str], designs: Sequence[Design]) -> Iterator[RunFolder]:
    """Start a run or continue one, with other processes kept out. Designs may be added, but not changed."""
    if "://" in str(location):
        raise InputError(f"A run's folder is a local path, not a URL like {location}. Workers need not see it.")
    path = Path(location)
    with locked(str(path)):
        folder = _continued(path, designs)
        described = {
            design.key: {"name": design.name, "process": design.process.model_dump(mode="json", exclude_defaults=True)}
            for design in designs
        }
        record = {"format": FORMAT, "panelpipe": folder.made_by, "designs": described}
        storage.write_text(path / "run.json", json.dumps(record, indent=1) + "\n")
        with files.reporting("write", str(path)):
            (path / DRAFTS).mkdir(exist_ok=True)
        try:
            yield folder
        finally:
            shutil.rmtree(path / DRAFTS, ignore_errors=True)


def _continued(path: Path, designs: Sequence[Design]) -> RunFolder:
    with files.reporting("read", str(path)):
        content = storage.read(str(path / "run.json"))
    try:
        record = json.loads(content or b"")
        version = record["format"]
    except (ValueError, KeyError, TypeError):
        if any(not child.name.startswith(".") for child in path.iterdir()):
            raise InputError(
                f"{path} holds files and is not a Monte Carlo run. Choose a new or empty folder."
            ) from None
        return RunFolder(path, __version__)
    if version != FORMAT:
        raise InputError(f"{path} is a run of format {version}, and this panelpipe reads {FORMAT}. Upgrade panelpipe.")
    folder = RunFolder(path, record["panelpipe"], tuple(entry["name"] for entry in record["designs"].values()))
    started = {key: entry["name"] for key, entry in record["designs"].items() if folder.saved(key)}
    wanted = {design.key for design in designs}
    if lost := [name for key, name in started.items() if key not in wanted]:
        raise InputError(
            f"{path} holds results of another experiment: the design {lost[0]} has been changed or removed. Restore "
            "it, or choose another folder. A run can only gain replications, levels and designs."
        )
    if not started:
        return RunFolder(path, __version__)
    unfinished = {design.family for design in designs if folder.missing(design.key, design.replications)}
    if folder.made_by != __version__ and not unfinished <= _UNCHANGED_SINCE.get(folder.made_by, set()):
        raise InputError(
            f"{path} was started by panelpipe {folder.made_by}, and its results must not be mixed with those of "
            f"{__version__}. Continue with that version, or choose another folder."
        )
    return folder
