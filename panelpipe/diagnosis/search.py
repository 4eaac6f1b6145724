"""Finds the smallest models that the data does not reject.

A model is tested by the joint test of all the effects that it leaves out. That test is valid whenever the model is
true, so the true model is lost only about as often as the level, however many others are tried. The order is Yang's:
the joint test, then each effect with all the others allowed for, then the models in between.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from panelpipe.diagnosis.evidence import Effects, Evidence, Row, without
from panelpipe.inference.hypotheses import CONTEXTUAL, Hypothesis
from panelpipe.inference.remarks import LARGEST_DRIFT, local_drift

LEVEL = 0.05
DECISIVE = 1e-4
"""Below this p-value, the models inside a rejected one are not tested in turn."""


@dataclass
class Search:
    evidence: Evidence
    trials: dict[Effects, Row] = field(default_factory=dict)
    """The test of each model that was tried."""
    candidates: list[Effects] = field(default_factory=list)
    """The smallest models that pass their test, the best supported first; then any up to that size that have none."""

    @property
    def effects(self) -> Effects:
        return self.evidence.route.effects

    @property
    def chosen(self) -> Effects:
        return self.candidates[0]

    @property
    def fitted_candidates(self) -> list[Effects]:
        return [model for model in self.candidates if self.is_tested(model) or model == self.effects]

    def run(self) -> None:
        everything = self.effects
        self.evidence.run(_least_squares_hypotheses(everything))  # together, they cost one fit
        self._try([()])
        if self._rejected(()):
            self._try(without(everything, [effect]) for effect in everything)
        for _, same_size in itertools.groupby(models_among(everything)[:-1], key=len):
            models = [model for model in same_size if not self._inside_rejected(model, DECISIVE)]
            self._try(models)
            self.candidates += [model for model in models if not self._rejected(model)]
            if any(map(self.is_tested, self.candidates)):
                break
        self.candidates = sorted(self.candidates, key=self._support, reverse=True) or [everything]

    def is_tested(self, model: Effects) -> bool:
        return model in self.trials and self.trials[model]["p_value"] is not None

    def hypothesis(self, tested: str | Iterable[str], model: Effects) -> Hypothesis:
        """A locally robust test if the model's own effects are small enough for one, and else a conditional test."""
        return Hypothesis.of(tested, adjusted_for=model) if self.is_local(model) else Hypothesis.of(tested, model)

    def is_local(self, model: Effects) -> bool:
        """Whether what the Bera-Yoon adjustment neglects is harmless."""
        if not model:
            return True
        if CONTEXTUAL in model:  # these are slopes, which cost nothing to fit
            return False
        strength = self.evidence[Hypothesis.of(model)]["statistic"]
        if strength is None:
            return False
        estimates = self.one_step_estimates(model).values()
        return local_drift(strength, estimates, self.evidence.route.n_observations) <= LARGEST_DRIFT

    def one_step_estimates(self, model: Effects) -> dict[str, float]:
        """From least squares, so good only for small effects."""
        rows = {e: self.evidence[Hypothesis.of(e, adjusted_for=without(model, [e]))] for e in model}
        return {effect: row["estimate"] for effect, row in rows.items() if row["estimate"] is not None}

    def containing(self, model: Effects) -> list[Row]:
        """The tests of this model and of larger ones that contain it. To reject any of them is to reject it."""
        return [row for other, row in self.trials.items() if set(model) <= set(other) and row["p_value"] is not None]

    def _try(self, models: Iterable[Effects]) -> None:
        new = [model for model in models if model not in self.trials]
        left_out = {model: without(self.effects, model) for model in new}
        # The tests of single effects cost nothing more once a model is fitted, and the verdict needs some of them.
        self.evidence.run(self.hypothesis(tested, m) for m in new for tested in (left_out[m], *left_out[m]))
        self.trials |= {model: self.evidence[self.hypothesis(left_out[model], model)] for model in new}

    def _rejected(self, model: Effects) -> bool:
        return rejects(self.trials[model]) if self.is_tested(model) else self._inside_rejected(model, LEVEL)

    def _inside_rejected(self, model: Effects, level: float) -> bool:
        return any(rejects(row, level) for row in self.containing(model))

    def _support(self, model: Effects) -> float:
        p_value = self.trials[model]["p_value"]
        return -1.0 if p_value is None else float(p_value)


def rejects(row: Row, level: float = LEVEL) -> bool:
    return row["p_value"] is not None and bool(row["p_value"] < level)


def models_among(effects: Effects) -> list[Effects]:
    """Every model, from the empty one to the full one."""
    return [model for size in range(len(effects) + 1) for model in itertools.combinations(effects, size)]


def _least_squares_hypotheses(effects: Effects) -> Iterator[Hypothesis]:
    for model in models_among(effects)[:-1]:
        left_out = without(effects, model)
        yield Hypothesis.of(left_out)
        yield from (Hypothesis.of(tested, adjusted_for=model) for tested in (left_out, *left_out))
