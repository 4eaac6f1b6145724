"""Graphs of other libraries, recognised without importing those libraries."""

from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.io.weights.links import Links, distinct_ids, square_matrix
from panelpipe.io.weights.options import column_names
from panelpipe.io.weights.source import WeightsSource
from panelpipe.panel.ids import examples


def is_a(source: Any, library: str, *classes: str) -> bool:
    return any(
        base.__module__.partition(".")[0] == library and base.__name__ in classes for base in type(source).__mro__
    )


def read_libpysal(source: Any, name: str) -> Links:
    """A W, WSP or Graph, with the values of its present transformation."""
    if is_a(source, "libpysal", "Graph"):
        ids, ties = source.unique_ids, source.adjacency
        rows, columns = (ids.get_indexer(ties.index.get_level_values(end)) for end in (0, 1))
        return Links(len(ids), rows, columns, ties.to_numpy(np.float64), distinct_ids(ids, name), in_order=True)
    ids = None if source.id_order is None else distinct_ids(list(source.id_order), name)
    return Links.of_matrix(square_matrix(source.sparse, name), ids)


def read_networkx(graph: Any, source: WeightsSource) -> Links:
    """An edge's weight is its "weight" attribute or that of --edge-columns, or 1. Parallel edges are repeated ties."""
    name, key = source.name, "weight"
    attributes = {str(attribute) for *_, held in graph.edges(data=True) for attribute in held}
    if chosen := attributes & set(column_names(source.options.get("edge_columns", ()))[2:]):
        source.used.add("edge_columns")
        key = chosen.pop()
    if attributes and key not in attributes:
        source.notes.append(
            f"Each edge counts as 1. To weigh them by one of their attributes ({examples(sorted(attributes))}), give "
            "edge_columns='source,target,ATTRIBUTE'."
        )
    place = {node: number for number, node in enumerate(graph)}
    ties = ((place[start], place[end], weight) for start, end, weight in graph.edges(data=key, default=1))
    try:
        edges = np.fromiter(ties, [("source", np.int32), ("target", np.int32), ("weight", np.float64)])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has an edge whose {key!r} attribute is not a number.") from error
    # A graph made from an edge list has no node for a member without ties, so units come from the data.
    ids = distinct_ids(list(place), name)
    links = Links(len(ids), edges["source"], edges["target"], edges["weight"], ids, unlisted=None)
    return links if graph.is_directed() else links.mirrored()
