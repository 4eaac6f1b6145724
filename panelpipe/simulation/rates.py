"""Rejection rates and failures, counted from a run's saved batches."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks
from panelpipe.simulation.experiment import OWN, Design, shown
from panelpipe.simulation.run_folder import RunFolder
from panelpipe.simulation.statistics import Statistics, Test

PIECE = 2**16
"""Replications in memory at a time."""


def pieces(folder: RunFolder, design: Design) -> Iterator[tuple[slice, Statistics]]:
    for rows in blocks(design.replications, PIECE):
        yield rows, folder.read(design.key, range(rows.start, rows.stop))


@dataclass(frozen=True)
class Tally:
    design: Design
    tests: tuple[Test, ...]
    levels: tuple[float, ...]
    rejected: Array
    """(test, level)"""
    computed: Array
    """For each test, the replications that gave a statistic."""
    failures: Counter[tuple[int, str]]
    """By test and reason."""

    @classmethod
    def of(cls, folder: RunFolder, design: Design, levels: Sequence[float]) -> Self:
        tests: tuple[Test, ...] = ()
        rejected, computed = np.zeros((1, len(levels)), int), np.zeros(1, int)
        failures = Counter[tuple[int, str]]()
        for _, batch in pieces(folder, design):
            if not (tests := tests or batch.tests):
                raise InputError(f"Every replication of the design {design.name} failed. {next(iter(batch.failures))}")
            rejected = rejected + np.stack([(batch.log_p <= np.log(level)).sum(axis=0) for level in levels], axis=-1)
            computed = computed + (~np.isnan(batch.statistic) & ~np.isnan(batch.log_p)).sum(axis=0)
            for reason, where in batch.failures.items():
                counts = np.broadcast_to(where.sum(axis=0), len(tests))
                failures += Counter({(place, reason): int(count) for place, count in enumerate(counts)})
        return cls(design, tests, tuple(levels), rejected, computed, failures)

    def rates(self, levels: Sequence[float]) -> Array:
        """(test, level), among the replications that gave a statistic."""
        rejected = self.rejected[:, [self.levels.index(level) for level in levels]]
        return np.asarray(rejected / np.where(self.computed, self.computed, np.nan)[:, None])

    def family(self, test: Test) -> str:
        return OWN if test in dict(self.design.own.statistics) else self.design.family

    def null_is_true(self, test: Test) -> bool | None:
        """None where the experiment does not say."""
        process, tested, own = self.design.process, test.hypothesis.tested, self.design.own
        settings = {} if self.family(test) == OWN else self.design.settings
        if not tested or (own.generator and (settings.get("restrictions") or not own.parameters.keys() >= set(tested))):
            return None
        if own.generator:
            return all(own.parameters[effect] == (settings.get("held") or {}).get(effect, 0) for effect in tested)
        if restrictions := settings.get("restrictions"):
            sums = (sum(weight * getattr(process, effect) for effect, weight in row.items()) for row in restrictions)
            return all(abs(total) < 1e-12 for total in sums)
        held = settings.get("held") or {}
        return all(
            getattr(process, effect) == held[effect] if effect in held else effect not in process.present
            for effect in test.hypothesis.tested
        )


def rates_table(tallies: Sequence[Tally], levels: Sequence[float]) -> pd.DataFrame:
    """One row for each design, test and level. The last columns are the axes of the grids."""
    rows = []
    for tally, place in zip(tallies, places([tally.design for tally in tallies]), strict=True):
        design = tally.design
        for test, rates, computed in zip(tally.tests, tally.rates(levels), tally.computed, strict=True):
            about = {
                "replications": computed,
                "failed": design.replications - computed,
                "null_is_true": tally.null_is_true(test),
                "family": tally.family(test),
                "label": test.label,
                "method": test.method,
                **{name: ",".join(effects) for name, effects in vars(test.hypothesis).items()},
            }
            for level, rate in zip(levels, rates, strict=True):
                error = np.sqrt(rate * (1 - rate) / max(computed, 1))
                outcome = {"level": level, "rejection_rate": rate, "standard_error": error}
                row = {"design": design.name, "test": test.name, **outcome, **about}
                rows.append(row | apart(place, row))
    return pd.DataFrame(rows)


def failures_table(tallies: Sequence[Tally]) -> pd.DataFrame:
    rows = [
        (tally.design.name, tally.tests[place].name, count, reason)
        for tally in tallies
        for (place, reason), count in sorted(tally.failures.items())
    ]
    return pd.DataFrame(rows, columns=["design", "test", "failed", "reason"])


def places(designs: Sequence[Design]) -> list[dict[str, object]]:
    """Each design's value on the axes of all the grids."""
    axes = list(dict.fromkeys(axis for design in designs for axis in design.place))
    known = ({**design.described(whole=True)["process"], **design.own.parameters, **design.place} for design in designs)
    return [{axis: shown(values.get(axis)) for axis in axes} for values in known]


def apart(place: Mapping[str, object], columns: Container[str]) -> dict[str, object]:
    """A generator's parameter may have the name of a column of results, which it must not replace."""
    return {f"process.{axis}" if axis in columns else axis: value for axis, value in place.items()}
