"""Small dynamic panels with gaps, and the general tests on them without files."""

from dataclasses import replace

import numpy as np
from scipy import sparse

import panelpipe as pp
from panelpipe.api import results_on, selection_of
from panelpipe.families.registry import FAMILIES
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel
from panelpipe.simulation import sampling
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World
from tests.samples import FORMULA, lattice, row_standardised, statistics, tables

ROOK = row_standardised(lattice(5, 6)).toarray()
MAIN = "spatial_lag,time_lag,spacetime_lag,spatial_error"


def draw(W, n_periods, seed=0, *, lag=0.2, time_lag=0.3, error=0.2, factors=0, gaps=None):
    """y, x1 and x2 as (period, unit) arrays, with both fixed effects and skewed errors of uneven variance.

    `gaps` is "cells" for a few missing values of each column, or "ends" for late entry and early exit.
    """
    random, n, length = np.random.default_rng(seed), W.shape[0], n_periods + 5
    W = W.toarray() if sparse.issparse(W) else W
    x1, x2 = random.normal(size=(2, length, n)) + random.normal(size=(2, 1, n)) + random.normal(size=(2, length, 1))
    noise = (random.gamma(2, size=(length, n)) - 2) * random.uniform(0.3, 0.6, n)
    y = x1 - 0.5 * x2 + noise @ np.linalg.inv(np.eye(n) - error * W).T
    y += 0.3 * random.normal(size=n) + 0.3 * random.normal(size=(length, 1))
    y += 2 * random.normal(size=(length, factors)) @ random.normal(size=(factors, n))
    for period in range(1, length):
        y[period] = np.linalg.solve(np.eye(n) - lag * W, y[period] + time_lag * y[period - 1])
    y, x1, x2 = y[5:], x1[5:], x2[5:]
    if gaps == "cells":
        for values, count in ((y, 3), (x1, 1), (x2, 1)):
            values.flat[random.choice(y.size, count, replace=False)] = np.nan
    elif gaps == "ends":
        for values in (y, x1, x2):
            values[:1, 4] = values[:2, 11] = values[-2:, 19] = np.nan
    return {"y": y, "x1": x1, "x2": x2}


def panel_of(sample, W, M=None, W2=None, tile=None):
    weights = {role: Matrix.of(A) for role, A in {"lag": W, "error": M, "spacetime": W2}.items() if A is not None}
    panel = Panel.from_arrays(sample, weights, tile)
    variables = {
        name: replace(old, has_gaps=bool(np.isnan(sample[name]).any())) for name, old in panel.variables.items()
    }
    return replace(panel, variables=variables)


def run(sample, W, M=None, W2=None, *, tile=None, formula=FORMULA, **options):
    """The record of the tests, with the weights taken as they are."""
    settings = {name: options.pop(name) for name in ("fixed_effects", "factors", "contextual") if name in options}
    panel = panel_of(sample, W, M, W2, tile)
    return results_on(panel, "general", parse_formula(formula), selection_of(options), settings).to_dict()


def parameters(record, field="estimate"):
    """Of the last model, by name."""
    return {parameter["name"]: parameter[field] for parameter in record["fits"][-1]["parameters"]}


def numbers(record):
    """Every statistic, estimate and standard error."""
    fitted = [
        parameter[field]
        for fit in record["fits"]
        for parameter in fit["parameters"]
        for field in ("estimate", "standard_error")
    ]
    return np.array([*statistics(record), *fitted], dtype=float)


def on_table(sample, W, formula=FORMULA, edit=lambda table: table, **options):
    """The results from a long table and an edge list, as a user gives them."""
    data, edges = tables(sample, W)
    return pp.general_tests(formula, edit(data), edges, unit="unit", time="time", **options)


def simulated(replications, **process):
    """Monte Carlo's own draws, with a leading axis of replications, and their weights."""
    experiment = read_experiment({"family": "general", "process": process})
    world = World.of(experiment.designs[0], experiment.weights)
    return sampling.draw(experiment.designs[0], world, range(replications)), world.matrices["lag"].rows.read()


def model_of(sample, W):
    return Specification.of(parse_formula(FORMULA), panel_of(sample, W))


def outcome_of(sample, W, tested, estimated=None, **settings):
    """One row, for all the replications of a sample."""
    selection = selection_of({"tested": tested, "estimated": estimated})
    return FAMILIES["general"].evaluate(model_of(sample, W), selection, **settings).outcomes[0]
