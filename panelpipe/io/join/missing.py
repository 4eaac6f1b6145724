"""Absent rows and missing cells: lists the first ones and stops, or balances the panel and says what went."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelpipe.errors import InputError, counted
from panelpipe.io.join.selection import Selection
from panelpipe.io.join.shuffle import task
from panelpipe.io.join.source import Source, inverse
from panelpipe.io.join.table_cells import repeated_row
from panelpipe.io.store.writer import is_missing
from panelpipe.panel.arrays import Array, Grid
from panelpipe.panel.ids import ascending, examples
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.execution import compute

SHOWN = 5


@dataclass(frozen=True, eq=False)
class Holes:
    units: Array
    """Which of the selected units have one."""
    periods: Array
    what: str
    first: list[str]


def absent_rows(source: Source, selection: Selection) -> Holes | None:
    """The (unit, period) pairs for which a table has no row. A pair with two rows is an error."""
    if source.unit_rows is None:
        return None
    n_periods, rows = len(source.periods), source.unit_rows[selection.units]
    if (rows == n_periods).all():
        return None
    suspects = selection.units[rows > n_periods if rows.max() > n_periods else rows < n_periods]
    by_period, shown = source.cells.rows_of(suspects, min(SHOWN, len(suspects)))
    if shown.max() > 1:
        unit, period = np.unravel_index(shown.argmax(), shown.shape)
        raise repeated_row(source.ids[suspects[unit]], source.periods.labels[period], source.names)
    first = [_cell(source, suspects[unit], period) for unit, period in np.argwhere(shown == 0)[:SHOWN]]
    what = f"no row for {int((n_periods - rows).sum()):,} of its {len(rows) * n_periods:,} unit-periods"
    return Holes(rows < n_periods, by_period < len(suspects), what, first)


def missing_in_arrays(source: Source, selection: Selection, arrays: Mapping[str, Array]) -> Holes | None:
    """`arrays` hold just the selection."""
    with np.errstate(all="ignore"):
        suspect = {
            name: a for name, a in arrays.items() if (not np.isfinite(a.sum()) if a.dtype.kind == "f" else a.min() < 0)
        }
    places = np.arange(len(selection.periods)), np.arange(len(selection.units))
    return _holes(source, selection, [(*places, _scan(suspect, slice(None), slice(None)))]) if suspect else None


def missing_in_grids(
    source: Source, selection: Selection, grids: Mapping[str, Grid], tile: tuple[int, int], unit_of: Array
) -> Holes | None:
    """`grids` hold the whole source, with the source's unit unit_of[k] at position k."""
    down = inverse(selection.periods, len(source.periods))
    across = inverse(selection.units, len(source.ids))[unit_of]
    tiles = [(periods, units) for periods in blocks(len(down), tile[0]) for units in blocks(len(across), tile[1])]
    tasks = [
        task(partial(_scan_grids, {name: grid.cut(t, u) for name, grid in grids.items()}, down[t] >= 0, across[u] >= 0))
        for t, u in tiles
    ]
    scans = compute(*tasks, label="Finding missing cells")
    found = [
        (down[t][down[t] >= 0], across[u][across[u] >= 0], scan) for (t, u), scan in zip(tiles, scans, strict=True)
    ]
    return _holes(source, selection, found)


def balance(source: Source, selection: Selection, holes: Holes | None, how: str | None) -> Selection:
    if holes is None:
        return selection
    n_units, n_periods = int(holes.units.sum()), int(holes.periods.sum())
    by_period = source.names.time is not None
    found = f"{source.name} has {holes.what}: {'; '.join(holes.first)}{'; ...' * (len(holes.first) == SHOWN)}."
    if how in (None, "stop"):
        choices = {"units": (n_units, len(holes.units)), "periods": (n_periods, len(holes.periods) * by_period)}
        offers = [
            f"--missing drop-{what} to drop {n:,} of {of:,} {what}" for what, (n, of) in choices.items() if n < of
        ]
        raise InputError(f"{found} Fill in what is missing{', or give ' * bool(offers)}{', or '.join(offers)}.")
    if (holes.units if how == "drop-units" else holes.periods).all():
        raise InputError(
            f"{found} Nothing would be left after --missing {how}. Fill in what is missing, or leave it out."
        )
    if how == "drop-units":
        ids = source.ids[selection.units[holes.units]]
        went = f"{counted(n_units, 'unit')} ({examples(ids[ascending(ids)])})"
        selection = selection.keeping(np.flatnonzero(~holes.units))
    else:
        labels = np.array(source.periods.labels, dtype=object)[selection.periods[holes.periods]]
        went = f"{counted(n_periods, 'period')} ({examples(labels)})"
        selection = replace(selection, periods=selection.periods[~holes.periods])
    return replace(selection, notes=[*selection.notes, f"Dropped {went}, because the data has {holes.what}."])


@dataclass(frozen=True, eq=False)
class _Scan:
    periods: Array
    units: Array
    counts: dict[str, int]
    first: list[tuple[int, int, str]]


def _scan_grids(grids: Mapping[str, Grid], periods: Array, units: Array) -> _Scan:
    return _scan({name: grid.read() for name, grid in grids.items()}, periods, units)


def _scan(arrays: Mapping[str, Array], periods: Array | slice, units: Array | slice) -> _Scan:
    masks = {name: is_missing(values)[periods][:, units] for name, values in arrays.items()}
    anywhere = np.logical_or.reduce(list(masks.values()))
    first = [
        (int(unit), int(period), name)
        for unit in np.flatnonzero(anywhere.any(axis=0))[:SHOWN]
        for name, mask in masks.items()
        for period in np.flatnonzero(mask[:, unit])[:SHOWN]
    ]
    return _Scan(anywhere.any(axis=1), anywhere.any(axis=0), {name: int(m.sum()) for name, m in masks.items()}, first)


def _holes(source: Source, selection: Selection, scans: list[tuple[Array, Array, _Scan]]) -> Holes | None:
    units, periods = np.zeros(len(selection.units), bool), np.zeros(len(selection.periods), bool)
    counts: dict[str, int] = {}
    first = []
    for down, across, scan in scans:
        periods[down[scan.periods]], units[across[scan.units]] = True, True
        counts |= {name: counts.get(name, 0) + count for name, count in scan.counts.items() if count}
        first += [(selection.units[across[unit]], selection.periods[down[at]], name) for unit, at, name in scan.first]
    if not counts:
        return None
    what = f"{counted(sum(counts.values()), 'missing or infinite cell')} in {', '.join(counts)}"
    return Holes(units, periods, what, [f"{name} for {_cell(source, *at)}" for *at, name in sorted(first)[:SHOWN]])


def _cell(source: Source, unit: int, period: int) -> str:
    when = "" if source.names.time is None else f" in {source.periods.labels[period]}"
    return f"unit {str(source.ids[unit])!r}{when}"
