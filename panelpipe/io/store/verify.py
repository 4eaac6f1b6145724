"""Reads every chunk of a store against its checksum."""

from panelpipe.io.store.chunks import StoredArray
from panelpipe.io.store.manifest import array_entries
from panelpipe.io.store.reader import Store
from panelpipe.panel.tiling import TILE_CELLS, blocks
from panelpipe.runtime.graph import Graph


def verify(store: Store) -> None:
    """Raises the input error that names a damaged chunk, if there is one."""
    parts = []
    # The labels of the periods are in the manifest; their array may be ahead of it after an interrupted update.
    for entry in array_entries({key: value for key, value in store.manifest.items() if key != "time_labels"}):
        array = store.array(entry)
        height, width = (1, TILE_CELLS) if array.is_vector else (store.tile[0], array.chunk[1])
        parts += [array.cut(t, u) for t in blocks(array.shape[0], height) for u in blocks(array.shape[1], width)]
    graph = Graph(eager=False)
    graph.compute(*(graph.task(_read, part) for part in parts), label="Checking the store")


def _read(part: StoredArray) -> None:
    part.read()
