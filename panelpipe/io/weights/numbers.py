"""The values of weights and coordinates, from text."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.io.tables.columns import decide, examine
from panelpipe.panel.arrays import Array
from panelpipe.panel.ids import as_arrow

_NUMBER = r"(?i)^[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|inf|nan)$"


@dataclass(frozen=True)
class Numbers:
    """How a file writes its numbers."""

    decimal: str | None = None
    """The user's choice. It was made for the data, so here it only settles what the numbers leave in doubt."""
    delimiter: str | None = None

    def read(self, cells: Any, place: str) -> Array:
        """Cells as float64, with NaN for a missing value. `place` says where they are, for an error."""
        if isinstance(cells, pd.Series) and cells.dtype.kind in "biuf":
            return cells.to_numpy(np.float64, na_value=np.nan)
        text = as_arrow(cells)
        evidence = examine(text)
        if evidence.n_others:
            raise InputError(f"{place} has {str(evidence.other)[:40]!r} where a number should be.")
        in_doubt = "," in (evidence.doubtful or "") or self.delimiter == ";"
        return decide(evidence, place, {"delimiter": self.delimiter}, self.decimal if in_doubt else None).convert(text)


def are_numbers(cells: Any) -> Array:
    """Which cells of text look like a number, with either decimal mark."""
    return pc.match_substring_regex(as_arrow(cells), _NUMBER).to_numpy(zero_copy_only=False)
