"""Small simulated samples, and a way to test them without files."""

import numpy as np
import pandas as pd
from scipy import sparse

from panelpipe.api import results_on, selection_of
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel

FORMULA = "y ~ x1 + x2"
SETTINGS = ("approach", "fixed_effects", "held", "traces")


def row_standardised(links):
    totals = np.asarray(links.sum(axis=1)).ravel()
    return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ links


def directed(n, seed, neighbours=3, islands=0):
    """Asymmetric weights of uneven size, not standardised."""
    random = np.random.default_rng(seed)
    weights = np.zeros((n, n))
    for unit in range(islands, n):
        others = random.choice(np.delete(np.arange(islands, n), unit - islands), neighbours, replace=False)
        weights[unit, others] = random.uniform(0.05, 0.45, neighbours)
    return weights


def lattice(rows, columns, queen=False):
    first, second = (sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (rows, columns))
    links = sparse.kronsum(second, first) + queen * sparse.kron(first, second)
    return sparse.csr_array(links)


def draw(weights, n_periods, seed, lag=0.0, error=0.0, error_weights=None, unit_sd=0.7):
    """y, x1 and x2 as (period, unit) arrays, with skewed errors."""
    random, n = np.random.default_rng(seed), weights.shape[0]

    def spread(matrix, coefficient, values):
        system = sparse.eye_array(n, format="csc") - coefficient * sparse.csc_array(matrix)
        return sparse.linalg.splu(system).solve(values.T).T if coefficient else values

    x1, x2 = random.normal(1, 1, (2, n_periods, n))
    noise = (random.gamma(2, size=(n_periods, n)) - 2) / np.sqrt(2) + unit_sd * random.normal(size=n)
    noise = spread(weights if error_weights is None else error_weights, error, noise)
    return {"y": spread(weights, lag, 1 + x1 - 0.5 * x2 + noise), "x1": x1, "x2": x2}


def regressors(sample, intercept=False):
    return np.stack([np.ones_like(sample["x1"])] * intercept + [sample["x1"], sample["x2"]], axis=-1)


def panel_of(sample, weights, error_weights=None, tile=None):
    given = {"lag": weights, "error": error_weights}
    return Panel.from_arrays(sample, {role: Matrix.of(w) for role, w in given.items() if w is not None}, tile)


def run(family, sample, weights, error_weights=None, *, tile=None, formula=FORMULA, **options):
    """The record of a family's tests on arrays, with the weights taken as they are."""
    settings = {name: options.pop(name) for name in SETTINGS if name in options}
    panel = panel_of(sample, weights, error_weights, tile)
    return results_on(panel, family, parse_formula(formula), selection_of(options), settings).to_dict()


def hypothesis_of(row):
    return {field: tuple(row[field]) for field in ("tested", "estimated", "adjusted_for")}


def statistics(record):
    return np.array([row["statistic"] for row in record["tests"]], dtype=float)


def tables(sample, weights):
    """The sample as a long table, and its weights as an edge list."""
    period, unit = np.indices(sample["y"].shape)
    data = pd.DataFrame({"unit": unit.ravel(), "time": period.ravel()} | {k: v.ravel() for k, v in sample.items()})
    links = sparse.coo_array(weights)
    return data, pd.DataFrame({"source": links.row, "target": links.col, "weight": links.data})
