"""A pipeline's stores: one for each set of weights, since the weights decide which units are kept and their order."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from panelpipe import __version__
from panelpipe.errors import Damaged, InputError, redact
from panelpipe.io.join.from_dataset import is_dataset
from panelpipe.io.join.from_store import store_names
from panelpipe.io.options import InputOptions, check_options
from panelpipe.io.store.manifest import is_store
from panelpipe.io.store.reader import Store
from panelpipe.io.store.verify import verify
from panelpipe.io.tables.reader import open_table
from panelpipe.io.tables.table import find_column
from panelpipe.io.update import update_store
from panelpipe.io.weights.options import builds_weights
from panelpipe.pipeline.hashes import input_files
from panelpipe.pipeline.settings import OTHER_WEIGHTS, PRIVATE, Pipeline
from panelpipe.runtime import files, storage
from panelpipe.runtime.hashing import json_hash

Hashes = Mapping[str, Mapping[str, str]]
"""For each source, under its key in the file, the hashes of its files."""


def check_apart(pipeline: Pipeline, url: str) -> None:
    """Refuse a source that would take in what the pipeline writes, or be replaced by it."""
    written = [os.path.join(pipeline.output, name) for name in ("runs", "latest")]
    written += [f"{pipeline.stores}/{name}.zarr" for name in pipeline.weights_in_use]
    read = [url] if is_store(url) else [url, *input_files(url)]
    for folder in map(_resolved, written):
        if any(f"{path}/".startswith(f"{folder}/") or folder.startswith(f"{path}/") for path in map(_resolved, read)):
            raise InputError(f"The source {url} overlaps {folder}, which the pipeline writes. Keep them apart.")


def _resolved(url: str) -> str:
    return redact(url) if files.is_remote(url) else os.path.realpath(url).replace(os.sep, "/")


@dataclass(frozen=True)
class Feed:
    """The data with one set of weights, and the store that holds them."""

    location: str
    data: str
    weights: str | None
    options: InputOptions
    key: str
    """The hash of all that the store's contents depend on."""

    @classmethod
    def of(cls, pipeline: Pipeline, name: str, hashes: Hashes) -> Self:
        data, weights, urls = pipeline.settings.data, pipeline.settings.weights[name], pipeline.sources
        own = {key.rpartition(".")[2]: url for key, url in urls.items() if key.startswith(f"weights.{name}.")}
        given = data.options(InputOptions.__annotations__) | weights.options(InputOptions.__annotations__)
        options = check_options(given | {key: own[key] for key in OTHER_WEIGHTS if key in own})
        from_store = is_store(urls["data.source"])
        if not (from_store or "source" in own or builds_weights(options)):
            raise InputError(
                'The tests need weights. Add a table such as [weights.borders] with source = "borders.gal", or with '
                "the keys that build weights from the data."
            )
        location = f"{pipeline.stores}/{name}.zarr"
        if from_store and not weights.model_fields_set:
            location = urls["data.source"]
        inputs = {key: own_files for key, own_files in hashes.items() if key.startswith(("data.", f"weights.{name}."))}
        key = json_hash([__version__, inputs, data.model_dump(), weights.model_dump()])
        return cls(location, urls["data.source"], own.get("source"), options, key)

    @property
    def in_place(self) -> bool:
        """Whether the source is a store that already has the weights. It is then only read."""
        return self.location == self.data

    @property
    def load_options(self) -> InputOptions:
        return self.options if self.in_place else {}

    def state(self) -> dict[str, str | None]:
        """What a run records of its store. While this stays the same, the store needs no update."""
        try:
            contents = json_hash(Store.open(self.location).manifest)
        except Damaged:
            contents = None
        return {"inputs": self.key, "contents": contents}

    def is_current(self, recorded: Mapping[str, Any]) -> bool:
        return all(recorded.get(key) == value for key, value in self.state().items())

    def check_columns(self, columns: Iterable[str]) -> None:
        """Look for the columns in a table's header or a store's manifest, before any value is read."""
        keys = [str(self.options.get(key)) for key in ("unit", "time", "group") if key in self.options]
        if is_store(self.data):
            store_names(Store.open(self.data), list(columns), self.options)
        elif "wide" not in self.options and not is_dataset(self.data):
            header = open_table(self.data, self.options, expected=keys).columns
            for column in (*keys, *(column for column in columns if column not in ("unit", "time"))):
                find_column(column, header, files.name(self.data))

    def update(self, recorded: Mapping[str, Any]) -> str:
        """Bring the store up to date, and say what that took."""
        if self.in_place:
            return "read in place"
        if self.is_current(recorded) and self._is_sound():
            return "unchanged"
        with files.reporting("write", self.location):
            if not storage.exists(self._claim):
                storage.make_folders(os.path.dirname(self._claim), [""])
                storage.put(self._claim, b"")
                storage.flush(os.path.dirname(self.location), [f"{PRIVATE}/{os.path.basename(self._claim)}"])
        return str(update_store(self.data, self.location, self.weights, self.options))

    def check_ours(self) -> None:
        """An update may replace a store, so it must be one that a pipeline made."""
        with files.reporting("read", self.location):
            if not self.in_place and storage.exists(self.location) and not storage.exists(self._claim):
                raise InputError(
                    f"{self.location} was not made by a pipeline, so it is never replaced. Move it, or choose "
                    "another folder under [store]."
                )

    @property
    def _claim(self) -> str:
        folder, name = os.path.split(self.location)
        return f"{folder}/{PRIVATE}/{name}.claimed"

    def _is_sound(self) -> bool:
        try:
            verify(Store.open(self.location))
        except Damaged:
            return False
        return True
