"""Tells whether a user's function is still the one that made some saved results."""

import copyreg
import dis
import hashlib
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.simulation.streams import digest

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_UNSEEN_BUILTINS = {"open", "eval", "exec", "globals", "input", "__import__"}
_UNSEEN = re.compile(
    r"open(_\w+)?|read_\w+|load(txt|mat|_npz|_dataset)?|genfromtxt|fromfile|memmap|environ|getenv|import_module"
)
"""Names by which code usually reaches what lies outside it."""
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(dict|weakref|module|doc|firstlineno|slotnames|annotat\w+|dataclass_\w+|orig_bases|parameters)__"
)
"""What Python keeps in a class, and may add to it later, without changing what it does."""
_CALLING_FLAGS = 0x2C  # *args, **kwargs and yield


@dataclass(frozen=True)
class Versioned:
    """A function for an experiment, known by a version that you give it and not by its code.

    `montecarlo` asks for this when it cannot see all that a function depends on, as when the function reads a file.
    Saved replications are reused as long as the version is the same, so change it whenever the results would change.

    Parameters
    ----------
    function : callable
        A generator, a law of errors, a statistic, or a function that one of those calls.
    version : str
        Any text that tells it from other functions and from its own earlier forms.

    Examples
    --------
    >>> import panelpipe as pp
    >>> law = pp.Versioned(lambda rng, shape: rng.laplace(size=shape), "laplace-1")
    >>> law.version
    'laplace-1'
    """

    function: Callable[..., Any]
    version: str

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.version, str) or not self.version:
            raise InputError('Versioned takes a function and some text, as in Versioned(my_test, "my-test-1").')

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


class Opaque(Exception):
    """Says, as the end of a sentence, why a function's results could change unnoticed."""


class Fingerprints:
    """Digests of values and of all that they refer to. Installed libraries count by name and version."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        """The user's own modules that were met."""
        self._done: dict[int, tuple[Any, str]] = {}
        self._open: list[int] = []
        self._versioned: dict[str, Any] = {}

    def of(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if not self._open:  # within a circle of references, a digest depends on where the walk began
            self._done.clear()
        if id(value) in self._open:
            return f"back {len(self._open) - self._open.index(id(value))}"
        if id(value) not in self._done:
            self._open.append(id(value))
            try:
                parts = [self.of(part) for part in self._parts(value)]
            finally:
                self._open.pop()
            self._done[id(value)] = value, digest(parts)  # held, so that no other value gets its id
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, Versioned):
            if self._versioned.setdefault(value.version, value.function) != value.function:
                raise InputError(f"Two functions have the version {value.version!r}. Give each its own.")
            self._is_library(getattr(value.function, "__module__", None))
            return ["versioned", value.version]
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if kind in (dict, MappingProxyType):
            return ["dict", *(part for item in value.items() for part in item)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.of, value))]
        return self._data(value) or self._code(value) or self._state(value)

    def _data(self, value: Any) -> list[Any] | None:
        """Arrays and tables, without the caches that using them fills."""
        if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            content = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).hexdigest()
            return ["array", str(value.dtype), value.shape, content]
        if sparse.issparse(value):
            rows = sparse.csr_array(value).sorted_indices()
            return [type(value), value.shape, rows.data, rows.indices, rows.indptr]
        if isinstance(value, pd.DataFrame):
            return ["frame", value.columns, value.index, *(column for _, column in value.items())]
        if isinstance(value, pd.Series | pd.Index):
            labels = (value.name, value.index) if isinstance(value, pd.Series) else tuple(value.names)
            return ["series", repr(value.dtype), value.to_numpy(), labels]
        if type(value).__module__.startswith("xarray.") and hasattr(value, "to_dict"):
            return ["xarray", value.to_dict(data="array")]
        if value is np.random.mtrand._rand:  # SciPy's distributions hold it, even when they are given another
            return ["global random state"]
        return None

    def _code(self, value: Any) -> list[Any] | None:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, CodeType):
            counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
            steps = value.co_code, value.co_exceptiontable, value.co_flags & _CALLING_FLAGS
            return [sys.implementation.cache_tag, steps, value.co_consts, counts, names]
        if isinstance(value, MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, ModuleType):
            return self._named(value.__self__.__name__, value.__name__)
        if isinstance(value, ModuleType):
            return self._named(value.__name__, "")
        if isinstance(value, type):
            if self._is_library(value.__module__) and _is_importable(value):
                return self._named(value.__module__, value.__qualname__)
            members = {name: member for name, member in vars(value).items() if not _BOOKKEEPING.fullmatch(name)}
            return ["class", value.__qualname__, value.__bases__, members]
        if isinstance(value, GetSetDescriptorType | MemberDescriptorType):
            return ["slot", value.__qualname__]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, cached_property):
            return ["property", value.func]
        if isinstance(value, np.vectorize):
            return ["vectorize", value.pyfunc, value.otypes, value.excluded, value.signature]
        if type(value).__module__.partition(".")[0] in ("builtins", "functools", "numba") and hasattr(
            value, "__wrapped__"
        ):  # static and class methods, caches and compiled functions
            return [type(value), value.__wrapped__]
        return None

    def _state(self, value: Any) -> list[Any]:
        """Any other object is what pickle would keep of it."""
        reduce: Any = copyreg.dispatch_table.get(type(value))
        try:
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            raise Opaque(f"it uses a {type(value).__name__}, whose content cannot be read") from None
        if not isinstance(reduced, str):
            return [list(part) if isinstance(part, Iterator) else part for part in reduced]
        if reduced.endswith("(vectorized)"):
            raise Opaque(f"it uses {reduced}, whose code cannot be read")
        return [*self._named(getattr(value, "__module__", type(value).__module__), reduced), type(value)]

    def _function(self, function: FunctionType) -> list[Any]:
        home = function.__globals__.get("__name__")
        in_library = self._is_library(home)
        if in_library and function.__module__ == home and _is_importable(function):
            return [*self._named(str(home), function.__qualname__), function.__code__]
        used = dict(zip(function.__code__.co_freevars, map(_content, function.__closure__ or ()), strict=True))
        own = function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
        if in_library:  # such as a decorator's wrapper, which holds the user's function
            return [*self._named(str(home), ""), own, used]
        codes = list(_nested(function.__code__))
        names = {name for code in codes for name in code.co_names}
        for name in sorted(names):
            if (name in _UNSEEN_BUILTINS and name not in function.__globals__) or _UNSEEN.fullmatch(name):
                raise Opaque(f"{function.__name__} uses `{name}`, which may read what is not in the code")
        for code in codes:
            used |= _outside(code, function.__globals__)
        for name in sorted({name for code in codes for name in _passed_on(code)} & used.keys()):
            if isinstance(used[name], ModuleType):  # whoever gets it may use any of its members
                self._named(used[name].__name__, "")
        return [own, {name: self._as_used(value, names, ()) for name, value in used.items()}]

    def _as_used(self, value: Any, names: set[str], within: tuple[ModuleType, ...]) -> Any:
        """Of the user's own module, only the members that some code names."""
        if not isinstance(value, ModuleType) or self._is_library(value.__name__):
            return value
        if value in within:
            return value.__name__
        members = sorted(names & vars(value).keys())
        if not members or names & {"getattr", "vars", "__dict__"}:
            raise Opaque(f"it does not name what it takes from the module {value.__name__}")
        return {name: self._as_used(vars(value)[name], names, (*within, value)) for name in members}

    def _named(self, module: str, name: str) -> list[Any]:
        if not self._is_library(module):
            raise Opaque(f"it uses {name or 'all'} of the module {module}, which cannot be followed")
        return [module, name, str(getattr(sys.modules.get(module.partition(".")[0]), "__version__", ""))]

    def _is_library(self, name: str | None) -> bool:
        if name is None or name == "__main__" or name not in sys.modules:
            return False
        if file := getattr(sys.modules[name], "__file__", None):
            installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
            library = bool(installed) or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
        else:
            top = name.partition(".")[0]
            library = top in sys.stdlib_module_names or (top != name and self._is_library(top))
        if library or name.partition(".")[0] == "panelpipe":
            return True
        self.modules.add(name)
        return False


def _is_importable(value: Any) -> bool:
    """Whether its name leads to it. The types of the interpreter have no such name, but cannot change."""
    reached: Any = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        reached = getattr(reached, name, None)
    return reached is value or value.__module__ == "builtins"


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _passed_on(code: CodeType) -> Iterator[str]:
    """The outside names that some code uses whole, and not only for an attribute."""
    for step, following in pairwise(_steps(code)):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and following.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
            yield step.argval


def _outside(code: CodeType, scope: dict[str, Any]) -> dict[str, Any]:
    """The globals that some code reads, and the modules that it imports."""
    used, steps = {}, _steps(code)
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
            used[step.argval] = scope[step.argval]
        elif step.opname == "IMPORT_NAME":
            level, members = steps[place - 2].argval, steps[place - 1].argval
            try:
                used[f"import {level} {step.argval} {members}"] = __import__(step.argval, scope, None, members, level)
            except ImportError:
                raise Opaque(f"it imports {step.argval}, which is not installed here") from None
    return used
