"""Gridded values that are too large for memory, read block by block from a lazy Dataset or a store."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelpipe.io.join.shuffle import Rows, shuffle
from panelpipe.io.join.source import ArrayCells, Cells, inverse
from panelpipe.io.store.writer import Receipt, Target
from panelpipe.panel.arrays import Array
from panelpipe.runtime.execution import compute


@dataclass(frozen=True, eq=False)
class BlockCells(Cells):
    blocks: list[tuple[slice, slice, Any]]
    """The periods and units of each block, and a delayed mapping from variables to its values."""
    period_of: Array
    """For each position along the blocks' time axis, the source's period."""
    unit_of: Array
    in_memory = False

    def write(self, target: Target, units: Array, periods: Array) -> list[Receipt]:
        from dask import delayed

        down = inverse(periods, len(self.period_of))[self.period_of]
        across = inverse(units, len(self.unit_of))[self.unit_of]
        return shuffle(target, [delayed(_BlockReader)(*block) for block in self.blocks], [down, across])

    def count_missing(self) -> dict[str, int]:
        from dask import delayed

        counts = compute(*(delayed(_count_missing)(*block) for block in self.blocks), label="Finding missing cells")
        return {name: sum(count[name] for count in counts) for name in counts[0]}


def _count_missing(periods: slice, units: slice, values: Mapping[str, Array]) -> dict[str, int]:
    shape = (periods.stop - periods.start, units.stop - units.start)
    return ArrayCells({name: np.broadcast_to(block, shape) for name, block in values.items()}).count_missing()


class _BlockReader:
    def __init__(self, periods: slice, units: slice, values: Mapping[str, Array]) -> None:
        self.periods, self.units, self.values = periods, units, values

    def __sizeof__(self) -> int:
        """Tells Dask not to move it, and to finish with it before reading further blocks."""
        return sum(values.nbytes for values in self.values.values())

    def __call__(self, down: Array, across: Array) -> Iterator[Rows]:
        periods, units = down[self.periods, None], across[None, self.units]
        shape = (periods.size, units.size)
        yield periods, units, {name: np.broadcast_to(values, shape) for name, values in self.values.items()}
