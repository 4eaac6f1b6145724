"""The errors that a user can put right."""

import difflib
import re
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, weights or options. The message names the cause and the remedy.

    It names keywords in Python, flags on the command line, and keys for a pipeline file.

    Parameters
    ----------
    *parts : object
        The message. Credentials are taken out of its URLs.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 2, or 1 when storage or a cluster failed and running again may succeed.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA
    >>> try:
    ...     pp.dynamic_tests(FORMULA, DATA, unit="state", time="year")
    ... except pp.InputError as error:
    ...     print(error)
    The tests need weights. Give a weights file with weights=, or a store that was ingested with one.
    """

    exit_status = 2

    def __init__(self, *parts: object) -> None:
        super().__init__(*(redact_urls(part) if isinstance(part, str) else part for part in parts))


class Unreachable(InputError):
    """Storage or a cluster refused, was full or did not answer. That says nothing about the input, and may pass."""

    exit_status = 1


class Damaged(InputError):
    """The storage answered, and what it holds is not a whole store. Nothing else justifies a rebuild."""


def redact(location: str) -> str:
    """A location without credentials and query string, fit to be shown or stored. A ? that is a wildcard stays."""
    if "://" not in location:
        return location
    location = re.sub(r"(?<=://)([^/?]*@|[^/:\[]*:(?!\d+[/?#])[^@]*@)+", "", location)
    return re.split(r"[?#]" if re.search(r"(?i)https?://", location) else r"\?[^/]*=", location)[0]


def redact_urls(text: str) -> str:
    """The same for every URL in a sentence."""
    return re.sub(r"""\w{0,20}://\S*[^\s.,:;'")]""", lambda url: redact(url[0]), text)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, with a leading space, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 unit", "1,200 units"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
