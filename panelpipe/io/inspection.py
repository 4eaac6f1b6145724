"""Describes a table, a weights file or a store, and goes on where a test would stop."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.join.from_dataset import is_dataset
from panelpipe.io.join.gaps import absent_rows, missing_cells
from panelpipe.io.join.joined import given_weights, join
from panelpipe.io.join.prepare import open_source
from panelpipe.io.join.source import Source
from panelpipe.io.options import InputOptions, check_options, located
from panelpipe.io.store.manifest import VERSION
from panelpipe.io.store.reader import Store
from panelpipe.io.store.verify import verify
from panelpipe.io.tables.columns import ColumnEvidence, examine
from panelpipe.io.tables.reader import open_table, reading_of, uncut
from panelpipe.io.tables.table import folded
from panelpipe.io.weights.options import builds_weights
from panelpipe.io.weights.summary import describe
from panelpipe.io.weights.weights import resolve
from panelpipe.panel.ids import examples
from panelpipe.panel.periods import Periods
from panelpipe.runtime import files

Facts: TypeAlias = list[tuple[str, str]]
Report: TypeAlias = dict[str, Facts]

PROBLEMS = "Problems"
_WEIGHTS_SUFFIXES = (".gal", ".gwt", ".kwt", ".mtx", ".npz", ".npy", ".mat")
_EDGE_HEADERS = ({"source", "target"}, {"from", "to"}, {"focal", "neighbor"}, {"origin", "destination"})


def inspect(path: Any, weights: Any, options: InputOptions) -> Report:
    """Sections of (name, value) facts. What would stop a test is in the section `PROBLEMS`."""
    options = check_options(options)
    path, weights = located(path, options), located(weights, options)
    if path is None:
        report = _weights_file(weights, options)
    elif store := Store.at(path):
        report = _store(store, weights, options)
    elif "unit" in options or weights is not None or is_dataset(path):
        report = _data(path, weights, options)
    elif _holds_weights(path, options):
        report = _weights_file(path, options)
    else:
        report = _bare_table(path, options)
    return {title: facts for title, facts in report.items() if facts}


def _store(store: Store, weights: Any, options: InputOptions) -> Report:
    verify(store)
    manifest = store.manifest
    keys = [(key, manifest[key]) for key in ("unit", "time", "group") if manifest[key]]
    columns = [(name, _column(entry["levels"], entry["n_missing"])) for name, entry in manifest["variables"].items()]
    report = {
        "Store": [
            ("format version", str(VERSION)),
            ("chunks", "{:,} x {:,} (periods x units), all intact".format(*manifest["chunk"])),
            *((f"{key} column", name) for key, name in keys),
            *_shape(store.n_units, store.periods),
            ("missing cells", f"{sum(entry['n_missing'] for entry in manifest['variables'].values()):,}"),
        ],
        "Columns": columns + [(name, f"left out. {reason}") for name, reason in manifest["refused"].items()],
    }
    if given_weights(weights, options):
        return report | _joined(replace(open_source(store, (), options), store=None), weights, options)[0]
    for role in manifest["weights"]:
        facts = describe(store.raw_matrix(role), store.unit_ids())
        report[_title(role)] = [*facts, ("standardised", manifest["standardize"])]
    return report | {"Notes": _listed(store.notes())}


def _data(path: Any, weights: Any, options: InputOptions) -> Report:
    source = open_source(path, None, options)
    facts = _shape(len(source.ids), source.periods)
    whole, problems = join(source, {}, options), []
    if source.unit_rows is not None:
        facts.insert(0, ("rows", f"{source.unit_rows.sum():,}"))
        try:
            gaps = absent_rows(whole)
            if gaps is None and source.cells.in_memory:
                whole.arrays()  # stops at a repeated row
            facts.append(("balanced", "no" if gaps else "yes"))
            problems += [f"The data has {gaps.what}: {'; '.join(gaps.first)}."] if gaps else []
        except InputError as error:
            problems.append(str(error))
    if source.groups is not None:
        facts.append(("groups", f"{len(set(source.groups)):,}"))
    if (counts := source.cells.n_missing) is None:
        counts = gaps.n_missing if (gaps := missing_cells(whole)) else {}
    columns = [(name, _column(levels, counts.get(name, 0))) for name, levels in source.levels.items()]
    joined, notes = _joined(source, weights, options)
    return {
        "Data": [*facts, ("missing cells", f"{sum(counts.values()):,}")],
        "Columns": columns + [(name, f"unreadable. {reason}") for name, reason in source.refused.items()],
        **{title: section for title, section in joined.items() if title not in (PROBLEMS, "Notes")},
        "Notes": _listed(source.notes + notes),
        PROBLEMS: _listed(problems) + joined.get(PROBLEMS, []),
    }


def _joined(source: Source, weights: Any, options: InputOptions) -> tuple[Report, list[str]]:
    given = given_weights(weights, options)
    try:
        joined = join(source, given, options)
    except InputError as error:
        try:
            alone = _weights_file(weights, options) if weights is not None else {}
        except InputError:
            alone = {}
        return alone | {PROBLEMS: _listed([str(error)])}, []
    notes = [note for own in joined.weights_notes.values() for note in own]
    unmatched = ("unmatched ids", f"{len(source.ids) - len(joined.units):,} in the data")
    report = {_title(role): [*describe(matrix, joined.ids), unmatched] for role, matrix in joined.matrices.items()}
    return report | {"Notes": _listed(notes)}, notes


def _bare_table(path: Any, options: InputOptions) -> Report:
    table = uncut(open_table(path, options))
    n_rows, evidence = 0, dict.fromkeys(table.columns, ColumnEvidence())
    for batch in (batch for part in table.parts for batch in part.batches(table.columns)):
        n_rows += len(batch[table.columns[0]])
        evidence = {
            name: evidence[name] | examine(cells, options.get("na_values", ())) for name, cells in batch.items()
        }
    columns = []
    for name, shown in evidence.items():
        try:
            columns.append((name, _column(reading_of(shown, name, table, options).levels, shown.n_missing)))
        except InputError as error:
            columns.append((name, f"unreadable. {error}"))
    hint = "Give --unit, --time and -w to check the periods and the ids. To read this file as weights, give it to -w."
    return {"Table": [("rows", f"{n_rows:,}")], "Columns": columns, "Notes": _listed([*table.notes, hint])}


def _holds_weights(path: Any, options: InputOptions) -> bool:
    """By its name, by the options, or by a header that is an edge list's or as long as the table."""
    if files.suffix(files.address(path)) in _WEIGHTS_SUFFIXES or builds_weights(options) or "edge_columns" in options:
        return True
    try:
        table = open_table(path, options)
        header = {folded(name) for name in table.columns}
        as_edges = any(pair <= header for pair in _EDGE_HEADERS)
        if not (as_edges or abs(len(header) - table.n_rows) <= 1 or files.suffix(str(path)) in (".txt", ".dat")):
            return False
    except InputError:
        pass
    try:
        resolve(path, options, options)
    except InputError:
        return False
    return True


def _weights_file(path: Any, options: InputOptions) -> Report:
    weights = resolve(path, options, options)
    ids = np.arange(1, weights.matrix.shape[0] + 1) if weights.ids is None else weights.ids
    named = ("ids", "none" if weights.ids is None else examples(ids))
    return {"Weights": [named, *describe(weights.matrix, ids)], "Notes": _listed(list(weights.notes))}


def _shape(n_units: int, periods: Periods) -> Facts:
    span = f" ({periods.labels[0]} to {periods.labels[-1]})" if len(periods) > 1 else ""
    spacing = [("spacing", periods.gap() or "even")] if len(periods) > 1 else []
    return [("units", f"{n_units:,}"), ("periods", f"{len(periods):,}{span}"), *spacing]


def _column(levels: Any, n_missing: int) -> str:
    kind = "numbers" if levels is None else f"text, {len(levels):,} categories"
    return kind + (f", {n_missing:,} missing" if n_missing else "")


def _title(role: str) -> str:
    return {"lag": "Weights", "error": "Error weights", "spacetime": "Space-time weights"}[role]


def _listed(sentences: list[str]) -> Facts:
    return [("", sentence) for sentence in sentences]
