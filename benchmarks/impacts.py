"""How often the 95% intervals of the impacts hold the true ones.

python -m benchmarks.impacts --draws 200 --only Texas
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd

import panelpipe as pp
from benchmarks.evidence.general import COMMON, ERROR, LAG, MAPS, PLAIN, SPACETIME, TIME, weights_of
from benchmarks.evidence.tables import markdown
from panelpipe.models.impacts import KINDS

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


def estimates(study: Study, draws: int, maps: Path) -> pd.DataFrame:
    process = {**COMMON, **(PLAIN if study.method == "ml" else {}), **study.effects}
    process |= {"periods": study.periods, "weights": weights_of(study.map, maps)}
    process["fixed_effects"] = "both" if study.periods > 1 else "none"
    experiment = {"family": "fit", "process": process, "tests": {"method": study.method}}
    with TemporaryDirectory() as folder:
        return pp.montecarlo(experiment, folder, replications=draws).set_index(["term", "horizon", "kind"])


def row(study: Study, draws: int, maps: Path) -> list[str]:
    table = estimates(study, draws, maps)
    shares = table.coverage.groupby(level=["horizon", "kind"]).mean()
    horizons = ["short", "long"][: 1 + (TIME in study.effects)]
    cells = [" / ".join(f"{100 * shares[horizon, kind]:.1f}" for kind in KINDS) for horizon in horizons]
    truth = ", ".join(f"{SYMBOLS[effect]} {value}" for effect, value in study.effects.items())
    withheld = 1 - table.intervals["x1", horizons[-1], "total"] / draws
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
