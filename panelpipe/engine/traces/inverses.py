"""Log-determinants, traces, diagonals and solves with I - λW: exact where that is cheap, approximate beyond.

These tasks hold a whole weights matrix and a few vectors of its length, never a panel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from panelpipe.engine.passes.series import Field, Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces import determinants
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Colouring, ProbeKernel, probe
from panelpipe.engine.traces.spectrum import Spectrum, component_eigenvalues, polynomial_kernel
from panelpipe.engine.traces.structure import Structure, structure
from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Lazy

EXACT_UNITS = 5_000
"""The largest connected map that "auto" treats exactly. Many small components may hold far more units in all."""
FORCED_EXACT_UNITS = 20_000
ASYMMETRIC_COST = 12
"""How much longer the eigenvalues take when the matrix is not symmetrisable."""
BAND_COST = 8
"""The cost of a band factorisation against that of eigenvalues, for each cubed block size."""
COLOURS = (16, 48, 144, 432)
"""The steps of precision."""
SPECTRUM_FACTOR = 3
"""The spectrum gets more colours than other traces: it is found once, and its error enters a score times T."""
CHEAP_VALUES, DEAREST_VALUES = 2**22, 2**28
"""Units times colours: always spent, and never exceeded by a step of refinement."""
SLAB_VALUES = 2**22


@dataclass(frozen=True)
class Inverses:
    engine: Engine
    mode: str = "auto"
    step: int = 0

    @classmethod
    def of(cls, engine: Engine, mode: str = "auto") -> Self:
        cheap = sum(colours * engine.panel.n_units <= CHEAP_VALUES for colours in COLOURS[1:-1])
        return cls(engine, mode, cheap)

    def finer(self) -> Self | None:
        """The next step of precision, if there is an affordable one."""
        affordable = (
            self.step + 1 < len(COLOURS) and COLOURS[self.step + 1] * self.engine.panel.n_units <= DEAREST_VALUES
        )
        return replace(self, step=self.step + 1) if affordable else None

    def operator(self, matrix: Matrix) -> Lazy:
        """The whole matrix as an `Operator`, loaded by a task."""
        return self.engine.graph.task(
            Operator.load, matrix.rows, matrix.transposed_rows, structure(self.engine, matrix)
        )

    def log_determinant(self, matrix: Matrix) -> determinants.LogDeterminant:
        """By sparse factorisations where those are affordable and cheaper than the spectrum."""
        graph, kind = self.engine.graph, structure(self.engine, matrix)
        nodes = determinants.nodes(kind)
        cost = math.inf if kind.band is None else BAND_COST * len(nodes) * kind.band.work
        if cost >= _eigenvalue_cost(kind) or not self._affords(cost):
            return self.spectrum(matrix)

        def derive() -> determinants.LogDeterminant:
            operator = self.operator(matrix)
            parts = [graph.task(determinants.at_nodes, operator, nodes[some]) for some in blocks(len(nodes), 12)]
            return self.engine.run(determinants.Interpolated.of, parts, kind, label="Log-determinant")

        return matrix.derived("log-determinant", derive)

    def spectrum(self, matrix: Matrix) -> Spectrum:
        graph, kind = self.engine.graph, structure(self.engine, matrix)
        exact = self._affords(_eigenvalue_cost(kind))
        if exact and kind.eigenvalue_work > FORCED_EXACT_UNITS**3:
            raise InputError(f"Exact traces stop at {FORCED_EXACT_UNITS:,} connected units. Use --traces auto.")

        def derive() -> Spectrum:
            if not exact:
                traces, _ = self.probe([matrix], polynomial_kernel, SPECTRUM_FACTOR)
                return self.engine.run(Spectrum.of_polynomials, traces, kind, label="Log-determinant")
            operator, n_shares = self.operator(matrix), min(-(-matrix.n_units // 100_000), 8)
            parts = [graph.task(component_eigenvalues, operator, share, n_shares) for share in range(n_shares)]
            return self.engine.run(Spectrum.of_eigenvalues, parts, kind, label="Log-determinant")

        return matrix.derived(("spectrum", None if exact else (self.mode, self.step)), derive)

    def probe(
        self, matrices: Sequence[Matrix], kernel: ProbeKernel, factor: float = 1, cost: float = 1
    ) -> tuple[Lazy, Lazy]:
        """Traces and diagonals, as `probes.probe` gives them. A matrix listed twice is one operator, listed twice.

        `factor` multiplies the number of colours. `cost` is the kernel's work in units of a few solves, and a dearer
        kernel is exact on fewer units.
        """
        distinct = {matrix: self.operator(matrix) for matrix in dict.fromkeys(matrices)}
        n_colours = math.ceil(COLOURS[self.step] * factor)
        affordable = max(EXACT_UNITS**2 / self.engine.panel.n_units / cost, 4 * n_colours)
        exact_up_to = {"auto": affordable, "exact": math.inf, "approximate": 0}[self.mode]
        colouring = matrices[0].derived(
            ("colouring", tuple(distinct)[1:], n_colours, exact_up_to),
            lambda: self.engine.run(
                Colouring.of, [*distinct.values()], n_colours, exact_up_to, label="Choosing probes"
            ),
        )
        return probe(self.engine.graph, [distinct[matrix] for matrix in matrices], colouring, kernel)

    def solve(self, matrix: Matrix, coefficient: Array, series: Series, first_period: int = 0) -> Series:
        """(I - coefficient W)⁻¹ applied to a series in every period. Each task takes all units for a few periods."""
        if not np.any(coefficient):
            return series
        graph, panel, operator = self.engine.graph, self.engine.panel, self.operator(matrix)
        strips = self.engine.by_unit([series], _only, first_period)
        slabs = blocks(panel.n_periods - first_period, max(SLAB_VALUES // panel.n_units, 4))
        solved = []
        for periods in slabs:
            whole = graph.task(_joined, [graph.task(_copy, strip, periods, slice(None)) for strip in strips], -1)
            solved.append(self.field(graph.task(_solve, operator, coefficient, whole)).blocks)
        return Field([graph.task(_joined, list(parts), -2) for parts in zip(*solved, strict=True)])

    def gather(self, series: Series, first_period: int = 0) -> Lazy:
        """A whole (..., period, unit) series in one task. Only for a few periods."""
        return self.engine.graph.task(_joined, self.engine.by_unit([series], _only, first_period), -1)

    def field(self, whole: Lazy, periods: slice = slice(None)) -> Field:
        """A lazy (..., period, unit) array, or some of its rows, as a series for passes over the panel."""
        return Field([self.engine.graph.task(_copy, whole, periods, units) for units in self.engine.unit_blocks])

    def _affords(self, cost: float) -> bool:
        return self.mode == "exact" or (self.mode == "auto" and cost <= EXACT_UNITS**3)


def _eigenvalue_cost(kind: Structure) -> float:
    return kind.eigenvalue_work * (1 if kind.symmetrisable else ASYMMETRIC_COST)


def _only(series: list[Any]) -> Any:
    return series[0]


def _copy(values: Array, periods: slice, units: slice) -> Array:
    """A view would keep the whole array in memory."""
    return values[..., periods, units].copy()


def _joined(parts: list[Array], axis: int) -> Array:
    return np.concatenate(parts, axis=axis)


def _solve(operator: Operator, coefficient: Array, values: Array) -> Array:
    return (operator.inverse(coefficient) @ values.mT).mT
