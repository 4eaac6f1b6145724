"""The data files of Stata, SPSS, R and SAS."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.tables.columns import Reading, cell_text
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.table import Table, folded
from panelpipe.io.tables.text import decode
from panelpipe.io.tables.typed import content, open_frame
from panelpipe.runtime import files


def open_stata(url: str, name: str, options: TableOptions, keys: Collection[str]) -> Table:
    file = content(url)
    with warnings.catch_warnings(action="ignore"), pd.read_stata(file, iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # Only this private list says which set of labels belongs to which column.
        labels = {column: sets[key] for column, key in zip(frame, reader._lbllist, strict=True) if key in sets}
        is_unicode = reader._format_version >= 118
    if "encoding" in options and not is_unicode:

        def recoded(cell: Any) -> Any:
            return decode(cell.encode("latin-1"), name, options["encoding"])[0] if isinstance(cell, str) else cell

        frame = frame.apply(lambda cells: cells.map(recoded) if cells.dtype.kind == "O" else cells)
        labels = {column: {code: recoded(label) for code, label in own.items()} for column, own in labels.items()}
    return _labelled(frame, labels, name, options, keys)


def open_spss(url: str, name: str, options: TableOptions, keys: Collection[str]) -> Table:
    """The values that the file declares missing are missing."""
    frame, about = files.require("pyreadstat", "spss", f"Reading {name}").read_sav(content(url))
    return _labelled(frame, about.variable_value_labels, name, options, keys)


def open_sas(url: str, name: str, options: TableOptions) -> Table:
    """Not with pandas, which reads the zeros of a transport file as 5e-79."""
    library = files.require("pyreadstat", "sas", f"Reading {name}")
    read = library.read_xport if files.suffix(url) == ".xpt" else library.read_sas7bdat
    return open_frame(read(content(url), encoding=options.get("encoding"))[0], name)


def open_r(url: str, name: str, options: TableOptions, keys: Collection[str]) -> Table:
    rdata = files.require("rdata", "r", f"Reading {name}")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, about: _r_times(seconds, about.get("tzone", [""])[0]),
    }
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(content(url).read(), extension=files.suffix(url))
        held = rdata.conversion.convert(parsed, classes, default_encoding=options.get("encoding", "utf-8"))
    objects = held if isinstance(held, dict) else {name: held}
    tables = {str(key): _r_table(frame, name) for key, frame in objects.items() if isinstance(frame, pd.DataFrame)}
    if not tables:
        raise InputError(f"{name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), 'data.rds').")
    wanted = set(map(folded, keys))
    fitting = [key for key, table in tables.items() if wanted <= set(map(folded, table.columns))] or list(tables)
    choices = [key for key in tables if key == options["sheet"]] if "sheet" in options else fitting
    if len(choices) != 1:
        raise InputError(f"{name} has the data frames {', '.join(tables)}. Choose one with --sheet.")
    return replace(tables[choices[0]], notes=[f"Read the data frame {choices[0]!r} of {name}."] * (len(tables) > 1))


def _r_times(seconds: Any, zone: str) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(str(zone) or "UTC")


def _r_table(frame: pd.DataFrame, name: str) -> Table:
    return open_frame(frame if frame.index.dtype.kind in "iu" else frame.rename_axis("row.names"), name)


def _labelled(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[Any, str]],
    name: str,
    options: TableOptions,
    keys: Collection[str],
) -> Table:
    """A column whose values all have labels holds categories, unless it is a dummy, the unit or the period."""
    in_use, as_codes = {}, {*map(folded, keys), "unit", "time"}
    for column, known in labels.items() if options.get("value_labels") != "ignore" else ():
        codes = frame[column].dropna().unique()
        own = {code: known[code].strip() for code in sorted(codes) if code in known}
        if not own or (set(codes) <= {0, 1} and folded(column) not in as_codes):
            continue
        in_use[column] = {cell_text(code): label for code, label in own.items()}
        if len(own) == len(codes) and folded(column) not in as_codes:
            if len(set(own.values()) - {""}) < len(own):
                own = {code: f"{cell_text(code)} {label}" for code, label in own.items()}
            frame[column] = frame[column].map(own).astype("category")
    return replace(open_frame(frame, name), value_labels=in_use)


def label_notes(table: Table, readings: Mapping[str, Reading]) -> list[str]:
    """What became of the value labels of the columns that are read."""
    labelled = [name for name in readings if name in table.value_labels]
    notes = []
    if categories := [name for name in labelled if readings[name].levels is not None]:
        listed = ", ".join(categories[:10])
        notes.append(f"Read {listed} as categories, by their value labels; --value-labels ignore reads the numbers.")
    for name in (name for name in labelled if name not in categories):
        codes = {
            code: label for code, label in table.value_labels[name].items() if code not in readings[name].na_values
        }
        if codes:
            shown = ", ".join(f"{code} is {label!r}" for code, label in list(codes.items())[:3])
            notes.append(f"Read {name} as numbers, though {shown}. Give --na-values for a code that means missing.")
    return notes
