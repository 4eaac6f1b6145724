"""What every reader is given: the weights' name and options, and the file as bytes, lines or numbers."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.io.tables.columns import decide, examine
from panelpipe.io.tables.text import decode
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow, release_memory
from panelpipe.runtime import files

_NUMBER = r"(?i)^[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|inf|nan)$"
_TRUE, _FALSE = "(?i)^(true|yes|wahr|vrai)$", "(?i)^(false|no|falsch|faux)$"


@dataclass(frozen=True, eq=False)
class Lines:
    """The words of the lines that are not blank. Arrow splits 2 million lines in 0.6 s, and str.split in 4.8 s."""

    name: str
    words: pa.Array
    starts: Array
    """Line k has words[starts[k] : starts[k + 1]]."""
    numbers: Array
    """Where each line is in the file, from 1."""

    @classmethod
    def of(cls, text: str, name: str, comment: str) -> Self:
        lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n" if "\n" in text else "\r").flatten()
        lines = pc.utf8_trim_whitespace(lines)
        filled = pc.and_(pc.not_equal(lines, ""), pc.invert(pc.starts_with(lines, comment)))
        split = pc.utf8_split_whitespace(lines.filter(filled))
        if not len(split):
            raise InputError(f"{name} is empty.")
        numbers = np.flatnonzero(filled.to_numpy(zero_copy_only=False)) + 1
        return cls(name, split.flatten(), split.offsets.to_numpy(), numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, line: int) -> list[str]:
        return self.words[self.starts[line] : self.starts[line + 1]].to_pylist()

    def rest(self) -> Self:
        """All but the first line."""
        return type(self)(self.name, self.words[self.starts[1] :], self.starts[1:] - self.starts[1], self.numbers[1:])

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    def column(self, place: int) -> pa.Array:
        return self.words.take(self.starts[:-1] + place)

    def after(self, count: int) -> pa.Array:
        """The words of every line but its first `count`."""
        kept = np.ones(len(self.words), bool)
        kept[self.starts[:-1, None] + np.arange(count)] = False
        return self.words.filter(kept)

    def error(self, line: int, problem: str) -> InputError:
        start = self.starts[line]
        shown = " ".join(self.words[start : min(start + 12, self.starts[line + 1])].to_pylist())[:60]
        return InputError(f"Line {self.numbers[line]} of {self.name} ({shown!r}) {problem}")

    def refuse(self, wrong: Array, problem: str) -> None:
        """Stop at the first line that `wrong` marks, if there is one."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)


@dataclass(eq=False)
class WeightsSource:
    """A file or an object while it is read. In a message it prints as its name."""

    name: str
    options: WeightsOptions = field(default_factory=WeightsOptions)
    url: str = ""
    encoding: str | None = None
    decimal: str | None = None
    """The user's choice. It was made for the data, so here it only settles what the numbers leave in doubt."""
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    """What each step has assumed or dropped so far."""
    used: set[str] = field(default_factory=set)
    """The options that a reader has asked for with `option`."""

    def __str__(self) -> str:
        return self.name

    def option(self, name: str) -> Any:
        """An option that only some formats have a use for, or None."""
        self.used.add(name)
        return self.options.get(name)

    def content(self, size: int = -1) -> bytes:
        with files.reading(self.name), files.open_file(self.url, files.compression(self.url)) as file:
            return file.read(size) if size >= 0 else file.read()

    def text(self) -> str:
        """With no note on the encoding, for a format in which only the digits matter."""
        return decode(self.content(), self.name, self.encoding)[0]

    def lines(self, comment: str = "# ") -> Lines:
        text, _, notes = decode(self.content(), self.name, self.encoding)
        self.notes += notes
        lines = Lines.of(text, self.name, comment)
        release_memory()
        return lines

    def numbers(self, cells: Any, place: str) -> Array:
        """Cells as float64, with NaN for a missing value. `place` says where they are, for an error."""
        if isinstance(cells, pd.Series) and cells.dtype.kind in "biuf":
            return cells.to_numpy(np.float64, na_value=np.nan)
        text = as_arrow(cells)
        evidence = examine(text)
        if evidence.n_others:
            text = pc.replace_substring_regex(pc.replace_substring_regex(text, _TRUE, "1"), _FALSE, "0")
            evidence = examine(text)
        if evidence.n_others:
            raise InputError(f"{place} has {str(evidence.other)[:40]!r} where a number should be.")
        in_doubt = "," in (evidence.doubtful or "") or self.delimiter == ";"
        return decide(evidence, place, {"delimiter": self.delimiter}, self.decimal if in_doubt else None).convert(text)


def are_numbers(cells: Any) -> Array:
    """Which cells of text look like a number, with either decimal mark."""
    return pc.match_substring_regex(as_arrow(cells), _NUMBER).to_numpy(zero_copy_only=False)


def are_values(cells: Any) -> Array:
    """Which cells of text could be a weight: a number, a truth value or a blank."""
    return np.asarray(pc.match_substring_regex(as_arrow(cells), f"{_NUMBER}|{_TRUE}|{_FALSE}|^$"))


def whole_number(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 40 else None
