"""What a user brings to an experiment: functions and fixed regressors, checked on the way in and on the way out."""

import inspect
import pickle
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, examples, match
from panelpipe.simulation.fingerprint import Fingerprints, Opaque, Versioned
from panelpipe.simulation.statistics import Test


@dataclass(frozen=True)
class Own:
    """The user's parts of one design. Each is named by its fingerprint, under which the experiment holds it."""

    errors: str | None = None
    regressors: Mapping[str, str] = field(default_factory=dict)
    generator: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """The generator's."""
    statistics: tuple[tuple[Test, str], ...] = ()

    def record(self) -> dict[str, Any]:
        """Empty for a design that has none."""
        statistics = [(test.method, test.hypothesis.tested, name) for test, name in self.statistics]
        return {key: value for key, value in (vars(self) | {"statistics": statistics}).items() if value}


@dataclass(eq=False)
class OwnFunction:
    function: Callable[..., Any]
    title: str
    """Starts a message."""
    modules: tuple[str, ...]
    """The user's own that it needs. A worker may lack them, or have an older copy, so they travel with it."""
    pickled: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, function: Any, role: str, fingerprints: Fingerprints) -> tuple[str, Self]:
        """With its fingerprint."""
        if not callable(function):
            raise InputError(f"The {role} is a function, not {function!r}. Give it from Python: TOML names no code.")
        title = f"The {role} {name_of(function)}"
        try:
            name = fingerprints.of(function)
        except (Opaque, RecursionError) as reason:
            raise InputError(
                f"{title} could change without notice, since {reason}. Give it a version, as in "
                'pp.Versioned(function, "name-1"), and change that whenever its results would change.'
            ) from None
        return name, cls(function, title, tuple(sorted(fingerprints.modules)))

    @cached_property
    def signature(self) -> inspect.Signature:
        try:
            return inspect.signature(self.function.function if isinstance(self.function, Versioned) else self.function)
        except ValueError:  # compiled code need not have one
            return inspect.Signature()

    def takes(self, keyword: str) -> bool:
        return keyword in self.signature.parameters

    def call(self, number: int, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self.function(*arguments, **keywords)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            frames = [frame for frame in frames if not Path(frame.filename).is_relative_to(Path(__file__).parent)]
            where = f", at line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""
            raise InputError(
                f"{self.title} raised {type(error).__name__} in replication {number}{where}: {error}"
            ) from error

    def values(self, returned: Any, shape: tuple[int, int], what: str) -> Array:
        """A (period, unit) array that it returned. With one period, a vector will do."""
        values = _numbers(returned)
        if values is None or values.shape not in (shape, shape[shape[0] == 1 :]):
            got = f"a {type(returned).__name__}" if values is None else f"the shape {values.shape}"
            raise InputError(
                f"{self.title} must return {what} as numbers of shape {shape}, periods by units, not {got}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{self.title} returned NaN or infinity in {what}. Every value must be finite.")
        return values.reshape(shape)

    def result(self, returned: Any) -> Array:
        """The statistic and the p-value that it returned."""
        pair = isinstance(returned, tuple | list | np.ndarray) and _numbers(returned) is not None
        if not pair or np.size(returned) != 2:
            raise InputError(
                f"{self.title} must return two numbers, the statistic and its p-value, not {returned!r:.60}."
            )
        values = np.ravel(returned).astype(float)
        if values[1] < 0 or values[1] > 1:
            raise InputError(f"{self.title} returned the p-value {values[1]:g}. Return the statistic first, then that.")
        return values

    def pack(self) -> bytes:
        """Pickle it once, as it is now."""
        if self.pickled:
            return self.pickled
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[name] for name in self.modules if name not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            self.pickled = cloudpickle.dumps(self.function)
            return self.pickled
        except Exception as error:
            raise InputError(
                f"{self.title} cannot be sent to the workers: {error}. Make that object inside the function, or run "
                "without a cluster."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.pack(), self.title)


def _received(pickled: bytes, title: str) -> OwnFunction:
    return OwnFunction(pickle.loads(pickled), title, (), pickled)


@dataclass(frozen=True, eq=False)
class OwnRegressor:
    values: Array
    """(period, unit), with one row if it does not change."""
    ids: Array | None
    """Of its units. Without them it follows the rows of the weights."""

    @classmethod
    def of(cls, given: Any, name: str, n_periods: int) -> Self:
        if hasattr(given, "dims"):  # an xarray.DataArray
            if "unit" not in given.dims or given.ndim > 2:
                raise InputError(f"The regressor {name} needs the dimension 'unit', and at most one other, for time.")
            given = given.transpose(..., "unit").to_pandas()
        labels = given.axes[-1] if isinstance(given, pd.Series | pd.DataFrame) else None
        values = _numbers(given)
        if values is None or values.ndim not in (1, 2) or not np.isfinite(values).all():
            raise InputError(f"The regressor {name} must be finite numbers, by unit or by period and unit.")
        if values.ndim == 2 and len(values) != n_periods:
            raise InputError(
                f"The regressor {name} has {len(values):,} rows, but periods is {n_periods:,}. It needs a row for each "
                "period and a column for each unit."
            )
        return cls(np.atleast_2d(values), None if labels is None else as_ids(labels))

    def placed(self, name: str, ids: Array, rows: Array, n_periods: int) -> Array:
        """For the units with these ids, which had these rows of the weights. The warm-up repeats the first period."""
        if self.ids is not None:
            if len(set(self.ids.tolist())) < len(self.ids):
                raise InputError(f"The regressor {name} has a unit twice. Give a table a column for each unit.")
            rows = match(as_ids(ids), self.ids).positions
            if (rows < 0).any():
                raise InputError(
                    f"The regressor {name} lacks units of the weights ({examples(as_ids(ids)[rows < 0])}). Label it "
                    "with their ids, or give a NumPy array in the order of the weights' rows."
                )
        elif self.values.shape[1] != len(ids):
            raise InputError(f"The regressor {name} has {self.values.shape[1]:,} units, and the weights {len(ids):,}.")
        return np.pad(self.values[:, rows], ((n_periods - len(self.values), 0), (0, 0)), mode="edge")


def is_array(value: Any) -> bool:
    return hasattr(value, "shape") and not isinstance(value, np.generic)


def name_of(function: Any) -> str:
    if isinstance(function, Versioned):
        return function.version
    if isinstance(function, partial):
        given: Iterable[tuple[str, Any]] = (*(("", value) for value in function.args), *function.keywords.items())
        plain = [f"{key}={value}".lstrip("=") for key, value in given if isinstance(value, str | int | float)]
        return f"{name_of(function.func)}({', '.join(plain)})"
    return str(getattr(function, "__name__", type(function).__name__))


def _numbers(given: Any) -> Array | None:
    try:
        values = np.asarray(given)
    except ValueError:
        return None
    return values.astype(float) if values.dtype.kind in "biuf" else None
