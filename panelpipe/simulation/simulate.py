"""Writes a simulated panel to a store.

First each block of units draws all its periods, from a stream of its own. Without spatial effects that is all. With
them, the blocks leave their shocks in the store's scratch folder, and tasks that each hold the weights and a few
periods of all the units turn those into y.
"""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.interface.public import public
from panelpipe.io.options import check_options, located
from panelpipe.io.settings_file import check_settings
from panelpipe.io.store.writer import Receipt, StoredWeights, StoreWriter, Target
from panelpipe.io.weights.order import compact_order, take
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Role
from panelpipe.panel.periods import Periods
from panelpipe.panel.tiling import blocks, chunk_shape
from panelpipe.runtime import files, storage
from panelpipe.runtime.graph import Graph, Lazy
from panelpipe.simulation.drawing import Common, draw_inputs, draw_regressors, drawn_periods, observed
from panelpipe.simulation.layouts import layout_of
from panelpipe.simulation.own import is_array
from panelpipe.simulation.process import Process
from panelpipe.simulation.spreading import Spreader, spread
from panelpipe.simulation.streams import Streams, digest
from panelpipe.simulation.weights_files import WeightsFiles, own_sources

SLAB_CELLS = 2**22
_FINISHED = "finished "


@public
def simulate(store: str | os.PathLike[str], *, seed: int = 0, overwrite: bool = False, **process: Any) -> None:
    """Write a simulated panel of y, x1, x2, ... and its row-standardised weights to a store.

    The values depend on the keywords and the seed alone, not on the workers.

    Parameters
    ----------
    store : str or path
        Where to write: a path, or an fsspec URL.
    seed : int, default 0
        Chooses the sample, and a random layout.
    **process : numbers, text or weights
        The process, whose keys docs/simulation.md lists: `units`, `periods`, `weights`, effects such as `spatial_lag`
        and `time_lag`, `regressors`, `errors` and so on. Effects are zero unless given. `weights` is the name of a
        layout, or anything that a test takes, with the same options for reading it, such as `contiguity`, `nearest`
        and `weights_id`.

    Returns
    -------
    None
        Give `store` as the data of a test, of `fit` or of `diagnose`.

    Examples
    --------
    >>> import tempfile
    >>> import panelpipe as pp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.simulate(f"{folder}/panel.zarr", units=100, periods=5, weights="rook", spatial_lag=0.4)
    ...     fitted = pp.fit("y ~ x1 + x2", f"{folder}/panel.zarr", effects="spatial_lag")
    >>> bool(abs(fitted.params["spatial_lag"] - 0.4) < 0.15)
    True
    """
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"The seed is a whole number from 0, not {seed!r}.")
    described, given = _described(process)
    store = located(store, check_options({"storage_options": process.get("storage_options")}))
    with StoreWriter(store, overwrite=overwrite) as writer:
        layout = layout_of(described, seed, given).ordered()
        common = Common.draw(described, layout, Streams(digest("common", seed), [0]))
        order = compact_order(layout.links.values(), layout.groups, chunk_shape(described.periods, len(layout.ids))[1])
        ids, groups = layout.ids if order is None else layout.ids[order], layout.groups
        weights = {role: StoredWeights(*standardize(links)) for role, links in layout.links.items()}
        del layout
        target = writer.declare(described.periods, len(ids), dict.fromkeys(["y", *described.names]))
        setup = _Setup(described, target, seed, SLAB_CELLS, moves=order is not None)
        if order is not None:
            setup.put("order", {"order": order})
        receipts = _write(setup, common, {role: w.matrix for role, w in weights.items()})
        if order is not None:
            weights = {role: StoredWeights(take(w.matrix, order), w.divisors[order]) for role, w in weights.items()}
        manifest = writer.describe(
            receipts,
            ids=ids,
            periods=Periods.counting(described.periods),
            weights=weights,
            groups=groups,
            group=None if groups is None else "group",
            provenance={"data": "simulated", "process": described.model_dump(mode="json"), "seed": seed},
        )
        writer.publish(manifest)


def _described(keywords: Mapping[str, Any]) -> tuple[Process, dict[str, Weights]]:
    """Weights of the user's own are read, and replaced by a name."""
    regressors = keywords.get("regressors")
    listed = regressors if isinstance(regressors, list | tuple) else [regressors]
    if "generator" in keywords or callable(keywords.get("errors")) or any(map(is_array, listed)):
        raise InputError("simulate draws only the built-in laws. Your own functions and regressors are for montecarlo.")
    read, given = WeightsFiles(Path()), {}
    named = read.naming(keywords)
    for key, source in own_sources(keywords).items():
        name = f"{key} from {files.name(source) if isinstance(source, str | os.PathLike) else type(source).__name__}"
        given[name], named[key] = read.weights[named[key]], name
    return check_settings(named, Process, "The process"), given


@dataclass(frozen=True)
class _Setup:
    process: Process
    target: Target
    seed: int
    slab_cells: int
    moves: bool = False
    """Whether the store has the units in another order than they are drawn in. Everything then goes through slabs."""

    @property
    def unit_blocks(self) -> list[slice]:
        return blocks(self.target.shape[1], self.target.chunk[1])

    @property
    def discarded(self) -> int:
        return drawn_periods(self.process) - self.process.periods

    @property
    def slabs(self) -> list[slice]:
        """Runs of the drawn periods: the warm-up, and then whole chunks of the store."""
        height = self.target.chunk[0]
        size = max(self.slab_cells // self.target.shape[1] // height, 1) * height
        kept = blocks(self.process.periods, size)
        return blocks(self.discarded, size) + [slice(s.start + self.discarded, s.stop + self.discarded) for s in kept]

    def put(self, name: str, arrays: Mapping[str, Any]) -> None:
        np.savez(buffer := io.BytesIO(), **arrays)
        with files.reporting("write", self.target.root):
            storage.write(self.target.root, f"{storage.WORK}/{name}", [buffer.getbuffer()])

    def get(self, name: str) -> dict[str, Array]:
        if (content := storage.read(f"{self.target.root}/{storage.WORK}/{name}")) is None:
            raise storage.unseen(self.target.root)
        return dict(np.load(io.BytesIO(content)))


def _write(setup: _Setup, common: Common, matrices: Mapping[Role, sparse.csr_array]) -> list[Receipt]:
    graph = Graph(eager=len(setup.unit_blocks) == len(setup.slabs) == 1)
    drawn = [
        graph.task(_draw_block, setup, number, common.cut(units)) for number, units in enumerate(setup.unit_blocks)
    ]
    receipts = list(graph.compute(*drawn, label="Drawing"))
    if setup.process.is_local and not setup.moves:
        return receipts
    matrices = {} if setup.process.is_local else matrices
    for role, matrix in matrices.items():
        setup.put(role, {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})
    spreader = graph.task(_load_weights, setup, tuple(matrices))
    before: Lazy = None
    for number in range(len(setup.slabs)):
        slab = graph.task(_spread_slab, setup, number, spreader, before)
        before = graph.part(slab, 1) if setup.process.has_memory else None
        receipts.append(graph.part(slab, 0))
    written = graph.compute(*receipts[len(drawn) :], label="Spreading")
    return receipts[: len(drawn)] + [receipt for receipt in written if receipt is not None]


def _draw_block(setup: _Setup, number: int, common: Common) -> Receipt:
    process, streams = setup.process, Streams(digest("block", setup.seed), [number])
    setup.target.check_visible()
    variables = draw_regressors(process, streams, common.n_units)
    inputs = draw_inputs(process, streams, variables, common)
    if process.is_local:
        variables, inputs = variables | observed(spread(process, Spreader({}), inputs, None), inputs), {}
    finished = {name: values for name, values in variables.items() if name not in inputs}
    if setup.moves:
        inputs, finished = inputs | {_FINISHED + name: values for name, values in finished.items()}, {}
    for place, periods in enumerate(setup.slabs if inputs else ()):
        setup.put(f"{number}-{place}", {name: values[:, periods] for name, values in inputs.items()})
    kept = {name: values[0, setup.discarded :] for name, values in finished.items()}
    return setup.target.write(slice(0, process.periods), setup.unit_blocks[number], kept)


def _load_weights(setup: _Setup, roles: Sequence[Role]) -> Spreader:
    shape, parts = (setup.target.shape[1],) * 2, {role: setup.get(role) for role in roles}
    return Spreader({r: sparse.csr_array((p["data"], p["indices"], p["indptr"]), shape) for r, p in parts.items()})


def _spread_slab(
    setup: _Setup, number: int, spreader: Spreader, before: Array | None
) -> tuple[Receipt | None, Array | None]:
    pieces = [setup.get(f"{block}-{number}") for block in range(len(setup.unit_blocks))]
    inputs = {name: np.concatenate([piece.pop(name) for piece in pieces], axis=-1) for name in list(pieces[0])}
    made = {} if setup.process.is_local else spread(setup.process, spreader, inputs, before)
    last, drawn = made["y"][:, -1:].copy() if made else None, setup.slabs[number]
    if drawn.start < setup.discarded:
        return None, last
    finished = {name.removeprefix(_FINISHED): inputs[name] for name in inputs if name.startswith(_FINISHED)}
    order = setup.get("order")["order"] if setup.moves else slice(None)
    finished = {name: values[0][:, order] for name, values in (finished | observed(made, inputs)).items()}
    periods = slice(drawn.start - setup.discarded, drawn.stop - setup.discarded)
    return setup.target.write(periods, slice(0, setup.target.shape[1]), finished), last
