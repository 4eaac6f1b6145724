"""How the blocks of a pass get their halos: the part of its graph that links them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from panelpipe.engine.passes import tasks
from panelpipe.engine.passes.halos import Halo, listed_exports, survey
from panelpipe.engine.passes.program import OVER_LINKS, Program
from panelpipe.engine.passes.series import ByUnit, Series
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix, Panel
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Graph, Lazy

EXCHANGED_VALUES = 2**25
"""Values of thick halos that are in transit at once, over all tasks: 256 MB."""
SHARED_VALUES = 2**24
"""Values of whole periods that each worker may hold in place of thick halos: 128 MB."""
FEW_READERS = 2
BUNDLED_VALUES = 2**18
"""Values of halos that one task may export for several blocks."""

Cut: TypeAlias = tuple[Lazy, Lazy]
"""A tile, and its blocks of the fields."""


class Route(NamedTuple):
    program: Program
    time_blocks: list[slice]
    in_turn: bool
    """Whether each time block waits for the one before."""
    shared: bool


@dataclass(frozen=True)
class Exchange:
    panel: Panel
    graph: Graph
    unit_blocks: Sequence[slice]
    block_size: int

    def route(self, series: Sequence[Series], first_period: int) -> Route:
        """On a graph with no locality, halos outweigh the panel. They are then exchanged a few periods at a time."""
        program, (most, _), shared = Program(series, self.panel.weights.get("lag")), self.panel.tile, 0
        lags = [step for step in program.steps if step.kind in OVER_LINKS]
        if len(self.unit_blocks) > 1 and not any(step.kind is ByUnit for step in program.steps):
            per_period = sum(halo.size for step in lags for halo in self.halos(program.matrices[step.detail]))
            if per_period > len(lags) * self.panel.n_units / 2:
                shared = SHARED_VALUES // (len({step.inputs for step in lags}) * self.panel.n_units)
                most = min(most, shared or max(EXCHANGED_VALUES // per_period, 1))
        every = (some for some in blocks(self.panel.n_periods, most) if some.stop > first_period)
        time_blocks = [slice(max(some.start, first_period), some.stop) for some in every]
        return Route(program, time_blocks, most < self.panel.tile[0], bool(shared))

    def over_rows(self, matrices: Sequence[Matrix], function: Callable[[list[Any]], Any], label: str) -> Any:
        """The total of a function of each block's rows of some matrices. The same reading finds their halos."""
        total, *found = self._surveyed(matrices, function, label)
        for matrix, own in zip(matrices, found, strict=True):
            matrix.derived(("halos", self.block_size), own.copy)
        return total

    def parcels(self, route: Route, cut: Callable[[list[int]], list[Cut]], after: list[Lazy]) -> list[list[Lazy]]:
        """Each block's parcels, from one exchange for each depth of lags. All wait for the empty parcels `after`."""
        program, received = route.program, [after] * len(self.unit_blocks)
        for depth in range(1, program.depth + 1) if len(self.unit_blocks) > 1 else ():
            lags = [n for n, step in enumerate(program.steps) if step.kind in OVER_LINKS and step.depth == depth]
            cuts = cut([program.steps[number].inputs[0] for number in lags])
            tiles = [(*tile, halo) for tile, halo in zip(cuts, received, strict=True)]
            parcels = self._share(program, lags, tiles) if route.shared else self._by_owner(route, lags, tiles)
            received = [earlier + new for earlier, new in zip(received, parcels, strict=True)]
        return received

    def readers(self, matrices: Mapping[int, Matrix]) -> list[tasks.Readers]:
        readers: dict[int, Sequence[Any]] = {
            key: self.exports(matrix) or [matrix.transposed_rows.cut(units) for units in self.unit_blocks]
            for key, matrix in matrices.items()
        }
        return [{key: readers[key][block] for key in readers} for block in range(len(self.unit_blocks))]

    def _surveyed(self, matrices: Sequence[Matrix], function: Callable[[list[Any]], Any], label: str) -> Any:
        cuts = (([matrix.rows.cut(units) for matrix in matrices], units) for units in self.unit_blocks)
        parts = [self.graph.task(survey, function, *cut, self.block_size) for cut in cuts]
        return self.graph.compute(self.graph.total(parts, absorb=True), label=label)[0]

    def _by_owner(self, route: Route, lags: list[int], tiles: list[tuple[Lazy, ...]]) -> list[list[Lazy]]:
        """For each block, the parcels with its halos for some lags, in ascending order of their owners."""
        matrices = {key: route.program.matrices[key] for key in (route.program.steps[n].detail for n in lags)}
        calls = zip(tiles, self.readers(matrices), strict=True)
        exported = [self.graph.task(tasks.export_halos, *tile, lags, own, self.block_size) for tile, own in calls]
        by_block = zip(*map(self.halos, matrices.values()), strict=True)
        owners = [sum((Counter(halo.owners) for halo in own), Counter[int]()) for own in by_block]
        n_readers, n_exported = Counter(owner for counts in owners for owner in counts), Counter[int]()
        for counts in owners:
            n_exported.update(counts)
        n_values = n_exported.total() * max(some.stop - some.start for some in route.time_blocks)
        exported = self.graph.bundled(exported, most=BUNDLED_VALUES * len(tiles) // max(n_values, 1))

        def addressed(owner: int, reader: int) -> Lazy:
            """On a map, a task that picks out one parcel would cost more than sending them all."""
            few = n_readers[owner] <= FEW_READERS or 2 * n_exported[owner] < self.block_size
            return exported[owner] if few else self.graph.task(tasks.parcel_for, exported[owner], reader)

        return [[addressed(owner, block) for owner in sorted(counts)] for block, counts in enumerate(owners)]

    def _share(self, program: Program, lags: list[int], tiles: list[tuple[Lazy, ...]]) -> list[list[Lazy]]:
        """One parcel for all blocks. A worker fetches it once, where thick halos would bring each value many times."""
        keys = {number: (program.steps[number].inputs, program.steps[number].history) for number in lags}
        first = {key: number for number, key in reversed(keys.items())}
        exported = [self.graph.task(tasks.export_all, *tile, list(first.values())) for tile in tiles]
        joined = self.graph.task(tasks.joined_parcel, exported, {number: first[key] for number, key in keys.items()})
        return [[joined]] * len(tiles)

    def halos(self, matrix: Matrix) -> Sequence[Halo]:
        whole = matrix.within or matrix
        return whole.derived(("halos", self.block_size), lambda: self._surveyed([whole], len, "Finding halos")[1])

    def exports(self, matrix: Matrix) -> list[dict[int, Array]] | None:
        if len(self.unit_blocks) == 1:
            return None
        found = partial(listed_exports, self.halos(matrix), self.block_size)
        return (matrix.within or matrix).derived(("exports", self.block_size), found)
