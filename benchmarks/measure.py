"""Time and peak memory of a piece of work."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int
    result: Any

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_bytes / 1e9:.2f} GB"


def isolated(function: Callable[..., Any], *arguments: Any) -> Measurement:
    """Run a module-level function in a fresh process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def best_times(*functions: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The shortest time of each function, after one warm-up. They take turns, so that noise hits all alike."""
    times = [[_seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def report(
    name: str, figure: float, at_least: float | None = None, at_most: float | None = None, detail: str = ""
) -> None:
    """Print one figure beside its goal."""
    goal, met = (f">= {at_least}", figure >= at_least) if at_least else (f"<= {at_most}", figure <= (at_most or 0))
    print(f"{name}: {figure:.3g} (goal {goal}, {'met' if met else 'MISSED'}){detail and '; '}{detail}", flush=True)


def peak_bytes() -> int:
    """This process's peak resident memory. `getrusage` is the last resort, since it counts the parent's peak too."""
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _measured(function: Callable[..., Any], *arguments: Any) -> Measurement:
    start = time.perf_counter()
    result = function(*arguments)
    return Measurement(time.perf_counter() - start, peak_bytes(), result)
