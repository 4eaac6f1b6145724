"""One progress bar for a whole command, on standard error when that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

Reporter: TypeAlias = Callable[[float, float], None]
"""Takes (done, total)."""


class _Bar:
    """It appears with the first pass over the data, so quick commands draw nothing."""

    def __init__(self) -> None:
        self.passes = 0
        self._progress: Any = None

    def show(self, text: str, done: float = 0, total: float | None = None) -> None:
        """Without a total the bar sweeps to and fro."""
        if self._progress is None:
            from rich import progress
            from rich.console import Console

            times = progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
            columns = progress.BarColumn(24), *times, progress.TextColumn("{task.description}", markup=False)
            self._progress = progress.Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._progress.add_task(text, total=None)
            self._progress.start()
        (task,) = self._progress.tasks
        if total is None:
            task.total = task.finished_time = None
        self._progress.update(task.id, description=text, completed=done, total=total)

    def clear(self) -> None:
        if self._progress is not None:
            self._progress.stop()
            self._progress = None


_BAR: ContextVar[_Bar | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """All the work within the block shares one bar."""
    clear_progress()
    token = _BAR.set(_Bar() if sys.stderr.isatty() else None)
    try:
        yield
    finally:
        clear_progress()
        _BAR.reset(token)


def clear_progress() -> None:
    """Call this before printing results."""
    if bar := _BAR.get():
        bar.clear()


def shows_progress() -> bool:
    return _BAR.get() is not None


@contextmanager
def progress_of(label: str, *, one_pass: bool = False) -> Iterator[Reporter]:
    """Work that fills the bar, and hides the passes within it.

    `one_pass` leaves the bar sweeping, because how many passes an estimator will take is not known beforehand.
    """
    if (bar := _BAR.get()) is None:
        yield lambda done, total: None
        return
    bar.passes += one_pass
    name = f"Pass {bar.passes}: {label}" if one_pass else label

    def report(done: float, total: float) -> None:
        bar.show(f"{name}, {done / (total or 1):.0%}", done, None if one_pass else total)

    token = _BAR.set(None)
    try:
        bar.show(name)
        yield report
    finally:
        _BAR.reset(token)
