"""Which designs are run, how often, and which printed table each is set against."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from panelpipe.simulation.experiment import Design, Experiment, read_experiment
from panelpipe.simulation.process import Process
from panelpipe.simulation.rates import Tally
from panelpipe.simulation.run_folder import opened
from panelpipe.studies.montecarlo import complete

ROOT = Path(__file__).resolve().parents[2]
LEVEL = 0.05


@dataclass(frozen=True)
class Comparison:
    """The file printed/TABLE.csv has the keys of a process, then the printed 5% rates under the tests' labels."""

    table: str
    experiment: str
    grids: tuple[str, ...]
    printed_replications: int
    replications: int | Mapping[int, int]
    """Ours, perhaps by the number of units."""
    only: str | None = None
    """A query that keeps some of the printed rows."""
    changes: Mapping[str, Any] = field(default_factory=dict)
    """Departures from the paper's process, for a run that tests an explanation."""

    @property
    def printed(self) -> pd.DataFrame:
        table = pd.read_csv(Path(__file__).parent / "printed" / f"{self.table}.csv")
        return table.query(self.only) if self.only else table

    @property
    def keys(self) -> list[str]:
        return [column for column in self.printed if column in Process.model_fields]

    def designs(self) -> list[Design]:
        """One for each printed row."""
        keys, designs = self.keys, []
        known = {
            tuple(getattr(design.process, key) for key in keys): design
            for design in experiment(self.experiment).designs
            if design.grid in self.grids
        }
        for row in self.printed[keys].itertuples(index=False):
            design = known[tuple(row)]
            count = self.replications if isinstance(self.replications, int) else self.replications[design.process.units]
            designs.append(replace(design, replications=count, process=design.process.model_copy(update=self.changes)))
        return designs


def _yang(number: str, second: str, replications: int | Mapping[int, int]) -> Comparison:
    return Comparison(f"yang-{number}", "yang", (f"table-{number}", f"table-{number}-{second}"), 5000, replications)


PAPERS = {
    comparison.table: comparison
    for comparison in (
        Comparison("leiluo-1", "leiluo", ("table-1",), 5000, 5000),
        Comparison("leiluo-5", "leiluo", ("table-5",), 5000, 5000),
        Comparison("leiluo-11", "leiluo", ("table-1",), 5000, 5000),
        *(
            Comparison(f"fang-1-{part}", "fang", (f"table-1-{part}", f"table-1-{part}-bimodal"), 2000, 2000)
            for part in ("lag", "error")
        ),
        Comparison("he-lin-1", "he-lin", ("tables-1-and-3", "tables-1-and-3-large"), 1000, 2000),
        *(
            Comparison(f"he-lin-{number}-{part}", "he-lin", (f"table-{number}-{part}",), 1000, 2000)
            for number in (5, 7)
            for part in ("pooled", "random")
        ),
        *(Comparison(f"dogan-3-{part}", "dogan", (f"table-3-{part}",), 1000, 1000) for part in ("lag", "error")),
        _yang("1", "heteroskedastic", {50: 5000, 100: 5000, 200: 5000, 500: 2000}),
        _yang("2a", "with-effects", {50: 5000, 100: 5000, 200: 2000, 500: 1000}),
        _yang("4", "with-effects", {50: 5000, 100: 5000, 200: 2000, 500: 1000}),
    )
}
CHECKS = {
    f"check-fang-{part}": replace(PAPERS[f"fang-1-{part}"], only="errors == 'normal'", changes={"variance": 4.0})
    for part in ("lag", "error")
} | {
    f"check-yang-{number}-{law}": replace(
        PAPERS[f"yang-{number}"],
        replications=3000,
        only=f"errors == '{law}' and units <= 100",
        changes={"errors": other},
    )
    for law, other in (("mixture", "contaminated"), ("lognormal", "gamma"))
    for number in ("1", "2a", "4")
}
FIXED_DRAWS = [
    (replace(PAPERS[f"fang-1-{part}"], only=query), label)
    for part, label, query in (
        ("lag", "RS_rho", "errors == 'bimodal' and units > 45 and spatial_error > 0.1"),
        ("lag", "RS_rho", "errors == 'student' and units == 180 and spatial_error == 0.2"),
        ("error", "RS_lambda", "errors == 'bimodal' and units > 45 and spatial_lag == 0.3"),
        ("error", "RS_lambda", "errors == 'gamma' and units == 180 and spatial_lag == 0.2"),
        ("error", "RS_lambda^PD", "errors == 'student' and units == 180 and spatial_lag == 0.3"),
    )
]
"""Cells that are run again with the regressors held fixed, to see how much one draw of them matters."""


def with_fixed_regressors(design: Design) -> list[Design]:
    selection = replace(design.selection, conditional=False)
    return [replace(design, seed=seed, fixed_regressors=True, selection=selection) for seed in range(1, 21)]


@cache
def experiment(name: str) -> Experiment:
    return read_experiment(ROOT / "pipelines" / "experiments" / f"{name}.toml")


def many_units() -> list[Design]:
    counts = {3_000: 2_000, 100_000: 1_000}
    return [replace(design, replications=counts[design.process.units]) for design in experiment("many-units").designs]


def studies() -> dict[str, Callable[[], list[Design]]]:
    """By the name of their folder. Tables of one paper that share designs share a folder."""
    found: dict[str, Callable[[], list[Design]]] = {}
    for name in dict.fromkeys(comparison.experiment for comparison in PAPERS.values()):
        own = [comparison for comparison in PAPERS.values() if comparison.experiment == name]
        found[name] = lambda own=own: [design for comparison in own for design in comparison.designs()]
    found["check-fixed-regressors"] = lambda: [
        fixed for cells, _ in FIXED_DRAWS for design in cells.designs() for fixed in with_fixed_regressors(design)
    ]
    found["few-units"] = lambda: list(experiment("few-units").designs)
    return found | {"many-units": many_units} | {name: check.designs for name, check in CHECKS.items()}


def run(designs: list[Design], location: Path) -> dict[str, Tally]:
    """Finish the designs' replications, and count them. The tallies are by design key."""
    with opened(location, designs) as folder:
        complete(Experiment(tuple(designs), (LEVEL,), experiment("few-units").weights), folder)
        return {design.key: Tally.of(folder, design, [LEVEL]) for design in designs}
