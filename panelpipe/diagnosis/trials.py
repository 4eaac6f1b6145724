"""One model that a search has tried: its estimates, and a test of each effect that it has or lacks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Self, TypeAlias

import numpy as np

from panelpipe.inference.hypotheses import CONTEXTUAL, SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, Hypothesis
from panelpipe.inference.outcomes import Estimate, Outcome
from panelpipe.inference.records import fit_record, row_record
from panelpipe.inference.score import Scores

Effects: TypeAlias = tuple[str, ...]
"""A model, as the sorted names of the effects in it."""
Row: TypeAlias = dict[str, Any]
"""A test as it appears in a record."""
SPILLOVERS = (SPATIAL_LAG, SPATIAL_ERROR, SPACETIME_LAG)
SPATIAL_KINDS = (*SPILLOVERS, CONTEXTUAL)
LEVEL = 0.05
"""For the joint test of the spatial effects that a model leaves out."""
SPILLOVER_SHARE, OTHER_SHARE = 0.5, 0.2
"""The shares of that level at which one effect that it leaves out rejects it too."""


@dataclass(frozen=True)
class Trial:
    effects: Effects
    omitted: Mapping[str, Row]
    """The score test of each effect that the model leaves out."""
    included: Mapping[str, Row] = field(default_factory=dict)
    """The Wald test of each that it has. A score test saturates for a large effect in a panel of few units."""
    fit: Mapping[str, Any] = field(default_factory=dict)
    failure: str | None = None
    """Why the model has no estimates that can be used."""
    joint: Row | None = None
    """The test of all the spatial effects that it leaves out, which sees those that hide each other."""

    @classmethod
    def of(
        cls, family: str, estimate: Estimate, outcomes: Iterable[Outcome], slopes: Mapping[str, Iterable[str]]
    ) -> Self:
        """`slopes` names the coefficients of the effects that have one for each term."""
        fit = {"family": family, **fit_record(estimate)}
        omitted, joint = _alone_and_jointly(family, outcomes)
        included = {e: row_of(family, _wald(estimate, e, slopes.get(e))) for e in estimate.estimated}
        failure = (fit["note"] or "It has no estimates.") if np.isnan(estimate.values[:-1]).any() else None
        return cls(tuple(sorted(estimate.estimated)), omitted, included, fit, failure, joint)

    @classmethod
    def failed(cls, family: str, effects: Effects, outcomes: Iterable[Outcome], reason: str) -> Self:
        return cls(effects, _alone_and_jointly(family, outcomes)[0], failure=reason)

    @property
    def strongest(self) -> Row | None:
        """The test that speaks most against the model, for its own level."""
        return min(self._weighed, key=itemgetter(0))[1] if self._weighed else next(iter(self.omitted.values()), None)

    @property
    def log10_p(self) -> float:
        """That test's p-value over its share of the level."""
        return min([0.0, *(value for value, _ in self._weighed)])

    @cached_property
    def _weighed(self) -> list[tuple[float, Row]]:
        shares = [(self.joint, 1.0)] if self.joint else []
        for effect, row in self.omitted.items():
            alone = effect in SPATIAL_KINDS and not self.joint
            shares.append((row, 1.0 if alone else SPILLOVER_SHARE if effect in SPILLOVERS else OTHER_SHARE))
        return [(row["log10_p"] - math.log10(share), row) for row, share in shares if row["p_value"] is not None]

    @property
    def saturated(self) -> bool:
        """Whether nothing that it leaves out can be tested. Such models of one size are the same model."""
        return not self._weighed

    def passes(self, level: float = LEVEL) -> bool:
        return self.failure is None and 10**self.log10_p >= level

    def estimate(self, effect: str) -> float:
        return float(self.included.get(effect, {}).get("estimate") or 0.0)


def row_of(family: str, outcome: Outcome) -> Row:
    return {"family": family, **row_record(outcome)}


def rejects(row: Row, level: float = LEVEL) -> bool:
    return row["p_value"] is not None and bool(row["p_value"] < level)


def without(effects: Iterable[str], removed: Iterable[str]) -> Effects:
    return tuple(sorted(set(effects) - set(removed)))


def wald(hypothesis: Hypothesis, values: Any, covariance: Any) -> Outcome:
    """The test that some estimates are all zero."""
    test = Scores(hypothesis.tested[:1] * len(values), values, 0 * covariance, covariance).test(hypothesis.tested, ())
    return Outcome.of(hypothesis, "wald", "Wald", test, len(values))


def places_of(estimate: Estimate, names: Iterable[str]) -> list[int]:
    """An effect comes after any regressor of its name."""
    places = {name: place for place, name in enumerate(estimate.names)}
    return [places[name] for name in names if name in places]


def _alone_and_jointly(family: str, outcomes: Iterable[Outcome]) -> tuple[dict[str, Row], Row | None]:
    rows = [row_of(family, outcome) for outcome in outcomes]
    alone = {row["tested"][0]: row for row in rows if len(row["tested"]) == 1}
    return alone, next((row for row in rows if len(row["tested"]) > 1), None)


def _wald(estimate: Estimate, effect: str, slopes: Iterable[str] | None) -> Outcome:
    hypothesis = Hypothesis.of(effect, without(estimate.estimated, [effect]))
    places: Sequence[int] = places_of(estimate, [effect] if slopes is None else slopes)
    if not places or np.isnan(estimate.standard_errors[places]).any():
        outcome = Outcome.impossible(hypothesis, "wald", "Wald", "The estimate has no standard error.")
    else:
        outcome = wald(hypothesis, estimate.values[places], estimate.covariance[np.ix_(places, places)])
    return replace(outcome, estimate=estimate.values[places[0]]) if places and slopes is None else outcome
