"""The finding of a search, as data and in plain words."""

from dataclasses import dataclass, field
from typing import Any

from panelpipe.diagnosis.evidence import Effects, Row, hypothesis_of
from panelpipe.diagnosis.search import LARGEST_DRIFT, LEVEL, Search
from panelpipe.diagnosis.sizes import SIZEABLE, SMALL, Size
from panelpipe.diagnosis.variances import Variances
from panelpipe.inference.display import model_in_words, p_in_words
from panelpipe.inference.hypotheses import CONTEXTUAL, WORDS, effects_in_words

NOTABLE_INFLATION = 1.15


@dataclass
class Verdict:
    search: Search
    sizes: list[Size]
    variances: Variances
    doubts: list[str]
    remarks: list[str] = field(default_factory=list)
    added: Effects = ()
    """Effects that a test from outside the search found."""
    unit_effects: Row | None = None

    @property
    def effects(self) -> Effects:
        return tuple(sorted(self.search.chosen + self.added))

    @property
    def confidence(self) -> str:
        own = self.search.trials.get(self.search.chosen)
        if len(self.search.candidates) > 1 or (own is not None and own["p_value"] is None):
            return "undecided"
        return "tentative" if self.doubts else "clear"

    def tests(self) -> list[Row]:
        """Every test that the verdict rests on."""
        rows = [*self._trials().values(), *(size.test for size in self.sizes), *filter(None, [self.unit_effects])]
        return list({id(row): row for row in rows}.values())

    def record(self) -> dict[str, Any]:
        """A "test" in it is a position in `tests`."""
        places = {id(row): place for place, row in enumerate(self.tests())}
        return {
            "effects": list(self.effects),
            "confidence": self.confidence,
            "text": self._headline(),
            "rivals": [sorted(model + self.added) for model in self.search.candidates[1:]],
            "doubts": self.doubts,
            "steps": self._steps(),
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
                    "effects": list(model),
                    "rejected": None if row["p_value"] is None else row["p_value"] < LEVEL,
                    "test": places[id(row)],
                }
                for model, row in self._trials().items()
            ],
        }

    def _trials(self) -> dict[Effects, Row]:
        return dict(sorted(self.search.trials.items(), key=lambda trial: len(trial[0])))

    def _finding(self, size: Size) -> str:
        among = [size.effect in model + self.added for model in self.search.candidates]
        if all(among):
            return "small" if size.within(SMALL) else "present"
        if any(among) or size.test["p_value"] is None:
            return "undecided"
        return "absent" if size.within(SIZEABLE) and size.test["p_value"] >= LEVEL else "not shown"

    def _headline(self) -> str:
        if self.confidence == "undecided":
            models = [model_in_words(model + self.added) for model in self.search.candidates]
            if len(models) == 1:
                return f"The data cannot decide: the model with {models[0]} cannot be tested."
            tested = self.search.trials[self.search.chosen]["p_value"] is not None
            lean = " It leans to the first." if tested else ""
            return f"The data cannot decide between a model with {' and one with '.join(models)}.{lean}"
        if not self.effects:
            return "The data shows no dependence" + ("." if self.confidence == "clear" else ", but not clearly.")
        verb = "supports" if self.confidence == "clear" else "points, though not clearly, to"
        text = f"The data {verb} a model with {model_in_words(self.effects)}."
        small = [size.effect for size in self.sizes if self._finding(size) == "small"]
        if small:
            be = "are" if len(small) > 1 or small == [CONTEXTUAL] else "is"
            text += (
                f" The {effects_in_words(small)} {be} detectable in a sample this large, but too small to matter much."
            )
        return text

    def _steps(self) -> list[str]:
        search = self.search
        steps = [search.evidence.route.reason, *self._deciding(), *self._why_conditional(), *self._about_variances()]
        return steps + self.remarks

    def _deciding(self) -> list[str]:
        search, joint = self.search, self.search.trials[()]
        if joint["p_value"] is None:
            return [f"The joint test of all the effects cannot be computed. {joint['note']}"]
        if not search.chosen:
            return [f"The joint test of all the effects does not reject ({p_in_words(joint)})."]
        sentences = [f"The joint test of all the effects rejects ({p_in_words(joint)})."]
        needed = [s.test for s in self.sizes if s.effect in search.chosen and self._finding(s) != "undecided"]
        for row in (*needed, *(search.trials[model] for model in search.candidates if model in search.trials)):
            words = hypothesis_of(row).in_words()
            words += "," * ("," in words)
            if row["p_value"] is None:
                sentences.append(f"The test for {words} cannot be computed.")
            else:
                outcome = "rejects" if row["p_value"] < LEVEL else "does not reject"
                sentences.append(f"The test for {words} {outcome} ({p_in_words(row)}).")
        return [" ".join(sentences)]

    def _why_conditional(self) -> list[str]:
        search = self.search
        rows = self.tests()
        estimated = {effect for row in search.trials.values() for effect in row["estimated"]}
        if not estimated or not search.evidence.route.locally_robust:
            adjusted = any(row["adjusted_for"] for row in rows if row["family"] == search.evidence.route.family)
            return ["The effects are small enough for locally robust tests, which need no estimates."] * adjusted
        large = [effect for effect in sorted(estimated) if not search.is_local((effect,))] or sorted(estimated)
        be = "are" if len(large) > 1 or large == [CONTEXTUAL] else "is"
        return [
            f"Seen from least squares, the {effects_in_words(large)} {be} too large for a locally robust test to allow "
            "for, so the search moved to conditional tests, which estimate what they allow for."
        ]

    def _about_variances(self) -> list[str]:
        variances, rows, steps = self.variances, self.tests(), []
        largest = max(
            (abs(size.estimate or 0.0) for size in self.sizes if size.effect in self.search.chosen), default=0
        )
        if variances.inflation > NOTABLE_INFLATION or variances.spatial_drift * largest > LARGEST_DRIFT:
            deciding = [row for row in rows if row is not self.unit_effects]
            robust = all(row["method"] == "sandwich" and not row["estimated"] for row in deciding)
            steps.append(
                "The residuals are heteroskedastic in a way that matters to spatial tests. "
                + (
                    "The sandwich tests allow for that."
                    if robust
                    else "Some of these tests assume one variance, so each rejection was checked against what unequal "
                    "variances could have added. The estimates have no such allowance."
                )
            )
        if variances.time_drift > LARGEST_DRIFT and self.search.evidence.route.family == "short":
            steps.append(
                "The residuals' variance changes between periods, which can pass for a small time lag; each rejection "
                "was checked against that."
            )
        return steps
