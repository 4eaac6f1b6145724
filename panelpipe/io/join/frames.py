"""The frames that Python users hold: those of other libraries, and those whose index names the unit and the period."""

import os
import re
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.options import InputOptions
from panelpipe.io.tables.table import folded
from panelpipe.io.tables.typed import from_arrow, is_dask_frame

_TIME_NAME = r"(.*_)?(t|time|year|yr|period|date|quarter|month|week|day|wave)s?(_.*)?"


def as_table(data: Any) -> Any:
    """A path, a pandas DataFrame or a Dask DataFrame."""
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    if kind == "pyarrow.Table":
        return from_arrow(data)
    if kind in ("polars.DataFrame", "polars.LazyFrame"):
        return (data.collect() if kind == "polars.LazyFrame" else data).to_pandas()
    if isinstance(data, str | os.PathLike | pd.DataFrame) or is_dask_frame(data):
        return data
    raise InputError(f"Data is a path, a pandas, polars or Dask DataFrame, or an xarray Dataset, not {kind}.")


def keyed_by_index(data: Any, options: InputOptions) -> tuple[Any, InputOptions, list[str]]:
    """Takes the unit and the period from an index of two levels, unless the options or the columns name others."""
    if not isinstance(data, pd.DataFrame) or data.index.nlevels != 2 or "wide" in options:
        return data, options, []
    levels = [folded(str(name)) for name in data.index.names]
    given = {key: folded(str(options.get(key))) for key in ("unit", "time", "group") if key in options}
    if ("unit" in given and "time" in given) or given.pop("group", None) in levels:
        return data, options, []
    if set(given.values()) - set(levels) or (not given and "unit" in data.columns):
        return data, options, []
    if given:
        time_first = given.get("time") == levels[0] or given.get("unit") == levels[1]
    else:
        first, second = (_is_time(level) for level in data.index.levels)
        time_first = first and not second
    roles = ("time", "unit") if time_first else ("unit", "time")
    names = [role if name is None else str(name) for role, name in zip(roles, data.index.names, strict=True)]
    keys: Any = dict(zip(roles, names, strict=True))
    note = f"The units are the index's {'second' if time_first else 'first'} level, and the periods its other."
    return data.rename_axis(names), options | keys, [] if given else [note]


def _is_time(level: pd.Index) -> bool:
    is_typed = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
    return is_typed or bool(re.fullmatch(_TIME_NAME, folded(str(level.name))))
