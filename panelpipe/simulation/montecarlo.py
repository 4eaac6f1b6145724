"""Runs an experiment, or the part of it that is not yet saved, and writes its results."""

import itertools
import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from panelpipe.errors import InputError
from panelpipe.runtime import files, storage
from panelpipe.runtime.jobs import Job, run_jobs
from panelpipe.runtime.progress import showing_progress
from panelpipe.simulation.experiment import Experiment, read_experiment
from panelpipe.simulation.rates import Tally, failures_table, rates_table
from panelpipe.simulation.run_folder import RunFolder, opened
from panelpipe.simulation.sampling import World, run_design, sizes
from panelpipe.simulation.statistics import aligned

MOST_TASKS = 1_000_000
"""Each is held by the client, and saved as a file."""
MOST_VALUES = 500_000_000
"""Of one sample, which one task holds whole."""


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
    _check_size(planned)
    with opened(output, planned.designs) as folder:
        with showing_progress():
            complete(planned, folder)
        with files.reporting("write", str(folder.path)):
            return _write_results(planned, folder)


def _check_size(experiment: Experiment) -> None:
    n_tasks = 0
    for design in experiment.designs:
        process = design.process
        given = experiment.weights.get(process.weights)
        n_units = process.units or (given.matrix.shape[0] if given else 1)
        if (n_values := n_units * (process.periods + process.warm_up) * (1 + len(process.regressors))) > MOST_VALUES:
            raise InputError(
                f"A sample of the design {design.name} has {n_values:,} values, and the limit is {MOST_VALUES:,}. "
                "Take fewer units or periods, or write one such panel to a store with simulate."
            )
        n_tasks += -(-design.replications // sizes(design, experiment.weights)[1])
    if n_tasks > MOST_TASKS:
        raise InputError(
            f"The experiment needs {n_tasks:,} batches, and the limit is {MOST_TASKS:,}. Ask for fewer replications, "
            "or split its designs among several runs."
        )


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
    names = (*folder.earlier_designs, *(design.name for design in experiment.designs))
    for stale, kind in itertools.product({name.rpartition("-")[0] for name in names}, ("size", "power")):
        (plots / f"{stale}-{kind}.png").unlink(missing_ok=True)
    for _, grid in itertools.groupby(tallies, lambda tally: tally.design.grid):
        plot_grid(list(grid), min(levels, key=lambda level: abs(level - 0.05)), plots)
    if len(failures):
        total = sum(tally.design.replications * len(tally.tests) for tally in tallies)
        logging.getLogger("panelpipe").warning(
            f"{failures['failed'].sum():,} of {total:,} statistics could not be computed, and the rates leave them "
            f"out. {folder.path / 'failures.csv'} gives the reasons."
        )
    return rates
