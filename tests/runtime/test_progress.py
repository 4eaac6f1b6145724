"""A command draws one bar, on a terminal alone, and clears it before its results."""

import io
import sys

import dask
import pytest

from panelpipe.cli.output import emit
from panelpipe.runtime.execution import compute
from panelpipe.runtime.progress import progress_of, showing_progress

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


def drawn(monkeypatch, work, terminal=True):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    with monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setenv("FORCE_COLOR", "1")
        for stream in ("stdout", "stderr"):
            patch.setattr(sys, stream, screen)
        with showing_progress():
            work()
            emit("results\n", None)
    return screen.getvalue()


def passes():
    for label in ("First", "Second", "[b]Third"):
        compute(dask.delayed(abs)(-1), label=label)


def test_passes_share_one_bar(monkeypatch):
    text = drawn(monkeypatch, passes)
    assert (text.count(HIDE_CURSOR), text.count(SHOW_CURSOR)) == (1, 1)
    assert "Pass 3: [b]Third, 100%" in text
    assert text.endswith("results\n")


def test_work_of_known_size_fills_the_bar_and_hides_its_passes(monkeypatch):
    def work():
        with progress_of("Testing") as report:
            report(1, 4)
            passes()

    text = drawn(monkeypatch, work)
    assert "Testing, 25%" in text
    assert "Pass" not in text


@pytest.mark.parametrize(("work", "terminal"), [(passes, False), (list, True)])
def test_a_pipe_or_a_command_without_passes_gets_no_bar(monkeypatch, work, terminal):
    assert drawn(monkeypatch, work, terminal) == "results\n"
