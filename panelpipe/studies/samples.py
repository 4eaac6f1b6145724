"""Runs `fit` or `diagnose` on one sample after another, and gathers what they found."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.simulation.experiment import Design, Experiment
from panelpipe.simulation.rates import apart, places
from panelpipe.simulation.run_folder import Records, RunFolder
from panelpipe.simulation.sampling import World, draw, naming, panel_of
from panelpipe.studies import estimates, verdicts

STUDIES: Mapping[str, Any] = {"fit": estimates, "diagnose": verdicts}


def run_samples(design: Design, numbers: range, size: int, world: World) -> Records:
    """For each replication its rows, in which a failure has only a reason."""
    records = []
    for number in numbers:
        with naming(design):
            drawn = draw(design, world, range(number, number + 1))
        panel = panel_of(design, world, {name: values.reshape(values.shape[-2:]) for name, values in drawn.items()})
        rows = []
        for method in design.selection.methods or [""]:
            try:
                with np.errstate(all="ignore"):
                    found = STUDIES[design.family].rows_of(design, panel, method)
            except InputError as error:
                found = [{"reason": str(error)}]
            except (ArithmeticError, np.linalg.LinAlgError) as error:
                found = [{"reason": f"{type(error).__name__}: {error}"}]
            rows += [{"method": method, **row} if method else row for row in found]
        records.append(rows)
    return records


def tables(experiment: Experiment, folder: RunFolder) -> dict[str, pd.DataFrame]:
    """By the name of their file, the summary first."""
    study, summaries, results, failures = STUDIES[experiment.designs[0].family], [], [], []
    for design, place in zip(experiment.designs, places(experiment.designs), strict=True):
        records = enumerate(folder.records(design.key, range(design.replications)))
        rows = [{"design": design.name, "replication": number, **row} for number, own in records for row in own]
        failures += (failed := [row for row in rows if "reason" in row])
        if len(failed) == len(rows):
            folder.discard(design.key)  # so that the design can be corrected
            reason = failed[0]["reason"] if failed else "The model has no parameter."
            raise InputError(f"Every replication of the design {design.name} failed. {reason}")
        results.append(pd.DataFrame([row for row in rows if "reason" not in row]))
        summary = study.summary(design, results[-1], experiment.inputs)
        summaries.append(summary.assign(**apart(place, ["design", *summary])))
        summaries[-1].insert(0, "design", design.name)
    causes = ["design", *["method"] * (study is estimates), "reason"]
    counts = pd.DataFrame(failures, columns=causes).groupby(causes, sort=False).size().reset_index(name="failed")
    return {
        study.FILE: pd.concat(summaries, ignore_index=True),
        "replications.csv": pd.concat(results, ignore_index=True),
        "failures.csv": counts[[*causes[:-1], "failed", "reason"]],
    }
