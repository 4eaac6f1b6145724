"""The bias, spread and coverage of `fit`, against the process that made the samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from panelpipe.diagnosis.sizes import NORMAL_95
from panelpipe.errors import InputError
from panelpipe.fitting import fit_specification
from panelpipe.models.impacts import KINDS, LONG, SHORT
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Panel
from panelpipe.panel.tiling import blocks
from panelpipe.simulation.experiment import Design
from panelpipe.simulation.process import EFFECTS
from panelpipe.simulation.sampling import World

FILE = "estimates.csv"
MOST_UNITS = 20_000
"""For the true impacts, which take a solve for each unit."""
_QUANTITY = ["method", "term", "horizon", "kind"]
_COLUMNS_AT_ONCE = 128


def rows_of(design: Design, panel: Panel, method: str) -> list[dict[str, Any]]:
    """One sample's parameters, but for the variance, and its impacts."""
    settings = {"fixed_effects": None, "factors": 0, "contextual": None, "traces": "auto", **design.settings}
    effects, formula = settings.pop("effects"), parse_formula(design.formula)
    if method == "ml" and panel.has_gaps:
        raise InputError("The likelihood needs a panel without gaps. Use the method moments.")
    fits, _ = fit_specification(Specification.of(formula, panel), formula, [effects], settings | {"method": method})
    record = fits[0].record()
    parameters = [{"term": row.pop("name"), "horizon": "", "kind": "parameter", **row} for row in record["parameters"]]
    return parameters[:-1] + record["impacts"]


def summary(design: Design, rows: pd.DataFrame, given: Mapping[str, Any]) -> pd.DataFrame:
    truth, table = _truth(design, given, set(rows["horizon"])), []
    for (method, term, horizon, kind), own in rows.groupby(_QUANTITY, sort=False):
        true = truth.get((term, horizon, kind), np.nan)
        known = own[["estimate", "standard_error"]].astype(float).dropna(subset="estimate")
        estimates, errors = known["estimate"], known["standard_error"]
        errors = errors[errors > 0]
        covered = (estimates[errors.index] - true).abs() < NORMAL_95 * errors
        table.append(
            dict(zip(_QUANTITY, (method, term, horizon, kind), strict=True))
            | {
                "truth": true,
                "mean": estimates.mean(),
                "bias": estimates.mean() - true,
                "standard_deviation": estimates.std(),
                "rmse": np.sqrt(((estimates - true) ** 2).mean()),
                "mean_standard_error": errors.mean(),
                "coverage": np.nan if np.isnan(true) else covered.mean(),
                "intervals": len(errors),
                "replications": len(estimates),
                "failed": design.replications - len(estimates),
            }
        )
    return pd.DataFrame(table)


def _truth(design: Design, given: Mapping[str, Any], horizons: set[str]) -> dict[tuple[str, str, str], float]:
    """By term, horizon and kind. What the process does not settle is left out."""
    process, formula = design.process, parse_formula(design.formula)
    if formula.response != "y":
        return {}
    if design.own.generator:
        known = {name: value for name, value in design.own.parameters.items() if isinstance(value, int | float)}
        return {(name, "", "parameter"): value for name, value in known.items() if name in EFFECTS}
    slopes, contextual = process.by_regressor(process.slopes), process.by_regressor(process.contextual)
    known = {effect: getattr(process, effect) for effect in EFFECTS if effect != "contextual"}
    known |= {**slopes, **{f"W({name})": value for name, value in contextual.items()}}
    known |= {"Intercept": process.intercept} if process.fixed_effects == "none" else {}
    if not process.serial_error:
        known |= {f"lag({name})": 0.0 for name in slopes}
    elif "lagged_regressors" in design.settings["effects"]:  # the lags then stand in for the serial error
        del known["time_lag"], known["spacetime_lag"]
    truth = {(name, "", "parameter"): value for name, value in known.items()}

    matrices = World.of(design, given).spreader.matrices
    weights, identity = matrices["lag"], sparse.eye_array(matrices["lag"].shape[0])
    at_once = identity - process.spatial_lag * weights
    carried = process.time_lag * identity + process.spacetime_lag * matrices.get("spacetime", weights)
    for horizon, system in ((SHORT, at_once), (LONG, at_once - carried)):
        if horizon not in horizons or weights.shape[0] > MOST_UNITS:
            continue
        multipliers = _multipliers(system, weights)
        for name in slopes:
            direct, total = multipliers @ (slopes[name], contextual[name])
            truth |= {(name, horizon, k): v for k, v in zip(KINDS, (direct, total - direct, total), strict=True)}
    return truth


def _multipliers(system: Any, weights: sparse.csr_array) -> Any:
    """The mean diagonal entry and the mean row sum of R and of RW, where R is the inverse of `system`.

    They are exact, and share no code with the estimated impacts that they judge.
    """
    n_units, solve, sums = weights.shape[0], splu(sparse.csc_array(system)).solve, np.zeros((2, 2))
    for side, matrix in enumerate((sparse.eye_array(n_units, format="csc"), sparse.csc_array(weights))):
        for columns in blocks(n_units, _COLUMNS_AT_ONCE):
            responses = solve(matrix[:, columns].toarray())
            sums[:, side] += np.trace(responses[columns]), responses.sum()
    return sums / n_units
