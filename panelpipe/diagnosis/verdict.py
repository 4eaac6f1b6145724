"""The finding of a search, as data and in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from panelpipe.diagnosis.doubts import against
from panelpipe.diagnosis.search import Search
from panelpipe.diagnosis.sizes import SLOPES, SMALL, Size
from panelpipe.diagnosis.trials import SPATIAL_KINDS, Effects, Row, Trial, rejects, without
from panelpipe.inference.hypotheses import WORDS, effects_in_words
from panelpipe.report.display import model_in_words


@dataclass
class Verdict:
    search: Search
    sizes: list[Size]
    doubts: list[str]
    steps: list[str]
    checks: list[Row] = field(default_factory=list)
    """Tests from outside the search."""
    added: Effects = ()
    """Effects that those found."""
    advice: str = ""
    """Further sentences for the headline."""

    @property
    def effects(self) -> Effects:
        return self._models[0]

    @property
    def confidence(self) -> str:
        if len(self._models) > 1 or (self.search.chosen.saturated and not self.effects):
            return "undecided"
        return "tentative" if self.doubts else "clear"

    def tests(self) -> list[Row]:
        """Every test that the verdict rests on."""
        rows = [*(row for _, row in self._tried), *(size.test for size in self.sizes), *self.checks]
        return list({id(row): row for row in rows}.values())

    def record(self) -> dict[str, Any]:
        """A "test" in it is a position in `tests`."""
        places = {id(row): place for place, row in enumerate(self.tests())}
        return {
            "effects": list(self.effects),
            "confidence": self.confidence,
            "text": f"{self._headline()} {self.advice}".strip(),
            "rivals": [list(model) for model in self._models[1:]],
            "doubts": self.doubts,
            "steps": [self.steps[0], self._deciding(), *self.steps[1:]],
            "sizes": [
                {
                    "effect": size.effect,
                    "finding": self._finding(size),
                    "estimate": size.estimate,
                    "standard_error": size.standard_error,
                    "one_step": size.one_step,
                    "test": places[id(size.test)],
                }
                for size in sorted(self.sizes, key=lambda size: list(WORDS).index(size.effect))
            ],
            "models": [
                {
                    "effects": list(trial.effects),
                    "rejected": None if trial.failure or row["p_value"] is None else not trial.passes(),
                    "test": places[id(row)],
                }
                for trial, row in self._tried
            ],
        }

    @property
    def _models(self) -> list[Effects]:
        return [tuple(sorted(trial.effects + self.added)) for trial in self.search.candidates]

    @property
    def _tried(self) -> list[tuple[Trial, Row]]:
        trials = sorted(self.search.trials.values(), key=lambda trial: len(trial.effects))
        return [(trial, trial.strongest) for trial in trials if trial.strongest]

    def _finding(self, size: Size) -> str:
        among = [size.effect in model for model in self._models]
        if all(among):
            return "small" if size.within(SMALL) else "present"
        if any(among) or size.test["p_value"] is None:
            return "undecided"
        return "absent" if size.ruled_out and not rejects(size.test) else "not shown"

    def _headline(self) -> str:
        if self.confidence == "undecided":
            return self._undecided()
        if not self.effects:
            vague = any(size.effect not in SLOPES and not size.ruled_out for size in self.sizes)
            caveat = ", but cannot rule it out" if vague else ", but there are doubts" * bool(self.doubts)
            return f"The data shows no dependence{caveat}."
        verb = "supports" if self.confidence == "clear" else "points, though not clearly, to"
        text = f"The data {verb} a model with {model_in_words(self.effects)}."
        if small := [size.effect for size in self.sizes if self._finding(size) == "small"]:
            text += f" The {effects_in_words(small)} {_is_or_are(small)} detectable, but below {SMALL} in size."
        return text

    def _undecided(self) -> str:
        if len(self._models) == 1:
            return f"The data cannot decide, because no effect can be tested. {self.sizes[-1].test['note']}"
        shared = set(self.effects).intersection(*self._models)
        rests = [without(model, shared) for model in self._models]
        words = [f"{'one with ' * (len(rest) > 1)}{model_in_words(rest)}" for rest in rests]
        choice = f"cannot decide between {', '.join(words[:-1])} and {words[-1]}. The table is for the first."
        opening = f"The data points to {model_in_words(list(shared))}. It" if shared else "The data"
        if all(set(SPATIAL_KINDS) & set(rest) for rest in rests):
            shows = "also " * bool(shared) + "shows" + " further" * bool(shared & set(SPATIAL_KINDS))
            return f"{opening} {shows} spatial dependence, but its form is open: it {choice}"
        return f"{opening} {choice}"

    def _deciding(self) -> str:
        search, chosen = self.search, self.search.chosen
        sentences = [
            f"Without {model_in_words([effect])} the model is rejected ({against(smaller)})."
            for effect in chosen.effects
            if (smaller := search.trials.get(without(chosen.effects, [effect])))
            and not (smaller.failure or smaller.passes())
        ]
        if chosen.passes() and not chosen.saturated:
            sentences.append(f"It passes the tests of what it leaves out (the strongest has {against(chosen)}).")
        return " ".join([f"The search ends at the model with {model_in_words(chosen.effects)}.", *sentences])


def _is_or_are(effects: Sequence[str]) -> str:
    return "are" if len(effects) > 1 else "is"
