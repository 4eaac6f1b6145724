"""The options that say how to read a table."""

from collections.abc import Sequence
from typing import Literal, TypedDict


class TableOptions(TypedDict, total=False):
    encoding: str
    delimiter: str
    decimal: Literal[".", ","]
    na_values: Sequence[str]
    sheet: str
    header_row: int
