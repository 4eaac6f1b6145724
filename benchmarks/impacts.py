"""How often the 95% intervals of the impacts hold the true ones.

python -m benchmarks.impacts --draws 200 --only Texas
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.evidence.general import COMMON, ERROR, LAG, MAPS, PLAIN, SPACETIME, TIME, weights_of
from benchmarks.evidence.tables import markdown
from panelpipe.fitting import FittedModel
from panelpipe.models.impacts import KINDS
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.report.results import Fitted
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World, model_of

SETTINGS = {"fixed_effects": None, "factors": 0, "contextual": None, "traces": "auto"}
DURBIN = {LAG: 0.4, "contextual": 0.3}
DYNAMIC = {LAG: 0.3, TIME: 0.5, SPACETIME: -0.1, "contextual": 0.3}
SYMBOLS = {LAG: "λ", TIME: "γ", SPACETIME: "ρ", ERROR: "κ", "contextual": "θ"}


class Study(NamedTuple):
    map: str
    periods: int
    method: str
    effects: dict


STUDIES = [
    Study("Texas", 1, "ml", DURBIN),
    Study("Texas", 1, "moments", DURBIN),
    Study("Texas", 5, "ml", DURBIN),
    Study("Texas", 5, "moments", DURBIN),
    Study("states", 60, "ml", DURBIN),
    Study("states", 60, "moments", DURBIN),
    Study("Texas", 6, "moments", DYNAMIC),
    Study("states", 17, "moments", DYNAMIC),
    Study("states", 60, "moments", DYNAMIC),
    Study("states", 30, "moments", {LAG: 0.1, TIME: 0.8}),
]


def true_impacts(process, weights: np.ndarray) -> dict:
    identity, truth = np.eye(len(weights)), {}
    systems = {
        "short": identity - process.spatial_lag * weights,
        "long": (1 - process.time_lag) * identity - (process.spatial_lag + process.spacetime_lag) * weights,
    }
    for horizon, system in systems.items():
        for term, slope in process.by_regressor(process.slopes).items():
            response = np.linalg.solve(
                system, slope * identity + process.by_regressor(process.contextual)[term] * weights
            )
            direct, total = np.trace(response) / len(weights), response.sum() / len(weights)
            truth |= {(term, horizon, kind): v for kind, v in zip(KINDS, (direct, total - direct, total), strict=True)}
    return truth


def coverage(study: Study, draws: int, maps: Path) -> pd.DataFrame:
    """A row for each draw, and a column for each term, horizon and kind. NaN where there is no interval."""
    process = {**COMMON, **(PLAIN if study.method == "ml" else {}), **study.effects}
    process |= {"periods": study.periods, "weights": weights_of(study.map, maps)}
    process["fixed_effects"] = "both" if study.periods > 1 else "none"
    experiment = read_experiment({"family": "general", "process": process})
    (design,) = experiment.designs
    world = World.of(design, experiment.weights)
    truth = true_impacts(design.process, world.matrices["lag"].rows.read().toarray())
    estimator, rows = FittedModel.by_likelihood if study.method == "ml" else FittedModel.by_moments, []
    for number in range(draws):
        batch = model_of(design, world, range(number, number + 1))
        sample = {name: replace(v, values=MemoryGrid(v.values.read()[0])) for name, v in batch.panel.variables.items()}
        model = Specification.with_design(batch.design, replace(batch.panel, variables=sample))
        table = Fitted({"fits": [estimator(model, tuple(sorted(study.effects)), SETTINGS).record()]}).impacts().dropna()
        bounds = {(row.term, row.horizon, row.kind): (row.lower, row.upper) for row in table.itertuples()}
        rows.append([bounds[key][0] < true < bounds[key][1] if key in bounds else None for key, true in truth.items()])
    return pd.DataFrame(rows, columns=pd.MultiIndex.from_tuples(truth), dtype=float)


def row(study: Study, draws: int, maps: Path) -> list[str]:
    covered = coverage(study, draws, maps)
    shares = covered.mean().groupby(level=[1, 2]).mean()
    horizons = ["short", "long"][: 1 + (TIME in study.effects)]
    cells = [" / ".join(f"{100 * shares[horizon, kind]:.1f}" for kind in KINDS) for horizon in horizons]
    truth = ", ".join(f"{SYMBOLS[effect]} {value}" for effect, value in study.effects.items())
    withheld = covered["x1", horizons[-1], "total"].isna().mean()
    return [f"{study.map}, {study.periods}", truth, f"`{study.method}`", *[*cells, ""][:2], f"{withheld:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--maps", type=Path, default=MAPS, help="the folder of texas.gal")
    parser.add_argument("--only", choices=["Texas", "states"], help="only the designs on this map")
    given = parser.parse_args()
    rows = [row(study, given.draws, given.maps) for study in STUDIES if given.only in (None, study.map)]
    print(markdown(["Map, periods", "Truth", "Method", "Short run", "Long run", "Withheld"], rows))


if __name__ == "__main__":
    main()
