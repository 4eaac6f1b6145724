"""Moves values that arrive in any order into a store's tiles, through files and so in bounded memory.

Each source task sorts its cells by tile and spills them to a file. Each tile's task then reads its share of every file.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.store.writer import Receipt, Target
from panelpipe.panel.arrays import Array
from panelpipe.runtime import storage
from panelpipe.runtime.execution import compute
from panelpipe.runtime.storage import WORK

Rows: TypeAlias = tuple[Array, Array, Mapping[str, Array]]
"""The place in the store of each cell's period and unit, or -1 to leave it out, and the cells' values."""

VARIABLES_AT_ONCE = 12
MOST_THREADS = 4


class Spill(NamedTuple):
    key: str
    starts: Array
    """Tile k has the file's cells from starts[k] to starts[k + 1]."""


class Repeated(InputError):
    """Two cells for one place. Its arguments are the period's and the unit's place in the store."""


def shuffle(target: Target, readers: Sequence[Any], shared: Sequence[Array]) -> list[Receipt]:
    """Write every tile. A reader, which may be delayed, is called with `shared` and yields `Rows`.

    `shared` may be as long as the units, so it reaches the workers through a file.
    """
    from dask import delayed

    with storage.reporting("write", target.root):
        for number, values in enumerate(shared):
            storage.write(target.root, f"{WORK}/shared-{number}", [np.ascontiguousarray(values).data])
    loaded = delayed(_load_shared)(target, tuple(values.dtype.name for values in shared))
    tasks = [delayed(_scatter)(target, number, reader, loaded) for number, reader in enumerate(readers)]
    spills = [spill for made in compute_bounded(*tasks, label="Reading") for spill in made]
    keys, starts = [spill.key for spill in spills], np.array([spill.starts for spill in spills])
    gatherers = (partial(_gather, target, tile, keys, starts[:, k : k + 2]) for k, tile in enumerate(target.tiles()))
    return list(compute_bounded(*map(task, gatherers), label="Writing"))


def compute_bounded(*tasks: Any, label: str) -> tuple[Any, ...]:
    """Each task holds a few hundred megabytes, so on threads only a few run at once, unless Dask is told otherwise."""
    import dask
    from dask.system import CPU_COUNT

    with dask.config.set(num_workers=dask.config.get("num_workers", None) or min(CPU_COUNT, MOST_THREADS)):
        return compute(*tasks, label=label)


def task(call: Callable[[], Any]) -> Any:
    """A delayed call whose arguments Dask neither searches nor hashes."""
    from dask import delayed

    return delayed(_Opaque(call), pure=False, traverse=False)()


class _Opaque:
    def __init__(self, call: Callable[[], Any]) -> None:
        self._call = call
        self.__name__ = getattr(call, "func", call).__name__.strip("_")

    def __call__(self) -> Any:
        return self._call()


def _load_shared(target: Target, dtypes: Sequence[str]) -> list[Array]:
    return [np.frombuffer(_read(target, f"{WORK}/shared-{number}"), dtype) for number, dtype in enumerate(dtypes)]


def _scatter(target: Target, number: int, reader: Callable[..., Iterable[Rows]], shared: list[Array]) -> list[Spill]:
    spills = []
    (height, width), n_across = target.tile, -(-target.shape[1] // target.tile[1])
    n_tiles = n_across * -(-target.shape[0] // height)
    for batch, (periods, units, values) in enumerate(reader(*shared)):
        (down, row), (across, column) = np.divmod(periods, height), np.divmod(units, width)
        tiles = np.where((periods < 0) | (units < 0), n_tiles, down * n_across + across).ravel()
        tiles = tiles.astype(np.min_scalar_type(n_tiles))
        starts = np.concatenate([[0], np.cumsum(np.bincount(tiles, minlength=n_tiles + 1))[:-1]])
        columns = [(row * width + column).astype(np.int32).ravel()]
        columns += [np.asarray(values[name], dtype).ravel() for name, dtype in target.dtypes.items()]
        spills.append(Spill(f"{WORK}/spill-{number}-{batch}", starts))
        with storage.reporting("write", target.root):
            target.check_visible()
            storage.write(target.root, spills[-1].key, _by_tile(columns, np.argsort(tiles, kind="stable"), starts))
    return spills


def _by_tile(columns: list[Array], order: Array, starts: Array) -> Iterator[Any]:
    for tile in np.flatnonzero(np.diff(starts)):
        for column in columns:
            yield column.take(order[starts[tile] : starts[tile + 1]]).data


def _gather(target: Target, tile: tuple[slice, slice], keys: list[str], bounds: Array) -> Receipt:
    names, (height, width) = list(target.dtypes), target.tile
    dtypes = [np.dtype(name) for name in ("int32", *target.dtypes.values())]
    offsets = np.cumsum([0, *(dtype.itemsize for dtype in dtypes)])
    shares = [
        (key, start, stop - start) for key, (start, stop) in zip(keys, bounds.tolist(), strict=True) if stop > start
    ]

    def columns(first: int, last: int) -> Iterator[list[Array]]:
        for key, start, count in shares:
            at = [int(start * offsets[-1] + count * offset) for offset in offsets[first : last + 1]]
            content = _read(target, key, at[0], at[-1])
            yield [np.frombuffer(content, dtypes[first + k], count, at[k] - at[0]) for k in range(last - first)]

    places = [found[0].astype(np.intp) for found in columns(0, 1)]
    counts = np.bincount(np.concatenate([np.empty(0, np.intp), *places]), minlength=height * width)
    if counts.max() > 1:
        row, column = divmod(int(counts.argmax()), width)
        raise Repeated(tile[0].start + row, tile[1].start + column)
    shape = tuple(span.stop - span.start for span in tile)
    if counts.sum() != np.prod(shape):
        raise InputError("The data changed while it was being read. Try again when nothing is writing to it.")
    receipt = target.write(*tile, {})
    for first in range(0, len(names), VARIABLES_AT_ONCE):
        tiles = {name: np.empty((height, width), target.dtypes[name]) for name in names[first:][:VARIABLES_AT_ONCE]}
        for where, found in zip(places, columns(first + 1, first + 1 + len(tiles)), strict=True):
            for whole, values in zip(tiles.values(), found, strict=True):
                whole.ravel()[where] = values
        part = target.write(*tile, {name: values[: shape[0], : shape[1]] for name, values in tiles.items()})
        receipt.checksums.update(part.checksums)
        receipt.n_missing.update(part.n_missing)
    return receipt


def _read(target: Target, key: str, start: int = 0, stop: int | None = None) -> bytes:
    with storage.reporting("read", target.root):
        content = storage.read(f"{target.root}/{key}", start, stop)
    if content is None:
        raise storage.unseen(target.root)
    if stop is not None and len(content) != stop - start:
        raise InputError(f"The working file {key} of {target.root} was cut short. Check the free space and try again.")
    return content
