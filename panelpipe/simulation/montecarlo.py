"""Runs an experiment, or the part of it that is not yet saved, and writes its results."""

import itertools
import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from panelpipe.runtime import storage
from panelpipe.runtime.execution import showing_progress
from panelpipe.runtime.jobs import Job, run_jobs
from panelpipe.simulation.experiment import Experiment, read_experiment
from panelpipe.simulation.rates import Tally, failures_table, rates_table
from panelpipe.simulation.run_folder import RunFolder, opened
from panelpipe.simulation.sampling import World, run_design, sizes
from panelpipe.simulation.statistics import aligned


def montecarlo(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    replications: int | None = None,
) -> pd.DataFrame:
    """Measure the size and power of the tests on a grid of designs, and return the table of `rates.csv`.

    `experiment` is a TOML file, or a dictionary with the same keys; docs/simulation.md lists them. Finished batches are
    kept in the folder `output`, so a second call resumes the run, or extends it to more `replications`. The results
    are the same on any number of workers.
    """
    planned = read_experiment(experiment, replications)
    with opened(output, planned.designs) as folder:
        with showing_progress():
            complete(planned, folder)
        with storage.reporting("write", str(folder.path)):
            return _write_results(planned, folder)


def complete(experiment: Experiment, folder: RunFolder) -> None:
    """Compute and save the replications that the folder lacks."""
    longest = {design.key: design for design in sorted(experiment.designs, key=lambda design: design.replications)}
    jobs, places = [], []
    for design in sorted(longest.values(), key=World.key):
        size, in_task = sizes(design, experiment.weights)
        key, world = design.key, World.key(design)
        for gap in folder.missing(key, design.replications):
            for span in aligned(gap, in_task):
                numbers = range(max(span.start, gap.start), min(span.stop, gap.stop))
                jobs.append(Job(world, partial(World.of, design), partial(run_design, design, numbers, size)))
                places.append((key, numbers))
    run_jobs(jobs, experiment.weights, "Replicating", lambda place, batch: folder.save(*places[place], batch))


def _write_results(experiment: Experiment, folder: RunFolder) -> pd.DataFrame:
    from panelpipe.simulation.plots import CURVE, plot_grid
    from panelpipe.simulation.raw import write_raw

    levels = experiment.levels
    tallies = [Tally.of(folder, design, (*levels, *CURVE)) for design in experiment.designs]
    rates, failures = rates_table(tallies, levels), failures_table(tallies)
    storage.write_text(folder.path / "rates.csv", rates.to_csv(index=False, lineterminator="\n"))
    storage.write_text(folder.path / "failures.csv", failures.to_csv(index=False, lineterminator="\n"))
    write_raw(folder, tallies)
    (plots := folder.path / "plots").mkdir(exist_ok=True)
    for stale in (*plots.glob("*-size.png"), *plots.glob("*-power.png")):
        stale.unlink()
    for _, grid in itertools.groupby(tallies, lambda tally: tally.design.grid):
        plot_grid(list(grid), min(levels, key=lambda level: abs(level - 0.05)), plots)
    if len(failures):
        total = sum(tally.design.replications * len(tally.tests) for tally in tallies)
        logging.getLogger("panelpipe").warning(
            f"{failures['failed'].sum():,} of {total:,} statistics could not be computed, and the rates leave them "
            f"out. {folder.path / 'failures.csv'} gives the reasons."
        )
    return rates
