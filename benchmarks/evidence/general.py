"""The general family's sizes, power and coverage on real maps, and the papers' tests on the same samples.

python -m benchmarks.evidence.general --draws 200 --only factor
"""

import argparse
import json
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import panelpipe as pp
from benchmarks.evidence.studies import LEVEL, ROOT
from benchmarks.evidence.tables import markdown
from panelpipe import example
from panelpipe.families.registry import FAMILIES
from panelpipe.runtime.graph import Graph
from panelpipe.runtime.jobs import Job, run_jobs
from panelpipe.runtime.storage import write_text
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World, model_of, sizes
from panelpipe.simulation.statistics import aligned

DRAWS = 2_000
HEADER = "Map, periods|Truth|Estimated|Tested|Rejects|Mean root|Covers|Unit root|Withheld|A paper's test".split("|")  # noqa: SIM905
MAPS = ROOT.parent / "shared" / "data"
COMMON = {"errors": "gamma", "heteroskedasticity": "neighbours", "regressors": ["regional"] * 2, "slopes": [0.5, -0.5]}
PLAIN = {"errors": "normal", "heteroskedasticity": "none"}
WEAK = {"slopes": [0.1, -0.1]}
LAG, ERROR, TIME, SPACETIME = "spatial_lag", "spatial_error", "time_lag", "spacetime_lag"
SPATIAL = f"{LAG},{ERROR},{SPACETIME}"


@dataclass(frozen=True)
class Study:
    map: str
    periods: int
    truth: str
    process: dict
    estimated: str
    tested: str
    options: dict = field(default_factory=dict)
    rival: dict | None = None
    """A paper's family, with the effects that it estimates or adjusts for, to run on the same samples."""


def _adjusted(effects):
    return {"family": "dynamic", "adjusted_for": effects}


SHORT, DYNAMIC = {"family": "short", "estimated": TIME}, {"family": "dynamic"}
SIZES = [
    Study("states", 60, "nothing", {}, "", ERROR, rival={"family": "short"}),
    Study("states", 200, "γ 0.5", {TIME: 0.5}, TIME, ERROR),
    Study("states", 17, "γ 0.9", {TIME: 0.9}, TIME, SPATIAL, rival=SHORT),
    Study("Texas", 5, "γ 0.8", {TIME: 0.8}, TIME, SPATIAL, rival=SHORT),
    Study("Texas", 10, "γ 0.95, weak regressors", {TIME: 0.95, **WEAK}, TIME, SPATIAL),
    Study("Texas", 10, "γ 0.95", {TIME: 0.95}, TIME, SPACETIME, rival=_adjusted(TIME)),
    Study("Texas", 5, "last period 3 times the spread", {"period_variances": [9]}, "", TIME, rival=DYNAMIC),
    Study("counties", 5, "last period 1.2 times the spread", {"period_variances": [1.44]}, "", TIME, rival=DYNAMIC),
    Study("counties", 1, "λ 0.5", {LAG: 0.5}, LAG, ERROR),
    Study("5 nearest of 500", 5, "κ 0.5", {ERROR: 0.5}, ERROR, LAG),
    Study(
        "Texas",
        10,
        "λ 0.4, γ 0.7, ρ -0.25",
        {LAG: 0.4, TIME: 0.7, SPACETIME: -0.25},
        f"{LAG},{TIME},{SPACETIME}",
        ERROR,
    ),
    Study("Texas", 10, "γ 0.7, κ 0.5", {TIME: 0.7, ERROR: 0.5}, f"{TIME},{ERROR}", f"{LAG},{SPACETIME}"),
    Study(
        "Texas", 10, "γ 0.95, κ 0.5, weak regressors", {TIME: 0.95, ERROR: 0.5, **WEAK}, f"{TIME},{ERROR}", SPACETIME
    ),
    Study(
        "Texas",
        10,
        "λ 0.2, γ 0.5, κ 0.3",
        {LAG: 0.2, TIME: 0.5, ERROR: 0.3},
        f"{LAG},{TIME},{ERROR}",
        SPACETIME,
    ),
    Study(
        "Texas",
        8,
        "γ 0.8; 5% missing, a fifth enter late",
        {TIME: 0.8, "missing": 0.05, "late_entry": 0.2},
        TIME,
        SPATIAL,
    ),
    Study(
        "Texas",
        8,
        "λ 0.3, γ 0.5; 3% missing",
        {LAG: 0.3, TIME: 0.5, "missing": 0.03},
        f"{LAG},{TIME}",
        f"{ERROR},{SPACETIME}",
    ),
    Study("Texas", 10, "γ 0.7", {TIME: 0.7}, TIME, "serial_error"),
    Study("Texas", 10, "λ 0.2, γ 0.7", {LAG: 0.2, TIME: 0.7}, f"{LAG},{TIME}", "contextual"),
    Study("Texas", 10, "γ 0.7", {TIME: 0.7}, TIME, "lagged_regressors"),
    Study("Texas", 10, "γ 0.7, W X", {TIME: 0.7, "contextual": 0.3}, f"{TIME},contextual", SPATIAL, rival=SHORT),
    Study("Texas", 10, "errors AR(0.8)", {"serial_error": 0.8}, f"{TIME},lagged_regressors", SPATIAL, rival=SHORT),
    Study("Texas", 17, "a factor, random loadings", {"factors": 1}, "", TIME, {"factors": 1}, DYNAMIC),
    Study(
        "Texas",
        17,
        "γ 0.7, a factor, smooth loadings",
        {TIME: 0.7, "factors": 1, "loadings": "smooth"},
        TIME,
        SPATIAL,
        {"factors": 1},
        SHORT,
    ),
    Study(
        "states",
        30,
        "γ 0.7, a factor, smooth loadings",
        {TIME: 0.7, "factors": 1, "loadings": "smooth"},
        TIME,
        SPATIAL,
        {"factors": 1},
    ),
]
POWER = [
    Study("states", 17, "κ 0.1", {ERROR: 0.1, **PLAIN}, "", ERROR, rival={"family": "short"}),
    Study("Texas", 10, "γ 0.04", {TIME: 0.04, **PLAIN}, "", TIME, rival=DYNAMIC),
    Study("Texas", 10, "γ 0.5, λ 0.05", {TIME: 0.5, LAG: 0.05, **PLAIN}, TIME, LAG, rival=SHORT),
    Study("Texas", 10, "γ 0.5, ρ 0.04", {TIME: 0.5, SPACETIME: 0.04, **PLAIN}, TIME, SPACETIME, rival=SHORT),
    Study(
        "Texas",
        5,
        "λ 0.4, κ 0.15",
        {LAG: 0.4, ERROR: 0.15, **PLAIN},
        LAG,
        ERROR,
        rival={"family": "static", "estimated": LAG},
    ),
]


def tables(runs: Path, maps: Path, draws: int = DRAWS, only: str = "") -> dict[str, str]:
    def table(studies: list[Study], columns: list[int]) -> str:
        rows = (_row(study, runs, maps, draws) for study in studies if only in study.truth)
        return markdown([HEADER[place] for place in columns], ([row[place] for place in columns] for row in rows))

    return {"sizes": table(SIZES, list(range(len(HEADER)))), "power": table(POWER, [0, 1, 2, 3, 4, -1])}


def _row(study: Study, runs: Path, maps: Path, draws: int) -> list[str]:
    own = _draws(study, {"family": "general", "estimated": study.estimated, **study.options}, runs, maps, draws)
    rival = ""
    if study.rival:
        rival = f"`{study.rival['family']}` {_draws(study, study.rival, runs, maps, draws).rejects.mean():.1%}"
    estimated = study.estimated.replace(",", ", ") + ", a factor" * bool(study.options)
    figures = (own.rejects.mean(), ".1%"), (own.root.mean(), ".2f"), (own.covers.mean(), ".0%")
    shares = (own.unit_root.mean() or np.nan, ".1%"), (own.rejects.isna().mean() or np.nan, ".1%")
    cells = ["" if np.isnan(value) else format(value, style) for value, style in (*figures, *shares)]
    tested = "spatial" if study.tested == SPATIAL else study.tested.replace(",", ", ")
    return [f"{study.map}, {study.periods}", study.truth, estimated.strip(", "), tested, *cells, rival]


def _draws(study: Study, test: dict, runs: Path, maps: Path, draws: int) -> pd.DataFrame:
    test = dict(test)
    family, hypothesis = test.pop("family"), {key: test.pop(key, None) for key in ("estimated", "adjusted_for")}
    test |= {"method": "lm", "fixed_effects": "both"} if family == "static" else {"method": "sandwich"}
    process = {**COMMON, **study.process, "periods": study.periods, "weights": weights_of(study.map, maps)}
    process["fixed_effects"] = "both" if study.periods > 1 else "none"
    tests = test | {"hypotheses": [hypothesis | {"tested": study.tested}]}
    experiment = read_experiment({"family": family, "process": process, "tests": tests})
    (design,) = experiment.designs
    if not (file := runs / f"{design.key}-{draws}.json").exists():
        batches, work = {}, partial(partial, _batch, design)
        jobs = [
            Job("", partial(World.of, design), work(some))
            for some in aligned(range(draws), sizes(design, experiment.weights)[0])
        ]
        run_jobs(jobs, experiment.weights, study.truth, batches.__setitem__)
        runs.mkdir(parents=True, exist_ok=True)
        write_text(file, json.dumps(np.hstack([batches[place] for place in range(len(jobs))]).T.tolist()))
    return pd.DataFrame(json.loads(file.read_text())[:draws], columns=["rejects", "root", "covers", "unit_root"])


def _batch(design, numbers, world):
    model = model_of(design, world, numbers)
    model.engine.graph = Graph(eager=True)
    evaluation = FAMILIES[design.family].evaluate(model, design.selection, **design.settings)
    (outcome,), fit = evaluation.outcomes, evaluation.fits[0]
    truth = design.process.model_dump() | {TIME: design.process.time_lag or design.process.serial_error}
    places = [place for place, name in enumerate(fit.names) if name in (LAG, ERROR, TIME, SPACETIME)]
    gaps = (fit.values[:, places] - [truth[fit.names[place]] for place in places]) / fit.standard_errors[:, places]
    covers = pd.DataFrame(np.where(np.isnan(gaps), np.nan, np.abs(gaps) < 1.96)).mean(axis=1)
    unit_root = any_remark(fit, "cannot be told from one")
    rejects = np.where(np.isnan(outcome.statistic), np.nan, outcome.log_p < np.log(LEVEL))
    return np.array(np.broadcast_arrays(rejects, outcome.signed_root, covers, unit_root), dtype=float)


def any_remark(fit, words):
    return np.any([remark.where for remark in fit.remarks if words in remark.text] or [False], axis=0)


def weights_of(name: str, maps: Path):
    if name == "5 nearest of 500":
        points = pd.DataFrame(np.random.default_rng(0).random((500, 2)), columns=["x", "y"]).reset_index()
        return pp.Weights.read(points, nearest=5, coordinates="x,y", weights_id="index")
    return str({"states": example.WEIGHTS, "Texas": maps / "texas.gal", "counties": maps / "counties_queen.gal"}[name])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=ROOT / "output" / "evidence" / "general")
    parser.add_argument("--maps", type=Path, default=MAPS, help="the folder of texas.gal and counties_queen.gal")
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--only", default="", help="only the designs whose truth has these words")
    print(*tables(**vars(parser.parse_args())).values(), sep="\n\n")
