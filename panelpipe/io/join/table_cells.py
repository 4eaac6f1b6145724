"""Puts the rows of a table at their (time, unit) places."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.join.shuffle import Repeated, Rows, compute_bounded, shuffle, task
from panelpipe.io.join.source import ArrayCells, Cells, Names, inverse, is_whole
from panelpipe.io.join.survey import Keyed, Lookup, period_codes, unit_ids
from panelpipe.io.store.writer import Receipt, Target
from panelpipe.io.tables.columns import Reading
from panelpipe.io.tables.table import Batch, Part
from panelpipe.panel.arrays import Array
from panelpipe.panel.periods import Periods


def repeated_row(unit: Any, period: str, names: Names) -> InputError:
    if names.time is None:
        return InputError(
            f"Unit {str(unit)!r} has more than one row. If the data is a panel, name its period column with --time; "
            "otherwise remove the repeated rows."
        )
    return InputError(
        f"Unit {str(unit)!r} has more than one row for period {period}: a repeated ({names.unit}, {names.time}). "
        "Keep one row for each, or check --unit and --time."
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """What a task needs to convert a batch."""

    names: Names
    readings: Mapping[str, Reading]
    period_of: Mapping[str, int]
    n_periods: int
    n_missing: dict[str, int]

    def periods(self, labels: list[str], codes: Array) -> Array:
        return np.array([self.period_of.get(label, -1) for label in labels], np.int32)[codes]

    def values(self, batch: Batch) -> dict[str, Array]:
        return {name: reading.convert(batch[name]) for name, reading in self.readings.items()}

    def read(self, part: Part, lookup: Lookup) -> Iterator[Rows]:
        keys = [name for name in (self.names.unit, self.names.time) if name]
        for whole in part.batches([*keys, *self.readings]):
            ids, batch = unit_ids(whole, self.names)
            yield self.periods(*period_codes(batch, self.names, len(ids))), lookup.find(ids), self.values(batch)


@dataclass(frozen=True, eq=False)
class RowCells(Cells):
    periods: Array
    units: Array
    values: dict[str, Array]
    ids: Array
    calendar: Periods
    names: Names

    @classmethod
    def of(cls, keyed: list[Keyed], places: list[Array], plan: Plan, ids: Array, calendar: Periods) -> "RowCells":
        periods = _joined([plan.periods(batch.labels, batch.period_codes) for batch in keyed])
        units = _joined([found[batch.unit_codes] for batch, found in zip(keyed, places, strict=True)])
        converted = [plan.values(batch.batch) for batch in keyed]
        values = {name: _joined([batch[name] for batch in converted]) for name in plan.readings}
        return cls(periods, units, values, ids, calendar, plan.names)

    def arrays(self, units: Array, periods: Array) -> dict[str, Array]:
        down, across = inverse(periods, len(self.calendar))[self.periods], inverse(units, len(self.ids))[self.units]
        wanted = np.flatnonzero((down >= 0) & (across >= 0))
        cells = (down * len(units) + across)[wanted]
        rows = np.full(len(periods) * len(units), -1)
        rows[cells] = wanted
        if len(repeats := wanted[rows[cells] != wanted]):
            row = repeats[0]
            raise repeated_row(self.ids[self.units[row]], self.calendar.labels[self.periods[row]], self.names)
        chosen = slice(None) if is_whole(rows, len(self.units)) else rows
        return {name: values[chosen].reshape(len(periods), len(units)) for name, values in self.values.items()}

    def count_missing(self) -> dict[str, int]:
        return ArrayCells(self.values).count_missing()

    def rows_of(self, units: Array, n_shown: int) -> tuple[Array, Array]:
        return _count_rows(self.periods, inverse(units, len(self.ids))[self.units], len(self.calendar), n_shown)


@dataclass(frozen=True, eq=False)
class PartCells(Cells):
    parts: list[Part]
    plan: Plan
    ids: Array
    calendar: Periods
    in_memory = False

    def write(self, target: Target, units: Array, periods: Array) -> list[Receipt]:
        lookup, places = Lookup.of(self.ids, units), inverse(periods, len(self.calendar))
        plan = replace(self.plan, period_of={label: int(places[at]) for label, at in self.plan.period_of.items()})
        readers = [PartReader(part, plan, lookup.salt) for part in self.parts]
        try:
            return shuffle(target, readers, [lookup.keys, lookup.places])
        except Repeated as error:
            period, unit = periods[error.args[0]], units[error.args[1]]
            raise repeated_row(self.ids[unit], self.calendar.labels[period], plan.names) from None

    def count_missing(self) -> dict[str, int]:
        return self.plan.n_missing

    def rows_of(self, units: Array, n_shown: int) -> tuple[Array, Array]:
        from dask import delayed

        lookup, plan = task(partial(_same, Lookup.of(self.ids, units))), replace(self.plan, readings={})
        tasks = [delayed(_count_part)(PartReader(part, plan, None), lookup, n_shown) for part in self.parts]
        counts = [count for found in compute_bounded(*tasks, label="Finding gaps") for count in found]
        return np.sum([total for total, _ in counts], axis=0), np.sum([shown for _, shown in counts], axis=0)


class PartReader:
    def __init__(self, part: Part, plan: Plan, salt: str | None) -> None:
        self.part, self.plan, self.salt = part, plan, salt

    def __call__(self, keys: Array, places: Array) -> Iterator[Rows]:
        return self.plan.read(self.part, Lookup(keys, places, self.salt))


def _count_part(reader: PartReader, lookup: Lookup, n_shown: int) -> list[tuple[Array, Array]]:
    rows = reader.plan.read(reader.part, lookup)
    return [_count_rows(periods, units, reader.plan.n_periods, n_shown) for periods, units, _ in rows]


def _count_rows(periods: Array, units: Array, n_periods: int, n_shown: int) -> tuple[Array, Array]:
    shown = (units >= 0) & (units < n_shown)
    by_unit = np.bincount(units[shown] * n_periods + periods[shown], minlength=n_shown * n_periods)
    return np.bincount(periods[units >= 0], minlength=n_periods), by_unit.reshape(n_shown, n_periods)


def _same(thing: Any) -> Any:
    return thing


def _joined(pieces: Sequence[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
