"""The options that say how to read a table."""

from collections.abc import Sequence
from typing import Literal, TypedDict


class TableOptions(TypedDict, total=False):
    encoding: str
    delimiter: str
    decimal: Literal[".", ","]
    na_values: Sequence[str]
    flags: str | Sequence[str]
    brackets: Literal["negative", "positive"]
    value_labels: Literal["use", "ignore"]
    sheet: str
    header_row: int
