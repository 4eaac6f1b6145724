"""Wild-bootstrap p-values for the tests that need only least squares.

One sign for each unit removes dependence between units, and keeps each unit's variance and its dependence over time.
So it imposes the null of a spatial test, but not that of a time lag or of random effects, whose scores it would leave
unchanged. For a time lag each unit's residuals are also shuffled, and for random effects each cell has its own sign.
"""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from panelpipe.errors import InputError
from panelpipe.families.registry import FAMILIES
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import CONTEXTUAL, RANDOM_EFFECTS, TIME_LAG, Hypothesis
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.models.specification import Specification
from panelpipe.runtime.jobs import Job, run_jobs
from panelpipe.simulation.resampling import Resampler, Scheme, Signs
from panelpipe.simulation.statistics import Statistics, Test, aligned, batch_size, replicate

MOST_CELLS = 5_000_000
"""A task holds the whole panel, and a few dozen series of its size."""
TIE = 1e-9
_REASONS: dict[Signs, str] = {
    "by unit, with periods shuffled": " Where a time lag is tested or allowed for, a unit's periods are also shuffled.",
    "by cell": " Where random effects are tested or allowed for, each cell has a sign of its own.",
}


def add_bootstrap(
    record: dict[str, Any], family: str, model: Specification, evaluation: Evaluation, draws: int, seed: int
) -> None:
    """Give every test in the record a "bootstrap_p_value", None where there is none, and add a note on them."""
    for name, value, least in (("bootstrap", draws, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is a whole number from {least}, not {value!r}.")
    draws, seed, settings = int(draws), int(seed), evaluation.settings
    schemes: dict[Scheme, list[Outcome]] = {}
    obstacle = _obstacle(model, settings) if FAMILIES[family].resamples else f"the {family} tests have none"
    for outcome in evaluation.outcomes if obstacle is None else ():
        if set(outcome.hypothesis.estimated) <= {CONTEXTUAL} and np.isfinite(outcome.statistic):
            schemes.setdefault(_scheme(family, settings, outcome.hypothesis), []).append(outcome)

    counts = _count(schemes, family, model, settings, draws, seed)
    for test, outcome in zip(record["tests"], evaluation.outcomes, strict=True):
        extreme, computed = counts.get(Test.of(outcome), (0, 0))
        test["bootstrap_p_value"] = (extreme + 1) / (computed + 1) if computed else None
        if Test.of(outcome) in counts and computed < draws:
            lost = f"{draws - computed:,} of the {draws:,} bootstrap draws gave no statistic and are left out."
            test["note"] = " ".join(filter(None, [test["note"], lost]))

    if schemes:
        note = f"Wild bootstrap: {draws:,} draws with seed {seed}, from the least-squares fit with a random sign for "
        note += "each unit's residuals." + "".join(dict.fromkeys(_REASONS.get(s.signs, "") for s in schemes))
        if any(set(outcome.hypothesis.estimated) - {CONTEXTUAL} for outcome in evaluation.outcomes):
            note += " Tests that estimate an effect have no bootstrap p-value."
    else:
        note = f"No bootstrap p-values: {obstacle or 'they are for tests that need only least squares'}."
    record["notes"].append(note)


def _obstacle(model: Specification, settings: Mapping[str, Any]) -> str | None:
    if settings.get("held") or settings.get("restrictions"):
        return "they are for nulls that set effects to zero, not for held values or restrictions"
    if model.panel.n_periods * model.panel.n_units > MOST_CELLS:
        return f"the bootstrap takes panels of up to {MOST_CELLS:,} cells. At this size use the sandwich tests"
    return None


def _scheme(family: str, settings: Mapping[str, Any], hypothesis: Hypothesis) -> Scheme:
    absent = (*hypothesis.tested, *hypothesis.adjusted_for)
    signs: Signs = "by unit"
    if TIME_LAG in absent:
        signs = "by unit, with periods shuffled"
    elif RANDOM_EFFECTS in absent:
        signs = "by cell"
    terms = tuple(settings.get("contextual", ()))
    implied = FAMILIES[family].fits_contextual and terms and CONTEXTUAL not in absent
    return Scheme(signs, terms if implied or CONTEXTUAL in hypothesis.estimated else None)


def _count(
    schemes: Mapping[Scheme, list[Outcome]],
    family: str,
    model: Specification,
    settings: Mapping[str, Any],
    draws: int,
    seed: int,
) -> dict[Test, tuple[int, int]]:
    """For each test, the draws that are at least as extreme as the sample, and those that gave a statistic."""
    observed = {Test.of(outcome): float(outcome.log_p) for outcomes in schemes.values() for outcome in outcomes}
    counts, jobs = dict.fromkeys(observed, (0, 0)), []
    size = min(batch_size(model.panel.n_periods * model.panel.n_units), draws)
    for scheme, outcomes in schemes.items():
        hypotheses, methods = (
            tuple(dict.fromkeys(getattr(o, name) for o in outcomes)) for name in ("hypothesis", "method")
        )
        work = partial(_draw_and_test, family, Selection(hypotheses, methods), settings, seed, size)
        for span in aligned(range(draws), 2 * size):
            jobs.append(Job(repr(scheme), partial(Resampler.of, scheme), partial(work, span[: draws - span.start])))

    def add(place: int, drawn: Statistics) -> None:
        for test, log_p in zip(drawn.tests, drawn.log_p.T, strict=False):
            if test in counts:
                extreme = int((log_p <= observed[test] + TIE).sum())
                counts[test] = counts[test][0] + extreme, counts[test][1] + int((~np.isnan(log_p)).sum())

    run_jobs(jobs, model, "Bootstrap", add)
    return counts


def _draw_and_test(
    family: str,
    selection: Selection,
    settings: Mapping[str, Any],
    seed: int,
    size: int,
    numbers: range,
    resampler: Resampler,
) -> Statistics:
    return replicate(partial(resampler.samples, seed), family, selection, settings, numbers, size)
