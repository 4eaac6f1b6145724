"""Sizes that are refused before any memory is spent on them."""

from panelpipe.errors import InputError

MOST_UNITS = 500_000_000
MOST_BYTES = 64 * 2**30
MOST_BUILT_LINKS = 200_000_000
MOST_AT_ONE_PLACE = 2_000
MOST_DENSE_UNITS = 20_000


def check_units(count: int, name: str) -> None:
    if count > MOST_UNITS:
        raise InputError(f"{name} claims {count:,} units; the limit is {MOST_UNITS:,}. Check its header.")


def check_sparse(count: int, entries: int, name: str) -> None:
    """A file of a few bytes can claim a size whose empty rows alone would fill the memory."""
    check_units(count, name)
    if count > 10_000_000 + 100 * entries:
        raise InputError(f"{name} claims {count:,} units, with only {entries:,} entries among them. Check its header.")


def check_dense(count: int, name: str) -> None:
    if count > MOST_DENSE_UNITS:
        raise InputError(
            f"{name} is a dense matrix of {count:,} units; the limit is {MOST_DENSE_UNITS:,}. "
            "Give the weights as an edge list or a sparse matrix."
        )
