"""Text files of whitespace-separated words, split without a Python object for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of a file that are not blank."""

    name: str
    words: pa.Array
    starts: Array
    """Line k has words[starts[k] : starts[k + 1]]."""
    numbers: Array
    """Where each line is in the file, from 1."""

    @classmethod
    def of(cls, text: str, name: str, comment: str = "# ") -> Self:
        lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n" if "\n" in text else "\r").flatten()
        lines = pc.utf8_trim(lines, " \t\r\f\v\x1a\xa0")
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

    def error(self, line: int, problem: str) -> InputError:
        start = self.starts[line]
        shown = " ".join(self.words[start : min(start + 12, self.starts[line + 1])].to_pylist())[:60]
        return InputError(f"Line {self.numbers[line]} of {self.name} ({shown!r}) {problem}")


def whole_number(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 40 else None
