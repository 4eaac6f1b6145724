"""The results of one run, as users receive them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

from panelpipe.errors import InputError
from panelpipe.report.display import as_html, as_text
from panelpipe.report.estimates import coefficients, with_interval
from panelpipe.report.formats import ESTIMATE_COLUMNS, estimate_rows, render

if TYPE_CHECKING:
    import pandas as pd


_NUMBERS = ["estimate", "standard_error", "p_value", "lower", "upper"]


class Results:
    """Tests, fitted models and notes. Print it for the table; a notebook shows it as HTML.

    Parameters
    ----------
    record : dict
        What `to_dict` gave, perhaps by way of a JSON file. The test functions make their results themselves.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> results = pp.dynamic_tests(FORMULA, DATA, WEIGHTS, unit="state", time="year", method="sandwich")
    >>> len(results.to_frame())
    7
    >>> str(pp.Results(results.to_dict())) == str(results)
    True
    """

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._record = dict(record)

    def to_dict(self) -> dict[str, Any]:
        """Everything, in plain types that JSON can hold.

        Returns
        -------
        dict
            A copy of the record, exactly as the command line writes it in JSON.
        """
        return copy.deepcopy(self._record)

    def to_frame(self) -> "pd.DataFrame":
        """The tests as a table. A list of effects is written as its names joined by commas.

        Returns
        -------
        pandas.DataFrame
            A row for each test. Fitted models that have no tests give a row for each coefficient and each impact.
        """
        import pandas as pd

        if not self._record["tests"]:
            estimates = pd.DataFrame(estimate_rows(self._record), columns=ESTIMATE_COLUMNS)
            return estimates.astype(dict.fromkeys(_NUMBERS, float))
        rows = [
            {name: ",".join(value) if isinstance(value, list) else value for name, value in test.items()}
            for test in self._record["tests"]
        ]
        numbers = ["statistic", "p_value", "log10_p", "signed_root", "estimate", "approximation_error"]
        numbers += ["bootstrap_p_value"] if "bootstrap_p_value" in rows[0] else []
        frame = pd.DataFrame(rows).drop(columns="details")
        return frame.astype({"df": "Int64"} | dict.fromkeys(numbers, "float64"))

    def to_html(self) -> str:
        """The results as a report.

        Returns
        -------
        str
            A whole page that needs no other file.
        """
        return render(self._record, "html")

    def to_latex(self) -> str:
        """The results as tables for a paper.

        Returns
        -------
        str
            LaTeX that needs the booktabs package.
        """
        return render(self._record, "latex")

    def __str__(self) -> str:
        return as_text(self._record)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self._record)


class Fitted(Results):
    """Results with a fitted model, which `fit` and `diagnose` give.

    Parameters
    ----------
    record : dict
        What `to_dict` gave. A model that is rebuilt from it has everything but its residuals.
    residuals : callable, optional
        Computes the residuals when they are asked for. `fit` and `diagnose` supply it.
    exhibits : callable, optional
        The same for what a report plots.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> fitted = pp.fit(FORMULA, DATA, WEIGHTS, unit="state", time="year", effects="spatial_lag", method="ml")
    >>> fitted.impacts().query("term == 'log(emp)'")[["kind", "estimate", "standard_error"]].round(3)
           kind  estimate  standard_error
    6    direct     0.690           0.029
    7  indirect     0.174           0.027
    8     total     0.864           0.037
    >>> fitted.residuals.shape
    (17, 48)
    """

    def __init__(
        self,
        record: Mapping[str, Any],
        residuals: Callable[[], Any] | None = None,
        exhibits: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__(record)
        self._residuals, self._exhibits = residuals, exhibits

    def to_html(self) -> str:
        """The results as a report. Its plots of the residuals read the data again.

        Returns
        -------
        str
            A whole page that needs no other file.
        """
        return render(self._record | ({"exhibits": self._exhibits()} if self._exhibits else {}), "html")

    @property
    def params(self) -> "pd.Series":
        """The slopes and the effects."""
        return self._table()["estimate"]

    @property
    def std_errors(self) -> "pd.Series":
        """The standard errors of `params`."""
        return self._table()["standard_error"]

    @property
    def pvalues(self) -> "pd.Series":
        """The two-sided p-values of `params`, by the normal distribution."""
        return self._table()["p_value"]

    @property
    def cov(self) -> "pd.DataFrame":
        """The covariance matrix of `params`."""
        import pandas as pd

        names = self.params.index
        return pd.DataFrame([row[:-1] for row in self._fit["covariance"][:-1]], names, names, dtype=float)

    def conf_int(self, level: float = 0.95) -> "pd.DataFrame":
        """Confidence intervals of the coefficients, by the normal distribution.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns `lower` and `upper`, indexed like `params`.
        """
        return self._table(_checked(level))[["lower", "upper"]]

    def impacts(self, level: float = 0.95) -> "pd.DataFrame":
        """The mean effect of a change in each regressor: on the unit itself, on the others, and in total.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, `horizon` ("short", or "long" in a dynamic model) and `kind` ("direct", "indirect" or
            "total"), with its `estimate`, `standard_error`, `p_value`, `lower` and `upper`.
        """
        import pandas as pd

        level = _checked(level)
        rows = [with_interval(impact, level) for impact in self._fit["impacts"]]
        return pd.DataFrame(rows, columns=["term", "horizon", "kind", *_NUMBERS]).astype(dict.fromkeys(_NUMBERS, float))

    @property
    def residuals(self) -> Any:
        """The estimated innovations, as an `xarray.DataArray` by time and unit. For a store it is lazy."""
        if self._residuals is None:
            raise InputError("Results from a record or a pickle have no data, and so no residuals. Fit again.")
        return self._residuals()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_residuals": None, "_exhibits": None}  # the data stays behind

    @property
    def _fit(self) -> Mapping[str, Any]:
        return _models(self._record)[0]

    def _table(self, level: float = 0.95) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(coefficients(self._fit, level), columns=["name", *_NUMBERS]).set_index("name").astype(float)


def compare(fits: Mapping[str, Results] | Sequence[Results]) -> Results:
    """Several fitted models as one table, with a column for each.

    Parameters
    ----------
    fits : dict or list of Fitted
        The results of `fit` or `diagnose`. A dictionary's keys head the columns.

    Returns
    -------
    Results
        Print it, or take `to_latex()` for a paper.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> options = {"unit": "state", "time": "year", "method": "ml"}
    >>> lag = pp.fit(FORMULA, DATA, WEIGHTS, effects="spatial_lag", **options)
    >>> error = pp.fit(FORMULA, DATA, WEIGHTS, effects="spatial_error", **options)
    >>> table = pp.compare({"Lag": lag, "Error": error})
    >>> [model["name"] for model in table.to_dict()["fits"]]
    ['Lag', 'Error']
    """
    listed = fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else ()
    if not listed or not all(isinstance(fit, Results) for fit in listed):
        raise InputError("compare takes a list or a dictionary of the results of fit or diagnose.")
    records, titles = [fit.to_dict() for fit in listed], []
    columns: list[dict[str, Any]] = []
    for name, record in zip(fits if isinstance(fits, Mapping) else [""] * len(records), records, strict=True):
        models = _models(record)
        titles.append(str(name) or f"({len(columns) + 1})")
        for number, model in enumerate(models, start=1):
            own = (model.get("name") or f"({number})") if len(models) > 1 and name != "" else model.get("name")
            columns.append({**model, "name": " ".join(filter(None, [str(name), own])) or None})
    notes = []
    for note in dict.fromkeys(note for record in records for note in record["notes"]):
        owners = [title for title, record in zip(titles, records, strict=True) if note in record["notes"]]
        notes.append(note if len(owners) == len(records) else f"For {', '.join(owners)}: {note}")
    if len({(r["n_units"], r["n_periods"], r["provenance"].get("standardize")) for r in records}) > 1:
        notes.append("The models differ in their units, periods or weights. The heading has those of the first.")
    shared = {key: records[0][key] for key in ("schema", "n_units", "n_periods", "provenance")}
    formula = "; ".join(dict.fromkeys(record["formula"] for record in records))
    return Results(
        shared | {"family": "fit", "formula": formula, "settings": {}, "notes": notes, "tests": [], "fits": columns}
    )


def _models(record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if not (models := [fit for fit in record["fits"] if "impacts" in fit]):
        raise InputError("These results have no fitted model. Read their notes, or call fit.")
    return models


def _checked(level: float) -> float:
    if not isinstance(level, Real) or not 0.5 <= level < 1:
        raise InputError(f"level is the interval's coverage, such as 0.95, not {level!r}.")
    return level
