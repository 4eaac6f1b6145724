"""Runs the papers' designs, or what is missing of them, and writes docs/evidence.md from the template beside this."""

import argparse
from pathlib import Path

import jinja2
import pandas as pd

from benchmarks.evidence import bootstrap_size, general, tables
from benchmarks.evidence.studies import CHECKS, PAPERS, ROOT, experiment, many_units, run, studies
from panelpipe import __version__
from panelpipe.runtime.cluster import cluster
from panelpipe.runtime.execution import showing_progress
from panelpipe.runtime.storage import write_text
from panelpipe.simulation.rates import Tally
from panelpipe.simulation.run_folder import RunFolder


def page(runs: Path, maps: Path, tallies: dict[str, Tally]) -> str:
    comparisons = PAPERS | CHECKS
    cells = {name: tables.cells(comparison, tallies) for name, comparison in comparisons.items()}

    def gaps(*prefixes: str) -> pd.Series:
        return pd.concat([table.gap for name, table in cells.items() if name.startswith(prefixes)]).dropna()

    template = jinja2.Template(
        (Path(__file__).parent / "page.md.jinja").read_text(encoding="utf-8"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
    )
    return template.render(
        compare=lambda name, **explained: tables.side_by_side(comparisons[name], cells[name], explained),
        compared=lambda *prefixes: len(gaps(*prefixes)),
        beyond=lambda *prefixes: int((gaps(*prefixes).abs() > tables.BEYOND).sum()),
        many_units=lambda grid: tables.sizes_by_design(
            [tallies[d.key] for d in sorted(many_units(), key=lambda d: d.process.units) if d.grid == grid]
        ),
        few_units=lambda grid: tables.sizes_by_design(
            [tallies[d.key] for d in experiment("few-units").designs if d.grid == grid]
        ),
        general=general.tables(runs / "general", maps),
        one_degree=tables.joint_test_on_one_degree(RunFolder(runs / "leiluo", __version__)),
        fixed_regressors=tables.ranges_over_regressors(tallies),
        bootstrap=tables.bootstrap_sizes(bootstrap_size.sizes(runs / "bootstrap")),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=ROOT / "output" / "evidence", help="where the runs are kept")
    parser.add_argument("--maps", type=Path, default=general.MAPS, help="holds texas.gal and counties_queen.gal")
    parser.add_argument("--workers", type=int, help="local worker processes")
    parser.add_argument("--scheduler", help="the address of a Dask cluster")
    options, tallies = parser.parse_args(), {}
    with cluster(workers=options.workers, scheduler=options.scheduler), showing_progress():
        for name, designs in studies().items():
            print(f"Running {name}", flush=True)
            tallies |= run(designs(), options.runs / name)
    print("Running bootstrap", flush=True)
    write_text(ROOT / "docs" / "evidence.md", page(options.runs, options.maps, tallies))
    print("Wrote docs/evidence.md")


if __name__ == "__main__":
    main()
