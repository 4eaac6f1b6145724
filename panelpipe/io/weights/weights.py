"""Weights with the ids of their units."""

from typing import Any, Self, Unpack

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.limits import check_dense, check_units
from panelpipe.io.weights.links import Links, counted, to_matrix
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, encode, examples


class Weights:
    """A square matrix and the id of each of its rows. W[i, j] is the weight of unit j in the lag of unit i.

    `matrix` is a SciPy sparse matrix or a NumPy array. Its diagonal is dropped, and it is not standardised here.
    """

    _matrix: sparse.csr_array
    _ids: Array | None
    _unlisted: int | None = 0
    _notes: tuple[str, ...] = ()

    def __init__(self, matrix: Any, ids: Any = None) -> None:
        matrix = square_matrix(matrix, "The weights matrix")
        self._ids = None if ids is None else distinct_ids(ids, "The weights matrix")
        if self._ids is not None and len(self._ids) != matrix.shape[0]:
            raise InputError(f"The weights matrix has {matrix.shape[0]:,} rows but {len(self._ids):,} ids.")
        if not _is_clean(matrix):
            matrix, notes = to_matrix(Links.of_matrix(matrix, self._ids), {}, "The weights matrix")
            self._notes = tuple(notes)
        self._matrix = matrix

    @classmethod
    def read(cls, source: Any, **options: Unpack[WeightsOptions]) -> "Weights":
        """Read or build weights from anything that a test takes as `weights`, with the same options."""
        from panelpipe.io.weights.sources import check_names, resolve

        check_names(options)
        return resolve(source, options)

    @classmethod
    def _of(cls, links: Links, options: WeightsOptions, name: str) -> Self:
        self = cls.__new__(cls)
        self._matrix, notes = to_matrix(links, options, name)
        self._ids, self._unlisted, self._notes = links.ids, links.unlisted, tuple(notes)
        return self

    @property
    def matrix(self) -> sparse.csr_array:
        """The weights before standardising. It may share memory with the matrix it was made from."""
        return self._matrix

    @property
    def ids(self) -> Array | None:
        """The id of each row as text, or None when rows have only positions."""
        return None if self._ids is None else as_ids(self._ids)

    def __repr__(self) -> str:
        return f"<Weights: {counted(self._matrix.shape[0], 'unit')}, {counted(self._matrix.nnz, 'link')}>"


def square_matrix(matrix: Any, name: str) -> sparse.csr_array:
    """Any real, square matrix as float64 CSR with sorted and summed entries. The caller's is never changed."""
    if not sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError(f"{name} has rows of different lengths; it must be square.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}; it must be square.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {matrix.dtype} values; weights must be real numbers.")
    (check_units if sparse.issparse(matrix) else check_dense)(matrix.shape[0], name)
    rows = sparse.csr_array(matrix, dtype=np.float64)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def distinct_ids(values: Any, name: str) -> Array:
    """The ids in their given order, checked to be present and different."""
    if isinstance(values, str | set | dict) or not hasattr(values, "__len__"):
        raise InputError(f"{name} needs its ids in the order of its rows: a list, not a {type(values).__name__}.")
    (codes,), ids = encode(values if hasattr(values, "__getitem__") else list(values))
    if len(ids) < len(codes):
        raise InputError(f"{name} lists a unit more than once: {examples(ids[np.bincount(codes) > 1])}. Keep one.")
    if ids.dtype == object and (ids == "").any():
        raise InputError(f"{name} has a unit with no id. Give every unit one.")
    return ids[codes]


def _is_clean(matrix: sparse.csr_array) -> bool:
    return not matrix.nnz or bool(matrix.data.min() > 0 and matrix.data.max() < np.inf and not matrix.diagonal().any())
