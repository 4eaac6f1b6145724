"""How often `diagnose` names the model that made the data, and how often it is clearly wrong.

python -m benchmarks.diagnosis --replications 20 --studies cross-section short-panel
"""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import distance

from panelpipe.diagnosis.diagnose import diagnose_panel
from panelpipe.families.selection import Selection
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.formula import parse_formula
from panelpipe.simulation.experiment import Design
from panelpipe.simulation.process import Process
from panelpipe.simulation.sampling import World, model_of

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


def verdicts(process: Process, replications: int, seed: int = 0):
    design = Design("diagnosis", 0, {}, replications, "diagnose", process, seed, False, FORMULA, Selection(), {})
    world, formula = World.of(design, {"town": town(process.units)}), parse_formula(FORMULA)
    for number in range(replications):
        panel = model_of(design, world, range(number, number + 1)).panel
        drawn = {name: panel.variables[name] for name in formula.columns}
        single = {name: replace(own, values=MemoryGrid(own.values.read()[0])) for name, own in drawn.items()}
        yield diagnose_panel(replace(panel, variables={**panel.variables, **single}), formula).to_dict()["verdict"]


def tally(process: Process, replications: int, seed: int = 0) -> Counter:
    """An undecided verdict names no model, but a false spatial lag or error counts even there."""
    counts, truth = Counter(), process.present
    if "serial_error" in truth:  # which a time lag and lagged regressors stand for
        truth = truth - {"serial_error"} | {"time_lag", "lagged_regressors"}
        truth |= {"spacetime_lag"} if "spatial_lag" in truth else set()
    for verdict in verdicts(process, replications, seed):
        right, confidence = set(verdict["effects"]) == truth, verdict["confidence"]
        counts["named"] += right and confidence != "undecided"
        counts["false lag or error"] += bool({*LAG, *ERROR} & set(verdict["effects"]) - truth)
        counts["undecided"] += confidence == "undecided"
        counts["clear and right" if right else "clear and wrong"] += confidence == "clear"
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50, help="for each true model")
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--seed", type=int, default=0)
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
