"""The families of tests as functions."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from panelpipe import __version__
from panelpipe.errors import InputError, suggest
from panelpipe.families.registry import FAMILIES, Family
from panelpipe.families.selection import Names, Selection, split_names
from panelpipe.inference.outcomes import Evaluation
from panelpipe.inference.records import record_of
from panelpipe.interface.public import public
from panelpipe.io.load import load_panel
from panelpipe.io.options import InputOptions, check_options
from panelpipe.models.own_lags import lagged_level_remarks
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import Formula, parse_formula, parse_terms
from panelpipe.panel.panel import Panel
from panelpipe.report.exhibits import exhibits_of
from panelpipe.report.results import Results

Traces = Literal["auto", "exact", "approximate"]


class TestOptions(InputOptions, total=False):
    """What every test function takes besides its own keywords. Each is also a flag of the same name."""

    method: Names
    conditional: bool
    tested: Names
    estimated: Names
    adjusted_for: Names
    bootstrap: int
    seed: int


@public
def general_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    fixed_effects: Literal["none", "unit", "time", "both"] = "both",
    factors: int | Literal["auto"] = 0,
    contextual: Names = None,
    **options: Unpack[TestOptions],
) -> Results:
    """Test any effects with any others estimated, allowing for gaps, common factors and a variance for each cell.

    The effects are spatial_lag, spatial_error, time_lag, spacetime_lag, contextual, lagged_regressors and serial_error.
    The method is "sandwich", with the companions "hausman" and "cd". There are no adjusted tests and no bootstrap.

    Parameters
    ----------
    fixed_effects : {"both", "none", "unit", "time"}, default "both"
        The fixed effects to remove. With one period, an intercept stands for them.
    contextual : str or list of str, optional
        The terms whose spatial lags the effect of that name covers. By default, all of them.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> results = pp.general_tests(
    ...     FORMULA, DATA, WEIGHTS, unit="state", time="year", tested="spatial_error", estimated="time_lag"
    ... )
    >>> results.to_frame()[["tested", "statistic", "df"]].round(2)
              tested  statistic  df
    0  spatial_error      16.73   1
    """
    settings = {"fixed_effects": fixed_effects, "factors": factors, "contextual": split_names(contextual)}
    return run_tests("general", formula, data, weights, settings, options)


@public
def dynamic_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    approach: Literal["transformation", "direct"] | None = None,
    **options: Unpack[TestOptions],
) -> Results:
    """Test for a time lag, a space-time lag and a spatial lag, with unit and period effects (Leiluo).

    The effects are time_lag, spacetime_lag and spatial_lag. They are tested jointly, and each both alone and adjusted
    for the other two; none is estimated. The methods are the paper's "lm" and "qml", and "sandwich", which is the one
    to read when there are many units and few periods. The panel must be balanced.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> results = pp.dynamic_tests(FORMULA, DATA, WEIGHTS, unit="state", time="year", tested="time_lag")
    >>> results.to_frame()[["method", "statistic", "df"]].round(2)
         method  statistic  df
    0  sandwich      14.89   1
    1       qml     498.78   1
    2        lm     498.78   1
    """
    return run_tests("dynamic", formula, data, weights, {"approach": approach}, options)


@public
def short_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    fixed_effects: Literal["unit", "both"] = "both",
    restrictions: Sequence[Mapping[str, float]] | None = None,
    traces: Traces = "auto",
    **options: Unpack[TestOptions],
) -> Results:
    """Test for time, space-time and spatial lags and a spatial error with many units and few periods (Yang).

    The effects are time_lag, spacetime_lag, spatial_lag and spatial_error. Each standard test estimates those that it
    does not test. The methods are the paper's "aqs" and "saqs", and "sandwich". The panel must be balanced, with 4 to
    60 periods.

    Parameters
    ----------
    fixed_effects : {"both", "unit"}, default "both"
        Unit and period effects, or unit effects only.
    restrictions : list of dict, optional
        One linear hypothesis, in place of the standard tests. Each entry says that a weighted sum of effects or slopes
        is zero: `[{"spatial_lag": 1, "spatial_error": -1}]` tests that those two are equal.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> options = {"unit": "state", "time": "year", "periods": "1981:1986", "method": "sandwich"}
    >>> results = pp.short_tests(FORMULA, DATA, WEIGHTS, tested="spatial_error", estimated="time_lag", **options)
    >>> results.to_frame()[["tested", "statistic", "df"]].round(2)
              tested  statistic  df
    0  spatial_error      13.64   1
    """
    settings = {"fixed_effects": fixed_effects, "restrictions": restrictions, "traces": traces}
    return run_tests("short", formula, data, weights, settings, options)


@public
def static_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    fixed_effects: Literal["none", "unit", "time", "both"] = "none",
    traces: Traces = "auto",
    **options: Unpack[TestOptions],
) -> Results:
    """Test for a spatial lag, a spatial error and, without fixed effects, random effects (He and Lin).

    The effects are spatial_lag, spatial_error and random_effects. The methods are "lm", "qml" and "sandwich", with the
    companions "moran", "honda" and "cd". The panel must be balanced.

    Parameters
    ----------
    fixed_effects : {"none", "unit", "time", "both"}, default "none"
        The fixed effects to remove.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> options = {"unit": "state", "time": "year", "fixed_effects": "unit", "method": "lm"}
    >>> results = pp.static_tests(FORMULA, DATA, WEIGHTS, tested="spatial_error", adjusted_for="spatial_lag", **options)
    >>> results.to_frame()[["tested", "statistic", "df"]].round(2)
              tested  statistic  df
    0  spatial_error      89.34   1
    """
    return run_tests("static", formula, data, weights, {"fixed_effects": fixed_effects, "traces": traces}, options)


@public
def cross_section_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    contextual: Names = None,
    held: Mapping[str, float] | None = None,
    traces: Traces = "auto",
    **options: Unpack[TestOptions],
) -> Results:
    """Test for a spatial lag and a spatial error in one period (Fang, Park and Zhang).

    The effects are spatial_lag, spatial_error and contextual. The methods are "lm", "qml" and "sandwich", with the
    companion "moran".

    Parameters
    ----------
    contextual : str or list of str, optional
        Terms whose spatial lags are tested too, as in the spatial Durbin model. By default, none.
    held : dict, optional
        Values other than zero for effects that are not estimated, as in `{"spatial_lag": 0.3}`.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> options = {"unit": "state", "time": "year", "periods": "1980:1980", "method": "lm"}
    >>> results = pp.cross_section_tests(FORMULA, DATA, WEIGHTS, tested="spatial_error", **options)
    >>> results.to_frame()[["tested", "statistic", "df"]].round(2)
              tested  statistic  df
    0  spatial_error       6.87   1
    """
    settings = {"contextual": split_names(contextual), "held": held, "traces": traces}
    return run_tests("cross-section", formula, data, weights, settings, options)


@public
def network_tests(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    contextual: Names = None,
    held: Mapping[str, float] | None = None,
    traces: Traces = "auto",
    **options: Unpack[TestOptions],
) -> Results:
    """Test for peer effects, correlated shocks and contextual effects, with group effects (Doğan, Taşpınar and Bera).

    Those effects are spatial_lag, spatial_error and contextual. The methods are "lm" and "gmm", with the companion "f".
    The data has one period. The groups are the column `group`, or else the network's connected components.

    Parameters
    ----------
    contextual : str or list of str, optional
        The terms whose means over a member's peers enter the model. By default, none.

    Returns
    -------
    Results
        A row for each test. Print it, or take `to_frame()`.

    Examples
    --------
    >>> import panelpipe as pp
    >>> from panelpipe.example import DATA, FORMULA, WEIGHTS
    >>> options = {"unit": "state", "time": "year", "periods": "1980:1980", "method": "lm"}
    >>> results = pp.network_tests(FORMULA, DATA, WEIGHTS, contextual="unemp", tested="spatial_lag", **options)
    >>> results.to_frame()[["tested", "statistic", "df"]].round(2)
            tested  statistic  df
    0  spatial_lag       1.21   1
    """
    settings = {"contextual": split_names(contextual), "held": held, "traces": traces}
    return run_tests("network", formula, data, weights, settings, options)


def run_tests(
    family: str,
    formula: str,
    data: Any,
    weights: Any,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
    exhibits: bool = False,
) -> Results:
    """Load the data and test it. `settings` are the family's own keywords, and `options` are `TestOptions`."""
    check_keys(f"The {family} tests have", options, [*TestOptions.__annotations__, *settings])
    inputs = check_options({key: value for key, value in options.items() if key in InputOptions.__annotations__})
    parsed, selection = parse_formula(formula), selection_of(options)
    panel = load_panel(data, weights, columns_needed(parsed, settings), inputs, keeps_gaps=FAMILIES[family].keeps_gaps)
    return results_on(
        panel, family, parsed, selection, settings, options.get("bootstrap"), options.get("seed"), exhibits
    )


def check_keys(subject: str, options: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in options:
        if key in ("workers", "scheduler"):
            raise InputError(f"{key} is for the command line. In Python, the active distributed.Client does the work.")
        if key not in known:
            raise InputError(f"{subject} no option {key!r}.{suggest(key, known)}")


def selection_of(options: Mapping[str, Any]) -> Selection:
    lists = (options.get(key) for key in ("tested", "estimated", "adjusted_for"))
    return Selection.of(options.get("method"), options.get("conditional", True), *lists)


def columns_needed(formula: Formula, settings: Mapping[str, Any]) -> tuple[str, ...]:
    contextual = split_names(settings.get("contextual"))
    return tuple(dict.fromkeys([*formula.columns, *(parse_terms(contextual).columns if contextual else ())]))


def results_on(
    panel: Panel,
    family: str,
    formula: Formula,
    selection: Selection,
    settings: Mapping[str, Any],
    bootstrap: int | None = None,
    seed: int | None = None,
    exhibits: bool = False,
) -> Results:
    """Test a panel that is already loaded. `exhibits` adds what an HTML report plots."""
    model = Specification.of(formula, panel)
    evaluation = FAMILIES[family].evaluate(model, selection, **settings).remarking(*lagged_level_remarks(model))
    model = model.absorbing(FAMILIES[family].absorbed(evaluation.settings))
    record = run_record(
        family, formula, model.panel, evaluation, _unused(panel, FAMILIES[family], selection, evaluation)
    )
    if bootstrap is not None:
        from panelpipe.simulation.bootstrap import add_bootstrap

        add_bootstrap(record, family, model, evaluation, bootstrap, seed or 0)
    if exhibits:
        record["exhibits"] = exhibits_of(model)
    return Results(record)


def run_record(
    family: str, formula: Formula, panel: Panel, evaluation: Evaluation, notes: Sequence[str] = ()
) -> dict[str, Any]:
    heading = {"family": family, "formula": formula.text, "n_units": panel.n_units, "n_periods": panel.n_periods}
    record = record_of(evaluation, heading, [*panel.notes, *notes])
    return record | {"provenance": {"panelpipe": __version__, **panel.provenance}}


def _unused(panel: Panel, family: Family, selection: Selection, evaluation: Evaluation) -> list[str]:
    """Notes on what the user supplied and the family had no use for."""
    notes = []
    if "error" not in family.roles and "error" in panel.weights:
        notes.append(f"The error weights are not used: the {family.name} tests do not allow for a spatial error.")
    if "spacetime" not in family.roles and "spacetime" in panel.weights:
        notes.append("The space-time weights are not used: this model has no space-time lag.")
    if not family.absorbed({}).groups and panel.groups:
        notes.append("The groups are not used: only the network tests have group effects.")
    if absent := [method for method in selection.methods if all(o.method != method for o in evaluation.outcomes)]:
        notes.append(f"None of these tests exists by {' or '.join(absent)}.")
    return notes
