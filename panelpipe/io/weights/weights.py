"""Weights with the ids of their units."""

import os
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, counted
from panelpipe.interface.public import public
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.weights.build import build, places_frame
from panelpipe.io.weights.formats import read_file, read_object
from panelpipe.io.weights.links import Links, distinct_ids, square_matrix, to_matrix
from panelpipe.io.weights.objects import is_a
from panelpipe.io.weights.options import SourceOptions, WeightsOptions, builds_weights, check_names, checked_options
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_ids, release_memory
from panelpipe.panel.places import Places
from panelpipe.runtime import files

_FOR_SOME_FORMATS = ("edge_columns", "weights_layer", "weights_id", "coordinates", "lonlat")


class Weights:
    """A square matrix and the id of each of its rows. W[i, j] is the weight of unit j in the lag of unit i.

    Parameters
    ----------
    matrix : SciPy sparse matrix or NumPy array
        Non-negative weights. The diagonal is dropped. They are standardised later, when they are joined to data.
    ids : sequence, optional
        The id of each row, as in the data's column of units. Without them, a test on a table needs `positions_from`.

    Examples
    --------
    >>> import numpy as np
    >>> import panelpipe as pp
    >>> pp.Weights(np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]), ids=["ME", "NH", "VT"])
    <Weights: 3 units, 4 links>
    """

    compact_ids: Array | None
    """The ids as they are held: integers where that loses nothing of their text."""
    unlisted: int | None = 0
    """How many more units there are, with no link and no id. None for an edge list, which does not say."""
    in_order: bool = True
    """Whether the source gave the units an order, as a matrix does and an edge list does not."""
    places: Places | None = None
    """Of the rows, if they were built from a map or from coordinates."""
    notes: tuple[str, ...]
    """What was assumed or dropped in reading."""

    @public
    def __init__(self, matrix: Any, ids: Any = None) -> None:
        source = WeightsSource("The weights matrix")
        matrix = square_matrix(matrix, source.name)
        ids = None if ids is None else distinct_ids(ids, source.name)
        if ids is not None and len(ids) != matrix.shape[0]:
            raise InputError(f"{source} has {matrix.shape[0]:,} rows but {len(ids):,} ids.")
        self._matrix = matrix if _is_clean(matrix) else to_matrix(Links.of_matrix(matrix, ids), source)
        self.compact_ids, self.notes = ids, tuple(source.notes)

    @classmethod
    @public
    def read(cls, source: Any, **options: Unpack[SourceOptions]) -> "Weights":
        """Read or build weights once, to look at them or to give them to several tests.

        Parameters
        ----------
        source : path, DataFrame, graph or matrix
            Anything that a test takes as `weights`.

        Returns
        -------
        Weights
            As they were read, and not yet standardised.

        Examples
        --------
        >>> import panelpipe as pp
        >>> from panelpipe.example import WEIGHTS
        >>> pp.Weights.read(WEIGHTS)
        <Weights: 48 units, 214 links>
        """
        check_names(options)
        return resolve(source, checked_options(options))

    @property
    def matrix(self) -> sparse.csr_array:
        """The weights before standardising. It may share memory with the matrix it was made from."""
        return self._matrix

    @property
    def ids(self) -> Array | None:
        """The id of each row as text, or None when rows have only positions."""
        return None if self.compact_ids is None else as_ids(self.compact_ids)

    def __repr__(self) -> str:
        return f"<Weights: {counted(self._matrix.shape[0], 'unit')}, {counted(self._matrix.nnz, 'link')}>"


def resolve(given: Any, options: WeightsOptions, table_options: TableOptions | None = None) -> Weights:
    """Weights from a path or any supported object. `options` may hold other keys, and "unit" is used if it is there.

    When `builds_weights(options)` holds, `given` may be the data itself.
    """
    options, table_options = checked_options(options), table_options or {}
    source = WeightsSource(f"The {type(given).__name__} of weights", options)
    if isinstance(given, str | os.PathLike):
        source.name = files.name(given)
        source.encoding, source.decimal = table_options.get("encoding"), table_options.get("decimal")
        links = read_file(given, source)
        release_memory()
    elif builds_weights(options) or is_a(given, "geopandas", "GeoDataFrame"):
        source.name = f"the {type(given).__name__}"
        links = build(places_frame(given, options), source)
    elif sparse.issparse(given) or isinstance(given, np.ndarray | Weights):
        made = given if isinstance(given, Weights) else Weights(given)
        if not options.get("undirected") and not {"weights_values", *_FOR_SOME_FORMATS} & set(options):
            return made
        source.notes += made.notes
        links = replace(Links.of_matrix(made.matrix, made.compact_ids), unlisted=made.unlisted, in_order=made.in_order)
        links = replace(links, places=made.places)
    else:
        links = read_object(given, source)
    for name in _FOR_SOME_FORMATS:
        if name in options and name not in source.used:
            source.notes.append(f"--{name.replace('_', '-')} does not apply to {source} and changed nothing.")
    weights = Weights.__new__(Weights)  # The constructor would check the matrix and the ids a second time.
    weights._matrix = to_matrix(links, source)
    weights.compact_ids, weights.unlisted, weights.in_order = links.ids, links.unlisted, links.in_order
    weights.notes, weights.places = tuple(source.notes), links.places
    return weights


def _is_clean(matrix: sparse.csr_array) -> bool:
    return not matrix.nnz or bool(matrix.data.min() > 0 and matrix.data.max() < np.inf and not matrix.diagonal().any())
