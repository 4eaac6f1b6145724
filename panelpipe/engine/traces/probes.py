"""Traces and diagonals of matrices that are only available through their products with vectors.

Units are coloured so that two of one colour are far apart in the graph, and each colour gives one probe z, which is
zero on the other units. Σ z'Az then holds the whole diagonal of A, and of the rest only entries between distant
units. When no two units of a connected component share a colour, that is exact. Otherwise random signs make it
unbiased, powers of W below the distance between colours are still exact, and a second draw of signs shows the error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.structure import DENSE_UNITS
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Graph, Lazy

N_ERRORS = 16
"""Draws from the distribution of an estimate's error, for passing it through the dense stage."""
BATCH_VALUES = 2**21
TASK_VALUES, MOST_TASKS = 2_500_000, 16
SOLVE_TOLERANCE = 1e-6
"""Far below the error of probing itself."""

ProbeKernel: TypeAlias = Callable[[list[Operator]], Callable[[Array], tuple[Array, Array | None]]]
"""Given the operators, returns a function of (unit, probe) vectors Z. That gives z'Az for every wanted trace as
(..., trace, probe), and AZ for every wanted diagonal as (..., diagonal, unit, probe), or None."""


@dataclass(frozen=True)
class Probed:
    value: Array
    errors: Array | None = None
    """N_ERRORS draws along a new first axis; None when the value is exact."""

    def perturbed(self) -> Array:
        """Values that another draw of the probes might have given, along a new first axis."""
        return np.broadcast_to(
            self.value + (0.0 if self.errors is None else self.errors), (N_ERRORS, *self.value.shape)
        )


@dataclass(frozen=True)
class Colouring:
    colours: Array
    n_colours: int
    exact: bool

    @classmethod
    def of(cls, operators: Sequence[Operator], n_colours: int, exact_up_to: float) -> Self:
        """Exact when the largest connected component has at most `exact_up_to` units."""
        n_units = operators[0].n_units
        if n_units <= min(DENSE_UNITS, exact_up_to):
            return cls(np.arange(n_units), n_units, exact=True)
        from scipy.sparse.csgraph import connected_components

        sides = [side for operator in operators for side in (operator.matrix, operator.transposed)]
        patterns = [sparse.csr_array((np.ones(m.nnz, dtype=bool), m.indices, m.indptr), shape=m.shape) for m in sides]
        links = sum(patterns[1:], start=patterns[0])
        labels = connected_components(links, connection="strong")[1]
        sizes = np.bincount(labels)
        if sizes.max() <= exact_up_to:
            colours = np.empty(n_units, dtype=np.min_scalar_type(sizes.max()))
            colours[np.argsort(labels, kind="stable")] = np.arange(n_units) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            return cls(colours, int(sizes.max()), exact=True)
        from panelpipe.engine.traces.compiled import spread_colours

        return cls(spread_colours(links.indptr, links.indices, n_colours), n_colours, exact=False)


def probe(graph: Graph, operators: list[Lazy], colouring: Colouring, kernel: ProbeKernel) -> tuple[Lazy, Lazy]:
    """The traces as a `Probed` of shape (..., trace), and the diagonals as (..., diagonal, unit)."""
    n_units, n_draws = len(colouring.colours), 1 if colouring.exact else 2
    width = n_units if n_units <= DENSE_UNITS else int(np.clip(BATCH_VALUES // n_units // 4 * 4, 4, 64))
    batches = blocks(colouring.n_colours, width)
    n_shares = min(-(-n_units * colouring.n_colours // TASK_VALUES), MOST_TASKS // n_draws)
    shares = [batches[share] for share in blocks(len(batches), -(-len(batches) // n_shares))]
    shared = graph.task(_same, colouring)
    parts = [graph.task(_run, operators, shared, kernel, draw, share) for draw in range(n_draws) for share in shares]
    traces = graph.task(_estimate, [graph.part(part, 0) for part in parts], n_draws)
    return traces, graph.total([graph.part(part, 1) for part in parts])


def _same(colouring: Colouring) -> Colouring:
    """A task of its own, so that the colours enter the graph once."""
    return colouring


def _run(
    operators: list[Operator], colouring: Colouring, kernel: ProbeKernel, draw: int, batches: list[slice]
) -> tuple[Array, Array | float]:
    colours = colouring.colours
    signs = np.ones(len(colours))
    if not colouring.exact:
        signs = np.random.default_rng([colouring.n_colours, draw]).choice([-1.0, 1.0], len(colours))
        operators = [replace(operator, tolerance=SOLVE_TOLERANCE) for operator in operators]
    apply = kernel(operators)
    traces, diagonals = [], None
    for batch in batches:
        units = np.flatnonzero((colours >= batch.start) & (colours < batch.stop))
        columns = colours[units] - batch.start
        vectors = np.zeros((len(colours), batch.stop - batch.start))
        vectors[units, columns] = signs[units]
        forms, images = apply(vectors)
        traces.append(forms)
        if images is not None:
            diagonals = np.zeros(images.shape[:-1]) if diagonals is None else diagonals
            diagonals[..., units] = images[..., units, columns] * signs[units] / (1 if colouring.exact else 2)
    return np.concatenate(traces, axis=-1), 0.0 if diagonals is None else diagonals


def _estimate(parts: list[Array], n_draws: int) -> Probed:
    by_probe = np.concatenate(parts, axis=-1)
    if n_draws == 1:
        return Probed(by_probe.sum(axis=-1))
    # Half the difference between the draws is distributed as the error of their mean, and colours err independently.
    first, second = np.split(by_probe, 2, axis=-1)
    flips = np.random.default_rng(first.shape[-1]).choice([-0.5, 0.5], (first.shape[-1], N_ERRORS))
    return Probed(by_probe.sum(axis=-1) / 2, np.moveaxis((first - second) @ flips, -1, 0))
