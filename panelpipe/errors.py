"""The errors that a user can put right."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, weights or options. The message names the cause and the remedy; the command line exits with 2."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, with a leading space, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 unit", "1,200 units"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
