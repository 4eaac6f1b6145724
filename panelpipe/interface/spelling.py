"""Messages are written with flags. This respells them for those who wrote Python or TOML."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from panelpipe.errors import InputError
from panelpipe.interface.options import OPTIONS, flag

Spelling = Literal["flags", "keywords", "keys"]

_KEYS = {flag(key): key for key in OPTIONS} | {"-w": "weights"}
_PHRASES = {
    "--no-conditional": ("conditional=False", "`conditional = false`"),
    "--undirected": ("undirected=True", "`undirected = true`"),
    "--overwrite": ("overwrite=True", "--overwrite"),  # no key does this; the user runs ingest
    "panelpipe test general": ("general_tests", 'family = "general"'),
    "panelpipe ingest": ("ingest", "panelpipe ingest"),
}
"""As a keyword and as a key."""
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ENDS = r"(?=[.,;:)`]*(?:\s|$))"
_NUMBER = r"\d+|[KD]"
_LIST = r"[\w.]+(?:,[\w.]*\w)+(?:\[,\w+\])?|MAP\.shp"
_PLACES = {"weights": "weights.NAME.source"}
"""Keys that a pipeline file has under another name."""

_inside = ContextVar("inside", default=False)


@contextmanager
def errors_in(spelling: Spelling, arguments: Iterable[Any] = ()) -> Iterator[None]:
    """Respell an InputError as it leaves. Keywords yield to an outer choice, such as the command line's.

    `arguments` are what the user passed; a path among them is never respelled.
    """
    wanted = spelling == "keys" or (spelling == "keywords" and not _inside.get())
    token = _inside.set(True)
    try:
        yield
    except InputError as error:
        if wanted:
            paths = [str(one) for one in arguments if isinstance(one, str | os.PathLike)]
            error.args = (respelled(str(error), spelling, [*paths, *map(os.path.basename, paths)]),)
        raise
    finally:
        _inside.reset(token)


def respelled(text: str, spelling: Spelling, kept: Iterable[str] = ()) -> str:
    """`--missing keep` as `missing="keep"`. Quoted text, parts of words or paths, and `kept` stay as they are."""
    if spelling == "flags":
        return text
    own = "".join(f"{re.escape(one)}|" for one in kept if re.search(r"\s-|-\S+\s|panelpipe ", one))
    tokens = re.compile(rf"{own}(?<!\w)(?:{_QUOTED})|(?<![^\s(`])({'|'.join(_PHRASES)}|--[a-z-]+|-w){_ENDS}")
    done, place, last = "", 0, None
    while found := tokens.search(text, place):
        between, word, place = text[place : found.start()], found[0], found.end()
        if found[1] in _PHRASES:
            word = _PHRASES[word][spelling == "keys"]
        elif found[1] in _KEYS:
            values, length = _values(_KEYS[word], text[place:])
            word, place = _written(_KEYS[word], values, spelling), place + length
            between, last = ", " if last == found.start() - 1 else between, place
        done += between + word
    return done + text[place:]


def _values(key: str, rest: str) -> tuple[list[str], int]:
    """The values that follow a flag, as literals, and the length of their text."""
    choices = "|".join(re.escape(one) for one in OPTIONS[key].choices if one[0].isalpha())
    if choices := "moments|ml" if key == "method" else choices:
        found = re.match(rf" ((?:{choices})(?:(?: or |\|)(?:{choices}))*){_ENDS}", rest)
        if found:
            return [f'"{one}"' for one in re.split(r" or |\|", found[1])], found.end()
    if found := re.match(rf" (?:({_QUOTED}|{_NUMBER})|({_LIST})){_ENDS}", rest):
        return [found[1] or f'"{found[2]}"'], found.end()
    return [], 0


def _written(key: str, values: list[str], spelling: Spelling) -> str:
    if spelling == "keywords":
        return f"{key}={' or '.join(values)}"
    key = _PLACES.get(key, key)
    return " or ".join(f"`{key} = {value}`" for value in values) or f"`{key}`"
