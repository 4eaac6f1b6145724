"""Absent rows and missing cells: lists the first ones and stops, balances the panel, or lets them stay."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from panelpipe.errors import InputError, counted
from panelpipe.io.join.joined import Joined
from panelpipe.io.join.source import Source, fits_memory
from panelpipe.io.store.writer import is_missing
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import ascending, examples, look_alikes

SHOWN = 5
LEAST_FILLED = 0.05
"""A large table whose rows fill less of its unit-periods than this is not laid out with gaps."""

KEEP = "To use every cell, give --missing keep."
GENERAL = "This needs a balanced panel; panelpipe test general uses every cell, and so does fit with --method moments."


@dataclass(frozen=True, eq=False)
class Gaps:
    periods: Array
    """Which of the kept periods have one."""
    units: Array
    what: str
    first: list[str]
    n_missing: Mapping[str, int] = field(default_factory=dict)


def within(joined: Joined, span: str) -> Joined:
    """Only the periods that --periods names. Gaps in the others then do not count."""
    source = joined.source
    if source.names.time is None:
        raise InputError("--periods needs the column of periods. Name it with --time.")
    periods = joined.periods[source.periods.between(span)]
    if source.unit_rows is not None:
        count, places = (
            partial(_rows_by_unit, len(source.ids)),
            source.cells.places(periods, np.arange(len(source.ids))),
        )
        source = replace(source, unit_rows=np.sum(source.cells.scan(count, (), places, "Counting rows"), axis=0))
    return replace(joined, source=source, periods=periods, provenance=joined.provenance | {"periods": span})


def absent_rows(joined: Joined) -> Gaps | None:
    """The (unit, period) pairs for which a table has no row. A pair with two rows is an error."""
    source, n_periods = joined.source, len(joined.periods)
    if source.unit_rows is None or ((rows := source.unit_rows[joined.units]) == n_periods).all():
        return None
    suspects = joined.units[rows > n_periods if rows.max() > n_periods else rows < n_periods]
    count = partial(_count_rows, n_periods, min(SHOWN, len(suspects)))
    places = source.cells.places(joined.periods, suspects)
    counts = np.sum(source.cells.scan(count, (), places, "Finding gaps"), axis=0)
    if (shown := counts[:-1]).max() > 1:
        unit, period = np.unravel_index(shown.argmax(), shown.shape)
        raise source.repeated_row(int(joined.periods[period]), int(suspects[unit]))
    first = [_cell(source, suspects[unit], joined.periods[period]) for unit, period in np.argwhere(shown == 0)[:SHOWN]]
    what = f"no row for {int((n_periods - rows).sum()):,} of its {len(rows) * n_periods:,} unit-periods"
    return Gaps(counts.sum(axis=0) < len(suspects), rows < n_periods, what, first)


def missing_cells(joined: Joined) -> Gaps | None:
    """The cells that hold no finite number or no category. The first are listed in the order of `joined.units`."""
    source, cells = joined.source, joined.source.cells
    names = [name for name in source.levels if cells.n_missing is None or cells.n_missing[name]]
    if not names:
        return None
    periods, units = np.zeros(len(joined.periods), bool), np.zeros(len(joined.units), bool)
    counts: Counter[str] = Counter()
    first = []
    find, places = partial(_find_missing, len(periods)), cells.places(joined.periods, joined.units)
    for batch in cells.scan(find, names, places, "Finding missing cells"):
        for name, (count, down, across, earliest) in batch.items():
            periods[down], units[across] = True, True
            counts[name] += count
            first += [(*divmod(int(cell), len(periods)), name) for cell in earliest]
    if not counts:
        return None
    what = f"{counted(counts.total(), 'missing or infinite cell')} in {', '.join(filter(counts.get, names))}"
    listed = [f"{name} for {_cell(source, joined.units[u], joined.periods[t])}" for u, t, name in sorted(first)[:SHOWN]]
    return Gaps(periods, units, what, listed, counts)


def balance(joined: Joined, find: Callable[[Joined], Gaps | None], advice: str) -> Joined:
    """Does what --missing says about gaps of either kind. `advice` says how to go on without dropping anything."""
    source, how = joined.source, joined.missing
    if how == "keep":
        return joined if source.unit_rows is None else _with_absent_rows(joined, source.unit_rows[joined.units])
    if (gaps := find(joined)) is None:
        return joined
    n_units, n_periods = int(gaps.units.sum()), int(gaps.periods.sum())
    by_period = source.names.time is not None
    problem = f"{source.name} has {gaps.what}: {'; '.join(gaps.first)}{'; ...' * (len(gaps.first) == SHOWN)}."
    if how in (None, "stop"):
        choices = {"units": (n_units, len(gaps.units)), "periods": (n_periods, len(gaps.periods) * by_period)}
        offers = [
            f"--missing drop-{what} to drop {n:,} of {of:,} {what}" for what, (n, of) in choices.items() if n < of
        ]
        remedies = f"Fill in what is missing{', or give ' * bool(offers)}{', or '.join(offers)}"
        raise InputError(f"{problem} {remedies}. {advice}")
    if (gaps.units if how == "drop-units" else gaps.periods).all():
        raise InputError(
            f"{problem} Nothing would be left after --missing {how}. Fill in what is missing, or leave it out."
        )
    if how == "drop-units":
        ids = joined.ids[gaps.units]
        went = f"{counted(n_units, 'unit')} ({examples(ids[ascending(ids)])})"
        joined = joined.keeping(np.flatnonzero(~gaps.units))
    else:
        labels = np.array(source.periods.labels, dtype=object)[joined.periods[gaps.periods]]
        went = f"{counted(n_periods, 'period')} ({examples(labels)})"
        joined = replace(joined, periods=joined.periods[~gaps.periods])
    return replace(joined, notes=[*joined.notes, f"Dropped {went}, because the data has {gaps.what}."])


def _with_absent_rows(joined: Joined, rows: Array) -> Joined:
    """Absent rows may be the sign of a wrong column, or of one unit under two spellings."""
    source, n_periods = joined.source, len(joined.periods)
    n_cells = n_periods * len(rows)
    if rows.sum() < LEAST_FILLED * n_cells and not fits_memory(n_cells, len(source.levels)):
        raise InputError(
            f"{source.name} has only {rows.sum():,} rows for {len(rows):,} units and {n_periods:,} periods, which is "
            "too few for a panel. Check --unit and --time."
        )
    if source.ids.dtype == object and len(alike := look_alikes(joined.ids[rows < n_periods])):
        note = f"Some ids look alike and lack periods ({examples(alike)}). Each was kept as a unit of its own."
        return replace(joined, notes=[*joined.notes, note])
    return joined


def _rows_by_unit(n_units: int, down: Array, across: Array, values: object) -> Array:
    return np.bincount(across[(across >= 0) & (down >= 0)], minlength=n_units)


def _count_rows(n_periods: int, n_shown: int, down: Array, across: Array, values: object) -> Array:
    """The rows in each period: of each of the first few units, and then of all the others together."""
    cells = (np.minimum(across, n_shown) * n_periods + down)[(across >= 0) & (down >= 0)]
    return np.bincount(cells, minlength=(n_shown + 1) * n_periods).reshape(-1, n_periods)


def _find_missing(n_periods: int, down: Array, across: Array, values: Mapping[str, Array]) -> dict[str, tuple]:
    """For each variable with missing cells: how many, their periods, their units, and the first few."""
    gaps = {}
    for name, cells in values.items():
        if (missing := is_missing(cells) & (down >= 0) & (across >= 0)).any():
            periods, units = (np.broadcast_to(places, missing.shape)[missing] for places in (down, across))
            earliest = np.sort(units.astype(np.int64) * n_periods + periods)[:SHOWN].tolist()
            gaps[name] = (len(units), np.unique(periods), np.unique(units), earliest)
    return gaps


def _cell(source: Source, unit: int, period: int) -> str:
    when = "" if source.names.time is None else f" in {source.periods.labels[period]}"
    return f"unit {str(source.ids[unit])!r}{when}"
