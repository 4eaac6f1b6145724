"""Moves values that arrive in any order into a store's tiles, through files and so in bounded memory.

Each source task sorts its cells by tile and spills them to a file. Each tile's task then reads its share of every file.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.join.cells import READING, Piece, Placement, RepeatedCell, all_missing
from panelpipe.io.store.writer import Receipt, Target
from panelpipe.panel.arrays import Array
from panelpipe.runtime import files, storage
from panelpipe.runtime.graph import Lazy
from panelpipe.runtime.storage import WORK

VARIABLES_AT_ONCE = 12


def shuffle(target: Target, pieces: Sequence[Lazy], places: Placement, n_filled: int) -> list[Receipt]:
    """Write every tile. The pieces fill `n_filled` cells, and the others are marked as missing.

    `places` is as long as the units, so it reaches the workers through files.
    """
    with files.reporting("write", target.root):
        for number, values in enumerate(places):
            storage.write(target.root, f"{WORK}/places-{number}", [np.ascontiguousarray(values).data])
    shared = READING.task(_read_places, target, [values.dtype.name for values in places])
    tasks = [READING.task(_scatter, target, number, piece, shared) for number, piece in enumerate(pieces)]
    spills = {key: starts for made in READING.compute(*tasks, label="Reading") for key, starts in made.items()}
    keys, starts = tuple(spills), np.array(list(spills.values()))
    tasks = [READING.task(_gather, target, tile, keys, starts[:, k : k + 2]) for k, tile in enumerate(target.tiles())]
    receipts = list(READING.compute(*tasks, label="Writing"))
    if starts[:, -1].sum() != n_filled:
        raise InputError("The data changed while it was being read. Try again when nothing is writing to it.")
    return receipts


def _read_places(target: Target, dtypes: Sequence[str]) -> Placement:
    return Placement(*(np.frombuffer(_read(target, f"{WORK}/places-{k}"), dtype) for k, dtype in enumerate(dtypes)))


def _scatter(target: Target, number: int, piece: Piece, places: Placement) -> dict[str, Array]:
    """For each file that is written, the cell at which each tile starts in it."""
    spills = {}
    (height, width), n_across = target.tile, -(-target.shape[1] // target.tile[1])
    n_tiles = n_across * -(-target.shape[0] // height)
    for batch, (periods, units, values) in enumerate(piece.place(target.dtypes, places)):
        (down, row), (across, column) = np.divmod(periods, height), np.divmod(units, width)
        tiles = np.where((periods < 0) | (units < 0), n_tiles, down * n_across + across).ravel()
        tiles = tiles.astype(np.min_scalar_type(n_tiles))
        starts = np.concatenate([[0], np.cumsum(np.bincount(tiles, minlength=n_tiles + 1))[:-1]])
        columns = [(row * width + column).astype(np.int32).ravel()]
        columns += [np.asarray(values[name], dtype).ravel() for name, dtype in target.dtypes.items()]
        spills[key := f"{WORK}/spill-{number}-{batch}"] = starts
        with files.reporting("write", target.root):
            target.check_visible()
            storage.write(target.root, key, _by_tile(columns, np.argsort(tiles, kind="stable"), starts))
    return spills


def _by_tile(columns: list[Array], order: Array, starts: Array) -> Iterator[memoryview]:
    for tile in np.flatnonzero(np.diff(starts)):
        for column in columns:
            yield column.take(order[starts[tile] : starts[tile + 1]]).data


def _gather(target: Target, tile: tuple[slice, slice], keys: Sequence[str], bounds: Array) -> Receipt:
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

    places = [where.astype(np.intp) for (where,) in columns(0, 1)]
    counts = np.bincount(np.concatenate([np.empty(0, np.intp), *places]), minlength=height * width)
    if counts.max() > 1:
        row, column = divmod(int(counts.argmax()), width)
        raise RepeatedCell(tile[0].start + row, tile[1].start + column)
    shape = tuple(span.stop - span.start for span in tile)
    receipt = target.write(*tile, {})
    for first in range(0, len(names), VARIABLES_AT_ONCE):
        tiles = {name: all_missing(target.tile, target.dtypes[name]) for name in names[first:][:VARIABLES_AT_ONCE]}
        for where, share in zip(places, columns(first + 1, first + 1 + len(tiles)), strict=True):
            for whole, values in zip(tiles.values(), share, strict=True):
                whole.ravel()[where] = values
        part = target.write(*tile, {name: values[: shape[0], : shape[1]] for name, values in tiles.items()})
        receipt.checksums.update(part.checksums)
        receipt.n_missing.update(part.n_missing)
    return receipt


def _read(target: Target, key: str, start: int = 0, stop: int | None = None) -> bytes:
    with files.reporting("read", target.root):
        content = storage.read(f"{target.root}/{key}", start, stop)
    if content is None:
        raise storage.unseen(target.root)
    if stop is not None and len(content) != stop - start:
        raise InputError(f"The working file {key} of {target.root} was cut short. Check the free space and try again.")
    return content
