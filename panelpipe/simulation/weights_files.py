"""Reads the user's own weights for a process, with the options that the tests have for that."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from panelpipe.errors import InputError, suggest
from panelpipe.interface.options import flag
from panelpipe.io.options import check_options, located
from panelpipe.io.weights.maps import is_map
from panelpipe.io.weights.options import BUILDERS, READING
from panelpipe.io.weights.weights import Weights, resolve
from panelpipe.simulation.layouts import KEYS, LAYOUTS
from panelpipe.simulation.streams import digest


class WeightsFiles:
    def __init__(self, folder: Path) -> None:
        """Paths are relative to `folder`."""
        self.weights: dict[str, Weights] = {}
        self._folder = folder
        self._names: dict[Any, str] = {}

    def naming(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The keys of a process, with a digest of its content for every weights file or object and its options."""
        options = check_options({key: keys[key] for key in READING if key in keys})
        sources = own_sources(keys)
        if not sources and (idle := [key for key, value in options.items() if value and key != "storage_options"]):
            raise InputError(
                f"{flag(idle[0])} is for weights of your own. Give a file as the weights, or leave it out."
            )
        names = {key: self._name(source, key, options) for key, source in sources.items()}
        return {key: value for key, value in keys.items() if key not in READING} | names

    def _name(self, source: Any, key: str, options: Any) -> str:
        handle = source if isinstance(source, str) else id(source), key == "weights", repr(options)
        if handle not in self._names:
            weights = self._read(source, key, options)
            matrix, content = weights.matrix, hashlib.sha256()
            for part in (matrix.indptr, matrix.indices, matrix.data):
                content.update(np.asarray(part, "<f8").tobytes())
            self._names[handle] = digest(content.hexdigest(), None if weights.ids is None else weights.ids.tolist())
            self.weights[self._names[handle]] = weights
        return self._names[handle]

    def _read(self, source: Any, key: str, options: Any) -> Weights:
        if isinstance(source, str) and "://" not in source and not os.path.exists(source := str(self._folder / source)):
            hint = suggest(os.path.basename(source), LAYOUTS) or f" The layouts are {', '.join(LAYOUTS)}."
            raise InputError(f"The weights {source!r} are neither a file nor a layout.{hint}")
        source = located(source, options)
        if key != "weights" and not is_map(source):
            options = {name: own for name, own in options.items() if name not in (*BUILDERS, "coordinates", "lonlat")}
        return resolve(source, options, options)


def own_sources(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The weights among the keys of a process that are not layouts."""
    sources = {key: keys[key] for key in KEYS.values() if keys.get(key) is not None}
    return {key: source for key, source in sources.items() if not (isinstance(source, str) and source in LAYOUTS)}
