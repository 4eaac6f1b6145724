"""One result to make: a model, with one set of weights, over one window of periods."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from panelpipe import __version__, api
from panelpipe.diagnosis.diagnose import diagnose_panel
from panelpipe.errors import InputError
from panelpipe.families.registry import FAMILIES
from panelpipe.io.join.from_store import store_names
from panelpipe.io.load import load_panel
from panelpipe.io.store.reader import Store
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Panel
from panelpipe.pipeline.settings import DIAGNOSE, ModelSection, WindowSection
from panelpipe.pipeline.stores import Feed
from panelpipe.runtime.hashing import json_hash

WHOLE = "all"
"""The name of the window of a model that has none."""


@dataclass(frozen=True, eq=False)
class Analysis:
    model: str
    weights: str
    window: str
    settings: ModelSection
    panel: Panel
    exhibits: bool
    key: str
    """The hash of all that the result depends on."""

    @property
    def identity(self) -> dict[str, str]:
        return {"model": self.model, "weights": self.weights, "window": self.window}

    @property
    def stem(self) -> str:
        """The path of its files within a run's folder, without the suffix."""
        name = re.sub(r"[^\w.+-]", "-", self.window.replace(" to ", "_"))
        return f"{self.model}/{self.weights}/{name}"

    def compute(self) -> dict[str, Any]:
        model, formula = self.settings, parse_formula(self.settings.formula)
        if model.family == DIAGNOSE:
            inputs = {"periods": f"{self.panel.periods[0]}:{self.panel.periods[-1]}"} if model.window else {}
            return diagnose_panel(self.panel, formula, **model.own, exhibits=self.exhibits, inputs=inputs).to_dict()
        selection = api.selection_of(dict(model))
        return api.results_on(
            self.panel, model.family, formula, selection, model.own, model.bootstrap, model.seed, exhibits=self.exhibits
        ).to_dict()


def analyses_of(name: str, model: ModelSection, weights: str, feed: Feed, exhibits: bool) -> Iterator[Analysis]:
    """The model's windows, in order of time. Missing cells are dealt with once, over all the periods."""
    store = Store.open(feed.location)
    keeps_gaps = model.family == DIAGNOSE or FAMILIES[model.family].keeps_gaps
    panel = load_panel(feed.location, None, model.columns, feed.load_options, keeps_gaps=keeps_gaps)
    # Where the store lies is no part of a result.
    panel = replace(panel, provenance={key: value for key, value in panel.provenance.items() if key != "store"})
    names = store_names(store, model.columns, feed.load_options)
    stored = {
        key: entry for key, entry in store.manifest["variables"].items() if key in (*names.variables, names.group)
    }
    has_holes = any(entry["n_missing"] for entry in stored.values())
    shared = {
        "version": __version__,
        "model": model.model_dump(exclude={"weights", "window"}),
        "exhibits": exhibits,
        "store": {key: store.manifest[key] for key in ("weights", "unit_ids", "groups", "chunk")},
        "units kept": panel.read_unit_ids().tolist() if has_holes else None,
        "levels": {key: variable.levels for key, variable in panel.variables.items()},
        "about": [feed.load_options, panel.notes, panel.provenance],
    }
    if exhibits and "places" in store.manifest:
        shared["places"] = store.manifest["places"]
    common, rows = json_hash(shared), {label: row for row, label in enumerate(store.periods.labels)}
    arrays = {column: store.array(entry["array"]) for column, entry in stored.items()}
    for periods in _windows(panel.n_periods, model.window):
        part = panel.window(periods)
        first, last = part.periods[0], part.periods[-1]
        cut = slice(rows[first], rows[last] + 1), slice(0, store.n_units)
        checksums = {column: array.cut(*cut).checksums.tobytes().hex() for column, array in arrays.items()}
        label = WHOLE if model.window is None else first if first == last else f"{first} to {last}"
        key = json_hash([common, part.periods, part.time_gap, checksums])
        yield Analysis(name, weights, label, model, part, exhibits, key)


def _windows(n_periods: int, rolling: WindowSection | None) -> list[slice]:
    """Windows count from the first period, so that new periods leave the old windows as they were."""
    if rolling is None:
        return [slice(0, n_periods)]
    if rolling.length > n_periods:
        raise InputError(f"The window has {rolling.length} periods and the data only {n_periods}. Shorten the window.")
    return [slice(start, start + rolling.length) for start in range(0, n_periods - rolling.length + 1, rolling.step)]
