"""Traces and sums of the weights that need no inverse, and matrices derived from them entry by entry."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.tiles import Engine
from panelpipe.panel.arrays import Array, Entrywise, MemoryRows
from panelpipe.panel.panel import Matrix

ROW_SUM_TOLERANCE = 1e-10


@dataclass(frozen=True)
class PairSums:
    """For matrices A and B with zero diagonals. J below removes the mean over units."""

    n_units: int
    product: float
    """tr(AB)"""
    cross_product: float
    """tr(A'B)"""
    first_total: float
    """1'A1"""
    second_total: float
    columns_by_columns: float
    """(A'1)'(B'1)"""
    rows_by_rows: float
    """(A1)'(B1)"""
    columns_by_rows: float
    """1'AB1"""
    rows_by_columns: float
    """1'BA1"""
    uneven_rows: int
    """Rows of A that do not sum to one."""
    one_way_blocks: int
    """Blocks of units in which A and B' do not have the same links."""

    def trace(self, demeaned: bool) -> float:
        """tr(JA), or tr(A)."""
        return -self.first_total / self.n_units if demeaned else 0.0

    def symmetric_product(self, demeaned: bool) -> float:
        """tr(JAJB) + tr(JA'JB), or the same without J: the covariance of two quadratic forms in normal errors."""
        plain = self.product + self.cross_product
        if not demeaned:
            return plain
        margins = self.columns_by_columns + self.rows_by_rows + self.columns_by_rows + self.rows_by_columns
        return plain - margins / self.n_units + 2 * self.first_total * self.second_total / self.n_units**2


def pair_sums(engine: Engine, first: Matrix, second: Matrix) -> PairSums:
    def derive() -> PairSums:
        sides = [side for matrix in dict.fromkeys((first, second)) for side in (matrix, matrix.transposed)]
        return cast(PairSums, engine.exchange.over_rows(sides, _block_sums, label="Traces of the weights"))

    return first.derived(("pair sums", second), derive)


def reciprocal(first: Matrix, second: Matrix) -> Matrix:
    """The matrix with entries A_ij B_ji."""
    rows = Entrywise(_multiply, first.rows, second.transposed_rows)
    columns = Entrywise(_multiply, first.transposed_rows, second.rows)
    return first.derived(("reciprocal", second), lambda: Matrix(first.n_units, rows, columns, within=first))


def symmetrised(engine: Engine, matrix: Matrix) -> Matrix:
    """(A + A')/2."""
    rows = Entrywise(partial(_weighted_sum, 0.5, 0.5), matrix.rows, matrix.transposed_rows)
    within = None if pair_sums(engine, matrix, matrix).one_way_blocks else matrix
    return matrix.derived("symmetrised", lambda: Matrix(matrix.n_units, rows, rows, within))


def weighted_sum(first: Matrix, second: Matrix, coefficients: tuple[float, float]) -> Matrix:
    add = partial(_weighted_sum, *coefficients)
    sides = (
        Entrywise(add, one.rows, other.rows) for one, other in ((first, second), (first.transposed, second.transposed))
    )
    return Matrix(first.n_units, next(sides), next(sides))


def _multiply(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    return _with_entries(first, first.data * second.data) if _same_links(first, second) else first.multiply(second)


def _weighted_sum(a: float, b: float, first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    if _same_links(first, second) and (entries := a * first.data + b * second.data).all():
        return _with_entries(first, entries)
    return a * first + b * second


def _same_links(first: sparse.csr_array, second: sparse.csr_array) -> bool:
    return first is second or (
        np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
    )


def _with_entries(rows: sparse.csr_array, entries: Array) -> sparse.csr_array:
    return MemoryRows(rows.indptr, rows.indices, entries, rows.shape[1]).read()


def _row_sums(rows: sparse.csr_array) -> Array:
    """As a product with one column, which is several times faster than SciPy's sum."""
    return np.asarray(MemoryRows(rows.indptr, np.zeros_like(rows.indices), rows.data, 1).read() @ np.ones(1))


def _block_sums(blocks: list[sparse.csr_array]) -> PairSums:
    totals: list[Array] = [_row_sums(block) for block in blocks]
    (first, second, second_transposed), (rows, columns) = (blocks[0], *blocks[-2:]), totals[:2]
    second_rows, second_columns = totals[-2:]
    return PairSums(
        n_units=first.shape[0],
        product=_multiply(first, second_transposed).data.sum(),
        cross_product=_multiply(first, second).data.sum(),
        first_total=rows.sum(),
        second_total=second_rows.sum(),
        columns_by_columns=float(columns @ second_columns),
        rows_by_rows=float(rows @ second_rows),
        columns_by_rows=float(columns @ second_rows),
        rows_by_columns=float(rows @ second_columns),
        uneven_rows=int((np.abs(rows - 1) > ROW_SUM_TOLERANCE).sum()),
        one_way_blocks=int(not _same_links(first, second_transposed)),
    )
