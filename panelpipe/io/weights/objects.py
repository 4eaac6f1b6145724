"""Graphs of other libraries, recognised without importing those libraries."""

from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.weights.links import Links, distinct_ids, square_matrix


def is_a(source: Any, library: str, *classes: str) -> bool:
    return any(
        base.__module__.partition(".")[0] == library and base.__name__ in classes for base in type(source).__mro__
    )


def read_libpysal(source: Any, name: str) -> Links:
    """A W, WSP or Graph, with the values of its present transformation."""
    if is_a(source, "libpysal", "Graph"):
        ids, ties = source.unique_ids, source.adjacency
        rows, columns = (ids.get_indexer(ties.index.get_level_values(end)) for end in (0, 1))
        return Links(len(ids), rows, columns, ties.to_numpy(np.float64), distinct_ids(ids, name))
    ids = None if source.id_order is None else distinct_ids(list(source.id_order), name)
    return Links.of_matrix(square_matrix(source.sparse, name), ids)


def read_networkx(graph: Any, name: str) -> Links:
    """An edge's "weight" attribute is its weight, and 1 without one. Parallel edges are repeated ties."""
    place = {node: number for number, node in enumerate(graph)}
    ties = ((place[source], place[target], weight) for source, target, weight in graph.edges(data="weight", default=1))
    try:
        edges = np.fromiter(ties, [("source", np.int32), ("target", np.int32), ("weight", np.float64)])
    except (TypeError, ValueError) as error:
        raise InputError(f'{name} has an edge whose "weight" attribute is not a number.') from error
    # A graph made from an edge list has no node for a member without ties, so units come from the data.
    ids = distinct_ids(list(place), name)
    links = Links(len(ids), edges["source"], edges["target"], edges["weight"], ids, unlisted=None)
    return links if graph.is_directed() else links.mirrored()
