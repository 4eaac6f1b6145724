"""How a panel is cut into tiles."""

TILE_CELLS = 2**20
"""Cells of one variable that a task reads: 8 MB, so a model of a dozen columns stays near 100 MB a task."""
TILE_PERIODS = 512
MOST_UNITS = 2**17
FEWEST_UNITS = 64
LONG_CHUNK_PERIODS = 32


def tile_shape(n_periods: int, n_units: int) -> tuple[int, int]:
    """The (periods, units) of a tile.

    The unit count allows for all the periods of those units being joined in one task, at up to twice a tile's size.
    """
    periods = _even_share(n_periods, TILE_PERIODS)
    units = min(TILE_CELLS // periods, 2 * TILE_CELLS // n_periods, MOST_UNITS)
    return periods, _even_share(n_units, max(units, FEWEST_UNITS))


def chunk_shape(n_periods: int, n_units: int) -> tuple[int, int]:
    """The (periods, units) of a store's chunk: one period of a tile, so that a new period rewrites nothing.

    In a very long panel that would make tiny files, so there a chunk spans several periods.
    """
    return 1 if n_periods <= TILE_PERIODS else LONG_CHUNK_PERIODS, tile_shape(n_periods, n_units)[1]


def stored_tile_shape(n_periods: int, n_units: int, chunk: tuple[int, ...]) -> tuple[int, int]:
    """A tile of whole chunks, unless so many periods have been appended that it would be over twice the usual size."""
    periods, units = tile_shape(n_periods, n_units)
    return -(-periods // chunk[0]) * chunk[0], _even_share(chunk[1], 2 * units)


def blocks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _even_share(length: int, most: int) -> int:
    count = -(-length // most)
    return -(-length // count)
