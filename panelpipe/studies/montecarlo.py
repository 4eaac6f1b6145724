"""Runs an experiment, or the part of it that is not yet saved, and writes its results."""

import itertools
import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import pandas as pd

from panelpipe.api import check_keys
from panelpipe.errors import InputError
from panelpipe.interface.public import public
from panelpipe.io.weights.options import READING, ReadingOptions
from panelpipe.runtime import files, storage
from panelpipe.runtime.execution import active_client
from panelpipe.runtime.jobs import Job, run_jobs
from panelpipe.runtime.progress import showing_progress
from panelpipe.simulation.experiment import STUDIED, Experiment, read_experiment
from panelpipe.simulation.own import OwnFunction
from panelpipe.simulation.rates import Tally, failures_table, rates_table
from panelpipe.simulation.run_folder import RunFolder, opened
from panelpipe.simulation.sampling import World, rehearse, run_design, sizes
from panelpipe.simulation.statistics import aligned
from panelpipe.simulation.weights_files import own_sources

MOST_TASKS = 1_000_000
"""Each is held by the client, and saved as a file."""
MOST_VALUES = 500_000_000
"""Of one sample, which one task holds whole."""


@public
def montecarlo(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    replications: int | None = None,
    weights: Any = None,
    **options: Unpack[ReadingOptions],
) -> pd.DataFrame:
    """Run a Monte Carlo experiment on a grid of designs: of tests, of your own statistics, of `fit` or of `diagnose`.

    Finished batches are kept in `output`, so a second call resumes the run, or extends it to more replications. The
    results are the same on any number of workers.

    Parameters
    ----------
    experiment : str, path or dict
        A TOML file, or a dictionary with the same keys: `family`, `replications`, `seed`, `process`, `tests` and
        others, which docs/simulation.md lists. A list in `process` is an axis of the grid. A dictionary may also hold
        your own parts:

        - ``process["errors"]``: ``function(rng, shape)``, which returns the errors.
        - ``process["regressors"]``: a list in which arrays are fixed regressors.
        - ``process["generator"]``: ``function(rng, w, **parameters)``, which returns a dictionary of arrays.
        - ``tests["statistics"]``: a list of ``{"name": ..., "function": ..., "tested": ...}``, where
          ``function(data, w)`` returns a statistic and its p-value.

        Arrays are periods by units, `rng` is a NumPy generator, and `w` the row-standardised sparse weights.
    output : str or path
        The run's folder, on a local disk.
    replications : int, optional
        For every design, in place of the experiment's number.
    weights : str, path or weights, optional
        For every design, in place of the experiment's weights: a layout, or anything that a test takes.

    Returns
    -------
    pandas.DataFrame
        For tests, the rejection rates of `rates.csv`. For `fit`, the bias, spread and coverage of `estimates.csv`.
        For `diagnose`, how often each model is named, as in `verdicts.csv`.

    Examples
    --------
    >>> import tempfile
    >>> import panelpipe as pp
    >>> experiment = {
    ...     "family": "cross-section",
    ...     "process": {"units": 100, "spatial_lag": 0.6},
    ...     "tests": {"method": "lm", "hypotheses": [{"tested": "spatial_lag"}]},
    ...     "levels": [0.05],
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rates = pp.montecarlo(experiment, folder, replications=20)
    >>> rates[["test", "rejection_rate"]]
                  test  rejection_rate
    0  lm: spatial lag             1.0
    """
    check_keys("montecarlo has", options, [*READING, "replications", "weights"])
    keys = {key: value for key, value in {"weights": weights, **options}.items() if value is not None}
    if isinstance(weights, str) and own_sources(keys) and "://" not in weights and os.path.exists(weights):
        keys["weights"] = os.path.abspath(weights)  # not relative to the experiment's file
    return run_experiment(read_experiment(experiment, replications, keys), output)


def run_experiment(experiment: Experiment, output: str | os.PathLike[str]) -> pd.DataFrame:
    _check_size(experiment)
    _check_own(experiment)
    with opened(output, experiment.designs) as folder:
        with showing_progress():
            complete(experiment, folder)
        with files.reporting("write", str(folder.path)):
            return (_write_tables if experiment.designs[0].family in STUDIED else _write_results)(experiment, folder)


def _check_own(experiment: Experiment) -> None:
    for function in experiment.own.values():
        if isinstance(function, OwnFunction) and active_client():
            function.pack()
    own = sorted((design for design in experiment.designs if design.own.record()), key=World.key)
    for _, designs in itertools.groupby(own, World.key):
        world = None
        for design in designs:
            rehearse(design, world := world or World.of(design, experiment.inputs))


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
    work: Any = run_design
    if any(design.family in STUDIED for design in experiment.designs):
        from panelpipe.studies.samples import run_samples as work
    longest = {design.key: design for design in sorted(experiment.designs, key=lambda design: design.replications)}
    jobs, places = [], []
    for design in sorted(longest.values(), key=World.key):
        size, in_task = sizes(design, experiment.weights)
        key, world = design.key, World.key(design)
        for gap in folder.missing(key, design.replications):
            for span in aligned(gap, in_task):
                numbers = range(max(span.start, gap.start), min(span.stop, gap.stop))
                jobs.append(Job(world, partial(World.of, design), partial(work, design, numbers, size)))
                places.append((key, numbers))
    run_jobs(jobs, experiment.inputs, "Replicating", lambda place, batch: folder.save(*places[place], batch))


def _write_tables(experiment: Experiment, folder: RunFolder) -> pd.DataFrame:
    from panelpipe.studies.samples import tables

    made = tables(experiment, folder)
    for name, table in made.items():
        _write_table(folder, name, table)
    total = sum(design.replications * max(len(design.selection.methods), 1) for design in experiment.designs)
    _warn_of(made["failures.csv"], f"{total:,} results", folder)
    return next(iter(made.values()))


def _write_table(folder: RunFolder, name: str, table: pd.DataFrame) -> None:
    storage.write_text(folder.path / name, table.to_csv(index=False, lineterminator="\n"))


def _warn_of(failures: pd.DataFrame, total: str, folder: RunFolder) -> None:
    if len(failures):
        logging.getLogger("panelpipe").warning(
            f"{failures['failed'].sum():,} of {total} could not be computed, and the table leaves them out. "
            f"{folder.path / 'failures.csv'} gives the reasons."
        )


def _write_results(experiment: Experiment, folder: RunFolder) -> pd.DataFrame:
    from panelpipe.simulation.plots import CURVE, plot_grid
    from panelpipe.simulation.raw import write_raw

    levels = experiment.levels
    tallies = [Tally.of(folder, design, (*levels, *CURVE)) for design in experiment.designs]
    rates, failures = rates_table(tallies, levels), failures_table(tallies)
    _write_table(folder, "rates.csv", rates)
    _write_table(folder, "failures.csv", failures)
    write_raw(folder, tallies)
    (plots := folder.path / "plots").mkdir(exist_ok=True)
    names = (*folder.earlier_designs, *(design.name for design in experiment.designs))
    for stale, kind in itertools.product({name.rpartition("-")[0] for name in names}, ("size", "power")):
        (plots / f"{stale}-{kind}.png").unlink(missing_ok=True)
    for _, grid in itertools.groupby(tallies, lambda tally: tally.design.grid):
        plot_grid(list(grid), min(levels, key=lambda level: abs(level - 0.05)), plots)
    total = sum(tally.design.replications * len(tally.tests) for tally in tallies)
    _warn_of(failures, f"{total:,} statistics", folder)
    return rates
