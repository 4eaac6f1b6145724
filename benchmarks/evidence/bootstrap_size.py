"""How often the bootstrap p-values reject, beside the asymptotic ones, on small samples with awkward errors."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.evidence.studies import LEVEL
from panelpipe.api import results_on
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Variable
from panelpipe.runtime.storage import write_text
from panelpipe.simulation.experiment import Design, read_experiment
from panelpipe.simulation.sampling import World, draw, model_of

DRAWS = 199
_LAGS = [{"tested": "time_lag"}, {"tested": "spatial_lag"}, {"tested": "time_lag,spacetime_lag,spatial_lag"}]
_SPATIAL = [{"tested": "spatial_error"}, {"tested": "spatial_lag", "adjusted_for": "spatial_error"}]
EXPERIMENT = {
    "replications": 1000,
    "process": {"errors": "exponential", "heteroskedasticity": "random"},
    "designs": [
        {
            "name": "dynamic",
            "family": "dynamic",
            "process": {"units": 100, "periods": 4, "fixed_effects": "both"},
            "tests": {"method": "sandwich,lm", "hypotheses": _LAGS},
        },
        {
            "name": "short",
            "family": "short",
            "process": {"units": 50, "periods": 4, "fixed_effects": "both"},
            "tests": {"conditional": False},
        },
        {
            "name": "static",
            "family": "static",
            "process": {"units": 25, "periods": 5},
            "tests": {"method": "lm", "hypotheses": [{"tested": "random_effects"}, *_SPATIAL]},
        },
        {
            "name": "cross-section",
            "family": "cross-section",
            "process": {"units": 49},
            "tests": {"method": "sandwich,lm", "hypotheses": _SPATIAL},
        },
        {
            "name": "network",
            "family": "network",
            "process": {"units": 125, "weights": "network", "fixed_effects": "group"},
            "tests": {
                "formula": "y ~ x1 + x2",
                "contextual": "x2",
                "hypotheses": [*_SPATIAL, {"tested": "contextual"}],
            },
        },
    ],
}


def sizes(folder: Path) -> list[dict]:
    """A row for each test. A design's rows are saved when it is finished."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for design in read_experiment(EXPERIMENT).designs:
        file = folder / f"{design.key}-{design.replications}-{DRAWS}.json"
        if not file.exists():
            write_text(file, json.dumps(_measure(design)))
        rows += json.loads(file.read_text())
    return rows


def _measure(design: Design) -> list[dict]:
    world, formula = World.of(design, {}), parse_formula(design.formula)
    frame, p_values = model_of(design, world, range(1)).panel, []
    for number in range(design.replications):
        sample = {
            name: Variable(MemoryGrid(v[0])) for name, v in draw(design, world, range(number, number + 1)).items()
        }
        panel = replace(frame, variables={**frame.variables, **sample})
        results = results_on(panel, design.family, formula, design.selection, design.settings, DRAWS, number)
        tests = results.to_dict()["tests"]
        p_values.append([[test["p_value"], test["bootstrap_p_value"]] for test in tests])
    about = {"family": design.family, "units": design.process.units, "periods": design.process.periods}
    rows = []
    for test, pairs in zip(tests, np.array(p_values, float).swapaxes(0, 1), strict=True):
        computed = pairs[np.isfinite(pairs).all(axis=1)]
        asymptotic, bootstrap = (computed <= LEVEL).mean(axis=0).tolist()
        names = {name: test[name] for name in ("method", "tested", "adjusted_for")}
        rows.append(about | names | {"asymptotic": asymptotic, "bootstrap": bootstrap, "samples": len(computed)})
    return rows
