"""Finds the smallest models that the data does not reject.

A model is judged by the tests of the effects that it leaves out. Those are valid whenever the model is true, so how
often a true model is lost does not grow with the number of others that are tried.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from panelpipe.diagnosis.trials import LEVEL, SPATIAL_KINDS, SPILLOVERS, Effects, Trial, rejects, without
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG

DECISIVE = 1e-4
"""An effect whose estimate has a smaller p-value is not dropped again."""
BEAM = 3
"""How many of the rejected models of one size are extended."""


@dataclass
class Search:
    effects: Effects
    """Those to choose among."""
    fit: Callable[[Sequence[Effects]], list[Trial]]
    required: Effects = ()
    """Those that the formula has."""
    trials: dict[Effects, Trial] = field(default_factory=dict)
    candidates: list[Trial] = field(default_factory=list)
    """The smallest models that stand, the preferred one first. If none passes, the one that comes nearest."""

    @property
    def chosen(self) -> Trial:
        return self.candidates[0]

    def run(self) -> None:
        """A time lag is in from the start, because leaving one out misleads every other test."""
        level = self._tried([without({*self.required, TIME_LAG} & set(self.effects), ())])
        level = [trial for trial in level if not trial.failure] or self._tried([self.required])
        if level[0].failure:
            raise InputError(level[0].failure)
        while level and not any(trial.passes() for trial in level):
            parents = sorted((trial for trial in level if not trial.failure), key=lambda trial: -trial.log10_p)[:BEAM]
            level = self._extended(parents)
        passing = [trial for trial in level if trial.passes()]
        passing = self._with_an_error_for_contextual(passing) or passing
        while smaller := self._without_a_needless_effect(passing):
            passing = smaller
        usable = (trial for trial in self.trials.values() if not trial.failure)
        self.candidates = _preferred(passing) or [max(usable, key=lambda trial: trial.log10_p)]
        # A spatial error with contextual effects can pass for a spatial lag, so the doubts need that model too.
        if SPATIAL_LAG in without(self.chosen.effects, self.required) and CONTEXTUAL in self.effects:
            self._tried([without([*self.chosen.effects, SPATIAL_ERROR, CONTEXTUAL], [SPATIAL_LAG])])

    def _tried(self, models: Iterable[Effects]) -> list[Trial]:
        """Models that are asked for together share their passes over the data."""
        models = list(dict.fromkeys(models))
        if new := [model for model in models if model not in self.trials]:
            self.trials |= zip(new, self.fit(new), strict=True)
        return [self.trials[model] for model in models]

    def _extended(self, parents: Iterable[Trial]) -> list[Trial]:
        """Each model with one more effect, of those that its tests point to."""
        return self._tried(
            without([*parent.effects, effect], ())
            for parent in parents
            for effect, row in parent.omitted.items()
            if rejects(row) or (parent.strongest is parent.joint and effect in SPATIAL_KINDS)
        )

    def _with_an_error_for_contextual(self, passing: Sequence[Trial]) -> list[Trial]:
        """Beside a lag, a spatial error and one more effect take no more coefficients than several contextual ones."""
        if not all(SPATIAL_LAG in t.effects and (t.included.get(CONTEXTUAL, {}).get("df") or 0) > 1 for t in passing):
            return []
        swapped = self._tried(without([*trial.effects, SPATIAL_ERROR], [CONTEXTUAL]) for trial in passing)
        larger = self._extended(trial for trial in swapped if _signs(trial) > 0 and not trial.failure)
        return [t for t in larger if t.passes() and _signs(t) > 0 and set(t.effects) <= {*SPILLOVERS, TIME_LAG}]

    def _without_a_needless_effect(self, passing: Sequence[Trial]) -> list[Trial]:
        doubtful = {
            without(trial.effects, [effect]): (effect, row)
            for trial in passing
            for effect, row in trial.included.items()
            if effect not in self.required and not rejects(row, DECISIVE)
        }
        smaller = zip(self._tried(doubtful), doubtful.values(), strict=True)
        # A time lag that has no root has no Wald test either, and must then be insignificant by its score.
        return [
            trial
            for trial, (effect, row) in smaller
            if trial.passes() and (row["p_value"] is not None or not rejects(trial.omitted[effect]))
        ]


def _preferred(passing: Sequence[Trial]) -> list[Trial]:
    """Those that no other beats. A spillover is named first only if the data asks for one."""
    standing = [trial for trial in passing if not any(_beats(other, trial) for other in passing)] or list(passing)
    # A lag and an error of one sign are what contextual effects imitate with more coefficients. Of opposite signs, they
    # are the imitation.
    if not all(trial.saturated for trial in standing):
        standing = [t for t in standing if _signs(t) > 0] or [t for t in standing if not _signs(t)] or standing

    def order(trial: Trial) -> tuple[int, float]:
        return len(set(trial.effects) & set(SPILLOVERS)), -min(_need(trial, other) for other in standing)

    return sorted(standing, key=order)


def _signs(trial: Trial) -> float:
    return trial.estimate(SPATIAL_LAG) * trial.estimate(SPATIAL_ERROR)


def _beats(first: Trial, second: Trial) -> bool:
    return _need(second, first) < LEVEL <= _need(first, second)


def _need(trial: Trial, other: Trial) -> float:
    """The smallest p-value, in one model, of the effects that only another has."""
    p_values = (trial.omitted[effect]["p_value"] for effect in without(other.effects, trial.effects))
    return min((p_value for p_value in p_values if p_value is not None), default=1.0)
