"""How a panel is cut into tiles."""

TILE_CELLS = 2**20
"""Cells of one variable that a task reads: 8 MB, so a model of a dozen columns stays near 100 MB a task."""
TILE_PERIODS = 512
MOST_UNITS = 2**17
FEWEST_UNITS = 64


def tile_shape(n_periods: int, n_units: int) -> tuple[int, int]:
    """The (periods, units) of a tile.

    The unit count allows for all the periods of those units being joined in one task, at up to twice a tile's size.
    """
    periods = _even_share(n_periods, TILE_PERIODS)
    units = min(TILE_CELLS // periods, 2 * TILE_CELLS // n_periods, MOST_UNITS)
    return periods, _even_share(n_units, max(units, FEWEST_UNITS))


def blocks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _even_share(length: int, most: int) -> int:
    count = -(-length // most)
    return -(-length // count)
