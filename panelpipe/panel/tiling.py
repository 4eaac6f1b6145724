"""How a panel is cut into tiles."""

TILE_CELLS = 2**20
"""Cells of one variable that a task reads: 8 MB, so a model of a dozen columns stays near 100 MB a task."""
TILE_PERIODS = 512
MOST_UNITS = 2**17
FEWEST_UNITS = 64
LONG_CHUNK_PERIODS = 32
CHUNK_CELLS = 2**16
STRIP_CELLS = 2**17
"""Cells of one series in a strip: 1 MB. In smaller ones Python's own work outweighs the gain."""
WIDEST_STRIP = 4
"""Times that size, for compiled loops, which find the processor's cache by themselves."""
STRIP_UNITS = 256


def tile_shape(n_periods: int, n_units: int) -> tuple[int, int]:
    """The (periods, units) of a tile.

    The unit count allows for all the periods of those units being joined in one task, at up to twice a tile's size.
    """
    periods = _even_share(n_periods, TILE_PERIODS)
    units = min(TILE_CELLS // periods, 2 * TILE_CELLS // n_periods, MOST_UNITS)
    count = -(-n_units // max(units, FEWEST_UNITS))
    return periods, -(-n_units // (count + count % 2 if count > 2 else count))  # an odd block would leave a core idle


def chunk_shape(n_periods: int, n_units: int) -> tuple[int, int]:
    """The (periods, units) of a store's chunk: one period of a tile, so that a new period rewrites nothing.

    In a long panel that would make very many small files, so there a chunk spans several periods.
    """
    units = tile_shape(n_periods, n_units)[1]
    if n_periods > TILE_PERIODS:
        return LONG_CHUNK_PERIODS, units
    return max(CHUNK_CELLS // units, 1) if n_periods * n_units > 4 * TILE_CELLS else 1, units


def stored_tile_shape(n_periods: int, n_units: int, chunk: tuple[int, ...]) -> tuple[int, int]:
    """A tile of whole chunks, unless so many periods have been appended that it would be over twice the usual size."""
    periods, units = tile_shape(n_periods, n_units)
    return -(-periods // chunk[0]) * chunk[0], _even_share(chunk[1], 2 * units)


def blocks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def strip_cells(in_stacks: bool, room: int = 0) -> int:
    """So many cells keep a pass in the processor's cache; stacks of series take about twice the room. Compiled loops
    get as many as there is `room` for."""
    return max(STRIP_CELLS // 2 if in_stacks else STRIP_CELLS, min(room, WIDEST_STRIP * STRIP_CELLS))


def strips(n_periods: int, n_units: int, cells: int) -> list[slice]:
    """Runs of units that have about so many cells."""
    return blocks(n_units, _even_share(n_units, max(cells // n_periods, STRIP_UNITS)))


def _even_share(length: int, most: int) -> int:
    count = -(-length // most)
    return -(-length // count)
