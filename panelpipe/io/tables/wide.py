"""Presents a wide table, with a column for each period, as a long one.

It does so batch by batch, whereas `pandas.wide_to_long` needs the whole table in memory.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from panelpipe.errors import InputError
from panelpipe.io.tables.table import Batch, Part, Table
from panelpipe.panel.periods import parse_periods

_LETTERED = r"(?i)(q|m|h|t|y|yr|fy|wave|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ _.+-]?\d"


def lengthen(table: Table, variables: Sequence[str], time: str, date_order: str | None) -> Table:
    """Columns such as gdp_1990 and 1990 gdp become the variable gdp. Columns that are just periods take a lone name."""
    if time in table.columns:
        raise InputError(f"{table.name} has a column {time!r} already. With --wide, --time names a new column.")
    if repeated := [column for column in table.columns if " (repeated)" in column]:
        raise InputError(f"{table.name} has more than one column named {repeated[0].split(' (repeated)')[0]!r}.")
    dated: dict[str, tuple[str, str]] = {}
    for variable in sorted(variables, key=len, reverse=True):
        name = re.escape(variable)
        pattern = rf"(?i){name}(?:[ _.](?=-\d)|[ _.-]*)(.+)|(.+?)[ _.-]+{name}"  # the dash of gdp_-1 is a minus
        matches = {
            column: match[1] or match[2]
            for column in table.columns
            if column not in dated and (match := re.fullmatch(pattern, column))
        }
        periods = {column: label for column, label in matches.items() if _is_period(label)}
        if not periods and len(variables) == 1:
            periods = {column: column for column in table.columns if _is_period(column)}
        if not periods:
            raise InputError(f"{table.name} has no columns such as {variable}_2020 for --wide {variable!r}.")
        dated |= {column: (variable, label) for column, label in periods.items()}
    for variable in variables:
        _check_passed_over(table, variable, dated, alone=len(variables) == 1)
    calendar, places = parse_periods([label for _, label in dated.values()], f"the header of {table.name}", date_order)
    sources: dict[str, dict[str, str]] = {label: {} for label in calendar.labels}
    for (column, (variable, _)), place in zip(dated.items(), places, strict=True):
        if (other := sources[calendar.labels[place]].setdefault(variable, column)) != column:
            raise InputError(f"The columns {other!r} and {column!r} of {table.name} are for the same period.")
    fixed = [column for column in table.columns if column not in dated and column not in variables]
    parts = table.each_part(WidePart, time, tuple(variables), sources)
    return replace(table, columns=[*fixed, time, *variables], parts=parts, n_rows=table.n_rows * len(calendar))


def _check_passed_over(table: Table, variable: str, dated: dict[str, tuple[str, str]], *, alone: bool) -> None:
    """Stops at a column such as gdp_2015_est, or 2015 (p), whose numbers fit none of the variable's periods."""
    own = {column: label for column, (owner, label) in dated.items() if owner == variable}
    known = [re.findall(r"\d+", label) for label in own.values()]
    named = rf"(?i)(?<![^\W\d_]){re.escape(variable)}(?![^\W\d_])"
    for column in (column for column in table.columns if column not in dated):
        rest, n_names = re.subn(named, " ", column, count=1)
        numbers = re.findall(r"\d+", rest)
        if (n_names or (alone and re.match(r"\W*\d", column))) and numbers and numbers not in known:
            raise InputError(
                f"The column {column!r} of {table.name} may hold a period of {variable}. If it does, name it in the "
                f"way of {next(iter(own))!r}. If not, remove it or give it a name without a number."
            )


def _is_period(label: str) -> bool:
    if not (re.match(r"-?\d", label) or re.match(_LETTERED, label)):
        return False
    try:
        # A label that names a time is placed with its copy. Any other is refused.
        parse_periods([label, label], "", "dmy")
    except InputError:
        return bool(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", label))
    return (
        not re.fullmatch(r"\d+[ _.-]*[^\W\d]{2,}", label)
        or label[-3:].casefold() in "janfebmaraprmayjunjulaugsepoctnovdec"
    )


@dataclass(frozen=True, eq=False)
class WidePart:
    inner: Part
    time: str
    variables: tuple[str, ...]
    sources: dict[str, dict[str, str]]
    """For each period, the column of each variable."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        fixed = [name for name in columns if name != self.time and name not in self.variables]
        dated = [column for period in self.sources.values() for name, column in period.items() if name in columns]
        for batch in self.inner.batches(fixed + dated):
            n_rows = len(batch[fixed[0]])
            for label, period in self.sources.items():
                cells = (
                    batch | {name: pa.nulls(n_rows) for name in self.variables} | {self.time: pa.repeat(label, n_rows)}
                )
                cells |= {name: batch[column] for name, column in period.items() if name in columns}
                yield {name: cells[name] for name in columns}
