"""Moves a page's footnotes to the rows that they are about."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from panelpipe.report.sections import Section

MARK = "\ufdd0{}\ufdd1"
"""For `layout`. Unicode keeps these two characters out of all text, so no name can pass for a mark."""
_MARKS = re.compile(MARK.format(r"(\d+)"))
SHORT = 120
OPENING = 50


@dataclass(frozen=True)
class Note:
    text: str
    opening: str | None = None
    """Set when a long note has been shown before, and is folded away behind these words."""


@dataclass(frozen=True)
class Annotated:
    section: Section
    """Without marks, and without the column or row that held them."""
    notes: list[Note]
    """On the whole table, or on a column."""
    row_notes: list[list[Note]]


@dataclass(frozen=True)
class Annotator:
    """Call it on a page's tables in the order of reading."""

    footnotes: Sequence[str]
    _seen: set[str] = field(default_factory=set)

    def __call__(self, section: Section) -> Annotated:
        header, rows, general = list(section.header), list(map(list, section.rows)), self._texts([section.title])
        for row in [row for row in rows if _only_marks(row[1:])]:
            rows.remove(row)
            shared, own = _split([self._texts([cell]) for cell in row[1:]])
            general += shared + [f"{name}: {' '.join(t)}" for name, t in zip(header[1:], own, strict=True) if t]
        shared, by_row = _split([self._texts(row) for row in rows])
        kept = [place for place in range(len(header)) if not _only_marks([row[place] for row in rows])]
        plain = Section(
            _unmarked(section.title),
            [header[place] for place in kept],
            [[_unmarked(row[place]) for place in kept] for row in rows],
        )
        return Annotated(plain, self._notes(general + shared), list(map(self._notes, by_row)))

    def _texts(self, cells: Iterable[str]) -> list[str]:
        numbers = map(int, _MARKS.findall("".join(cells)))
        return [self.footnotes[number - 1] for number in numbers if 0 < number <= len(self.footnotes)]

    def _notes(self, texts: Iterable[str]) -> list[Note]:
        notes = []
        for text in texts:
            again = text in self._seen and len(text) > SHORT
            notes.append(Note(text, f"As above: {textwrap.shorten(text, OPENING, placeholder='…')}" if again else None))
            self._seen.add(text)
        return notes


def _split(lists: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """What all of several have in common, and what is left of each."""
    shared = [text for text in lists[0] if all(text in other for other in lists)] if len(lists) > 1 else []
    return shared, [[text for text in own if text not in shared] for own in lists]


def _only_marks(cells: Sequence[str]) -> bool:
    return any(cells) and not _unmarked("".join(cells))


def _unmarked(text: str) -> str:
    return _MARKS.sub("", text).strip()
