"""Tables of plain text cells, and how numbers are written in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_WORDED = (
    "Label",
    "Finding",
    "Outcome",
    "Test",
    "Value",
    "Source",
    "Horizon",
    "Verdict",
    "Confidence",
    "Dependence that remains",
)


@dataclass(frozen=True)
class Section:
    """A table of plain text cells."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def worded(self) -> list[bool]:
        """For each column, whether it holds words rather than figures."""
        return [place == 0 or name in _WORDED for place, name in enumerate(self.header)]

    @property
    def figure_widths(self) -> list[int]:
        """For each column of figures, the characters that it needs when its cells may break at spaces."""
        columns = zip(self.worded, zip(self.header, *self.rows, strict=True), strict=True)
        return [1 + max(map(len, " ".join(cells).split(" "))) for worded, cells in columns if not worded]


def p_value_text(log10_p: float | None) -> str:
    if log10_p is None:
        return "-"
    if log10_p >= -4:
        return f"{10**log10_p:.4f}"
    exponent = math.floor(log10_p)
    mantissa = round(10 ** (log10_p - exponent), 1)
    return f"{mantissa:.1f}e{exponent}" if mantissa < 10 else f"1.0e{exponent + 1}"


def section_of(title: str, columns: Mapping[str, list[str]]) -> Section:
    """Empty columns are left out."""
    used = {name: cells for name, cells in columns.items() if any(cells)}
    return Section(title, list(used), list(zip(*used.values(), strict=True)))


def error_text(value: float | None, frame: str = "{}") -> str:
    """Two significant digits, a final zero included."""
    return figure(value, ".0f" if 9.95 <= (value or 0) < 1e4 else "#.2g", frame)


def figure(value: float | None, style: str, frame: str = "{}") -> str:
    return "" if value is None else frame.format(format(value, style))
