"""How often `diagnose` names the model that made the data, and how often it is clearly wrong.

python -m benchmarks.diagnosis --replications 20 --studies cross-section short-panel
"""

import argparse
from collections import Counter
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse
from scipy.spatial import distance

from panelpipe.families.selection import Selection
from panelpipe.io.weights.weights import Weights
from panelpipe.simulation.experiment import Design, Experiment
from panelpipe.simulation.process import Process
from panelpipe.studies.montecarlo import run_experiment

FORMULA = "y ~ x1 + x2"
LAG, ERROR = {"spatial_lag": 0.4}, {"spatial_error": 0.4}
TIME, SPACETIME, CONTEXT = {"time_lag": 0.3}, {"spacetime_lag": 0.2}, {"contextual": 0.5}
SPATIAL = [{}, LAG, ERROR, LAG | ERROR]
DYNAMIC = [*SPATIAL, TIME, TIME | LAG, TIME | ERROR, TIME | LAG | SPACETIME, TIME | LAG | SPACETIME | ERROR]
ROUGH = {"weights": "town", "errors": "lognormal", "heteroskedasticity": "neighbours"}
"""Skewed errors whose variance follows the number of neighbours, which is high in the middle of the map."""
PANEL = {"fixed_effects": "both"}
REAL = {"units": 144, "periods": 10, "regressors": ["regional", "persistent"], **PANEL}
"""Regressors that last over time, one of which is smooth over the map."""
STRONG_TIME, USUAL = {"time_lag": 0.6}, [{}, LAG, ERROR]
STUDIES = {
    "small-cross-section": ({"units": 49}, SPATIAL),
    "cross-section": ({"units": 400}, SPATIAL),
    "rough-cross-section": ({"units": 400, **ROUGH}, SPATIAL),
    "network": (
        {"units": 600, "weights": "network", "fixed_effects": "group"},
        [*SPATIAL, CONTEXT, LAG | CONTEXT, ERROR | CONTEXT],
    ),
    "three-periods": ({"units": 196, "periods": 3, **PANEL}, [*SPATIAL, TIME, TIME | LAG, TIME | ERROR]),
    "few-units": ({"units": 25, "periods": 20, **PANEL}, [*SPATIAL, TIME, TIME | LAG, TIME | ERROR]),
    "short-panel": ({"units": 144, "periods": 6, **PANEL}, DYNAMIC),
    "rough-short-panel": ({"units": 144, "periods": 6, **PANEL, **ROUGH}, DYNAMIC),
    "long-panel": ({"units": 49, "periods": 20, **PANEL}, DYNAMIC),
    "neighbours-regressors": (REAL | CONTEXT, [{}, LAG, STRONG_TIME]),
    "imitated-lag": (REAL | CONTEXT, [ERROR]),
    "serial-errors": (REAL | {"serial_error": 0.7}, USUAL),
    "factor": (REAL | {"factors": 1, "loadings": "smooth"}, [*USUAL, STRONG_TIME]),
    "crisis": (REAL | {"period_variances": [9, 1, 1]}, [*USUAL, STRONG_TIME]),
    "gaps": (REAL | {"missing": 0.05, "late_entry": 0.2}, [*USUAL, STRONG_TIME]),
    "weak-effects": (REAL, [{"spatial_lag": 0.1}, {"spatial_error": 0.1}, {"time_lag": 0.1}, {"spacetime_lag": 0.1}]),
}
OUTCOMES = ("named", "undecided", "clear and right", "clear and wrong", "false lag or error")


def town(n_units: int) -> Weights:
    """Points that crowd around a centre, linked to all within a distance and to their two nearest."""
    gaps = distance.squareform(distance.pdist(np.random.default_rng(0).standard_normal((n_units, 2))))
    np.fill_diagonal(gaps, np.inf)
    links = (gaps <= np.quantile(gaps, 6 / n_units)) | (gaps <= np.sort(gaps)[:, 1:2])
    return Weights.read(sparse.csr_array((links | links.T).astype(float)))


def tally(process: Process, replications: int, seed: int = 0) -> Counter:
    """An undecided verdict names no model, but a false spatial lag or error counts even there."""
    design = Design("diagnosis", 0, {}, replications, "diagnose", process, seed, False, FORMULA, Selection(), {})
    with TemporaryDirectory() as folder:
        verdicts = run_experiment(Experiment((design,), (), {"town": town(process.units)}), folder)
    counts = Counter()
    for row in verdicts.itertuples():
        false = {*LAG, *ERROR} & set(row.model.split(",")) - process.present
        counts["named"] += row.is_true * (row.clear + row.tentative)
        counts["false lag or error"] += bool(false) * (row.clear + row.tentative + row.undecided)
        counts["undecided"] += row.undecided
        counts["clear and right" if row.is_true else "clear and wrong"] += row.clear
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50, help="for each true model")
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()

    def show(study: str, truth: str, counts: Counter, n_samples: int) -> None:
        shares = ", ".join(f"{outcome} {counts[outcome] / n_samples:.1%}" for outcome in OUTCOMES)
        print(f"{study}, {truth} ({n_samples} samples): {shares}", flush=True)

    for study in given.studies:
        (shape, truths), total = STUDIES[study], Counter()
        for truth in truths:
            counts = tally(Process(**shape, **truth), given.replications, given.seed)
            show(study, " + ".join(truth) or "no dependence", counts, given.replications)
            total += counts
        show(study, "all models", total, given.replications * len(truths))


if __name__ == "__main__":
    main()
