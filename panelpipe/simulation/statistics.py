"""The statistics of many replications, from the same code that tests a user's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panelpipe.families.registry import FAMILIES
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.outcomes import Outcome
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import Graph

BATCH_CELLS = 300_000
"""Cells of one variable in a batch: enough to hide Python's overhead, beyond which nothing is gained."""
BATCH_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500)
NO_REASON = "The statistic is not a number."


@dataclass(frozen=True)
class Test:
    hypothesis: Hypothesis
    method: str
    label: str

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        return cls(outcome.hypothesis, outcome.method, outcome.label)

    @property
    def name(self) -> str:
        return f"{self.method}: {self.hypothesis.in_words()}" if self.hypothesis.tested else self.method


@dataclass(frozen=True)
class Statistics:
    """Arrays are (replication, test). Replications that raised an error name no tests, and have one column of NaN."""

    tests: tuple[Test, ...]
    statistic: Array
    df: Array
    log_p: Array
    failures: Mapping[str, Array]
    """For each reason, where it is the cause of a NaN."""

    @classmethod
    def of(cls, outcomes: Sequence[Outcome], count: int) -> Self:
        statistic, df, log_p = (
            np.stack([np.broadcast_to(getattr(outcome, name), count) for outcome in outcomes], axis=1)
            for name in ("statistic", "df", "log_p")
        )
        failures: dict[str, Array] = {}
        unexplained = np.isnan(statistic) | np.isnan(log_p)
        for place in np.flatnonzero(unexplained.any(axis=0)).tolist():
            for text, where in (*((r.text, r.where) for r in outcomes[place].remarks), (NO_REASON, True)):
                if (due := unexplained[:, place] & where).any():
                    failures.setdefault(text, np.zeros_like(unexplained))[:, place] |= due
                    unexplained[due, place] = False
        return cls(tuple(map(Test.of, outcomes)), statistic, df.astype(np.int16), log_p, failures)

    @classmethod
    def raised(cls, error: Exception) -> Self:
        blank, reason = np.full((1, 1), np.nan), f"{type(error).__name__}: {error}"
        return cls((), blank, np.zeros((1, 1), np.int16), blank, {reason: np.ones((1, 1), bool)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        tests = max((part.tests for part in parts), key=len)

        def join(arrays: Sequence[Any]) -> Array:
            shapes = ((len(part), max(len(tests), 1)) for part in parts)
            return np.concatenate([np.broadcast_to(*pair) for pair in zip(arrays, shapes, strict=True)])

        reasons = sorted({reason for part in parts for reason in part.failures})
        failures = {reason: join([part.failures.get(reason, False) for part in parts]) for reason in reasons}
        statistic, df, log_p = (join([getattr(p, name) for p in parts]) for name in ("statistic", "df", "log_p"))
        return cls(tests, statistic, df, log_p, failures)

    def beside(self, other: Self) -> Self:
        """With further tests of the same replications."""
        failures = {
            reason: np.hstack([p.failures.get(reason, np.zeros(p.statistic.shape, bool)) for p in (self, other)])
            for reason in {**self.failures, **other.failures}
        }
        statistic, df, log_p = (np.hstack([getattr(self, n), getattr(other, n)]) for n in ("statistic", "df", "log_p"))
        return type(self)(self.tests + other.tests, statistic, df, log_p, failures)

    def __len__(self) -> int:
        return len(self.statistic)

    def cut(self, rows: slice) -> Self:
        failures = {reason: where[rows] for reason, where in self.failures.items()}
        return type(self)(self.tests, self.statistic[rows], self.df[rows], self.log_p[rows], failures)


def batch_size(cells: int) -> int:
    """How many replications to hold at once, when one needs so many cells of each variable."""
    return max(size for size in BATCH_SIZES if size == 1 or size * cells <= BATCH_CELLS)


def aligned(numbers: range, size: int) -> list[range]:
    """The runs of `size` numbers, counted from zero, that cover some numbers."""
    return [range(start, start + size) for start in range(numbers.start // size * size, numbers.stop, size)]


def replicate(
    model_of: Callable[[range], Specification],
    family: str,
    selection: Selection,
    settings: Mapping[str, Any],
    numbers: range,
    size: int,
) -> Statistics:
    """Test the numbered samples. A numerical error is traced to the samples that cause it.

    The shape of an array can change how NumPy rounds. So a sample always has the same batch, wherever a run stops.
    """

    def run(batch: range) -> Statistics:
        model = model_of(batch)
        model.engine.graph = Graph(eager=True)  # the replications are what is spread over workers
        try:
            with np.errstate(all="ignore"):
                return Statistics.of(FAMILIES[family].evaluate(model, selection, **settings).outcomes, len(batch))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            if len(batch) == 1:
                return Statistics.raised(error)
        return Statistics.joined([run(batch[: len(batch) // 2]), run(batch[len(batch) // 2 :])])

    skipped = numbers.start % size
    return Statistics.joined([run(batch) for batch in aligned(numbers, size)]).cut(
        slice(skipped, skipped + len(numbers))
    )
