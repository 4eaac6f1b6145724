"""Carries the error of approximate traces through to the statistics, and spends more probes until it is small."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.inference.outcomes import Evaluation
from panelpipe.inference.remarks import Remark
from panelpipe.inference.score import Scores
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array

TOLERANCE = 0.02
"""On the scale of a statistic's square root."""
STANDARD_ERRORS = 3
ROUNDING = 1e-9
"""What the fit's own rounding may add, so that no row claims an error below it."""
IMPRECISE = (
    f"The approximate traces may have moved the square root of this statistic by more than {TOLERANCE}; see its "
    "approximation error."
)


def approximation_error(
    scores: Scores, perturbed: Scores, tested: Sequence[Hashable], nuisance: Sequence[Hashable]
) -> Array:
    """Three standard errors of the statistic's square root. `perturbed` has a first axis of other plausible scores."""
    root, others = (np.sqrt(version.test(tested, nuisance).statistic) for version in (scores, perturbed))
    # An error in a nuisance score also moves the estimates, by that many of their standard errors.
    places = [place for place, name in enumerate(scores.parameters) if name in nuisance]
    variances = np.diagonal(scores.variance, axis1=-2, axis2=-1)[..., places]
    moved = ((perturbed.score - scores.score)[..., places] ** 2 / variances).sum(axis=-1)
    spread = np.sqrt((np.nan_to_num(others - root, nan=1.0) ** 2 + moved).mean(axis=0))
    return np.asarray(STANDARD_ERRORS * spread + ROUNDING)


def refined(model: Specification, traces: str, evaluate: Callable[[Inverses], Evaluation]) -> Evaluation:
    """Evaluate with ever more probes until every error is within the tolerance, and mark those that stay beyond."""
    inverses: Inverses | None = Inverses.of(model.engine, traces)
    while inverses is not None:
        evaluation = evaluate(inverses)
        beyond = [np.isfinite(o.statistic) & (o.approximation_error > TOLERANCE) for o in evaluation.outcomes]
        inverses = inverses.finer() if any(mask.any() for mask in beyond) else None
    marked = [o.remarking(Remark(IMPRECISE, mask)) for o, mask in zip(evaluation.outcomes, beyond, strict=True)]
    return replace(evaluation, outcomes=marked)
