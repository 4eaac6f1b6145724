"""The results of one run, as users receive them."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from panelpipe.report.display import as_html, as_text

if TYPE_CHECKING:
    import pandas as pd


class Results:
    """Tests, fitted models and notes. Print it, or take `to_frame()` or `to_dict()`."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        """`record` is what `to_dict` gave, perhaps by way of a JSON file."""
        self._record = dict(record)

    def to_dict(self) -> dict[str, Any]:
        """Everything, in plain types that JSON can hold."""
        return copy.deepcopy(self._record)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each test. A list of effects is written as its names joined by commas."""
        import pandas as pd

        rows = [
            {name: ",".join(value) if isinstance(value, list) else value for name, value in test.items()}
            for test in self._record["tests"]
        ]
        numbers = ["statistic", "p_value", "log10_p", "signed_root", "estimate", "approximation_error"]
        numbers += ["bootstrap_p_value"] if "bootstrap_p_value" in rows[0] else []
        frame = pd.DataFrame(rows).drop(columns="details")
        return frame.astype({"df": "Int64"} | dict.fromkeys(numbers, "float64"))

    def __str__(self) -> str:
        return as_text(self._record)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self._record)
