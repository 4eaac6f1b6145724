"""The finding of a search, as data and in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from panelpipe.diagnosis.evidence import Effects, Row, hypothesis_of, without
from panelpipe.diagnosis.search import Search, rejects
from panelpipe.diagnosis.sizes import SMALL, Size
from panelpipe.diagnosis.variances import Variances
from panelpipe.inference.hypotheses import CONTEXTUAL, TIME_LAG, WORDS, effects_in_words
from panelpipe.inference.remarks import LARGEST_DRIFT
from panelpipe.report.display import model_in_words, p_in_words

NOTABLE_INFLATION = 1.15
LEANING = 2
"""The ratio of two models' p-values from which one is said to fit better."""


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
    scope: str = ""
    """A sentence for the headline, when the search saw only part of the data."""

    @property
    def effects(self) -> Effects:
        return tuple(sorted(self.search.chosen + self.added))

    @property
    def confidence(self) -> str:
        search = self.search
        if len(search.candidates) > 1 or not (search.is_tested(search.chosen) or search.chosen == search.effects):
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
            "text": self._headline() + self.scope,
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
                    "rejected": None if row["p_value"] is None else rejects(row),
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
        rows = [size.test, *filter(None, [self.search.trials.get(without(self.search.effects, [size.effect]))])]
        return "absent" if size.ruled_out and not any(map(rejects, rows)) else "not shown"

    def _headline(self) -> str:
        if self.confidence == "undecided":
            return self._undecided()
        if not self.effects:
            return "The data shows no dependence" + ("." if self.confidence == "clear" else ", but cannot rule it out.")
        verb = "supports" if self.confidence == "clear" else "points, though not clearly, to"
        text = f"The data {verb} a model with {model_in_words(self.effects)}."
        small = [size.effect for size in self.sizes if self._finding(size) == "small"]
        if small:
            text += f" The {effects_in_words(small)} {_is_or_are(small)} detectable, but below {SMALL} in size."
        return text

    def _undecided(self) -> str:
        search = self.search
        shared = set(self.effects).intersection(*(model + self.added for model in search.candidates))
        rests = [model_in_words(without(model, shared)) for model in search.candidates]
        opening = f"The data points to {model_in_words(list(shared))}, but" if shared else "The data"
        if all(map(search.is_tested, search.candidates)):
            choice = f"whether to add {', or '.join(rests)}" if shared else f"between {', and '.join(rests)}"
            if not shared and max(map(len, search.candidates)) == 1:
                choice = f"between {' and '.join(rests)}"
            best, second = (search.trials[model]["p_value"] for model in search.candidates[:2])
            return f"{opening} cannot decide {choice}." + " It leans to the first." * (best > LEANING * second)
        text = f"{opening} cannot decide{' on the rest' * bool(shared)}, because some models cannot be tested."
        passing = sum(map(search.is_tested, search.candidates))
        best = "The best of the smallest that pass" if passing > 1 else "The smallest that passes its test"
        return text + f" {best} has {model_in_words(self.effects)}." * bool(passing)

    def _steps(self) -> list[str]:
        search = self.search
        steps = [search.evidence.route.reason, *self._deciding(), *self._why_conditional(), *self._about_variances()]
        return steps + self._contextual_slopes() + self.remarks

    def _contextual_slopes(self) -> list[str]:
        """That effect has a size for each term."""
        chosen = self.search.chosen
        fitted = self.search.evidence.estimates(chosen) if CONTEXTUAL in chosen else {}
        slopes = [
            f"{name.removeprefix('contextual(')[:-1]} {slope['estimate']:.3g} ({slope['standard_error']:.2g})"
            for name, slope in fitted.items()
            if name.startswith("contextual(") and None not in (slope["estimate"], slope["standard_error"])
        ]
        return [f"The contextual slopes, with standard errors, are: {'; '.join(slopes)}."] * bool(slopes)

    def _deciding(self) -> list[str]:
        search, joint = self.search, self.search.trials[()]
        if joint["p_value"] is None:
            return [f"The joint test of all the effects cannot be computed. {joint['note']}"]
        if not search.chosen:
            return [f"The joint test of all the effects does not reject ({p_in_words(joint)})."]
        sentences = [f"The joint test of all the effects rejects ({p_in_words(joint)})."]
        needed = [s.test for s in self.sizes if s.effect in search.chosen and self._finding(s) != "undecided"]
        for row in (*needed, *(search.trials[model] for model in search.candidates if model in search.trials)):
            if row["p_value"] is not None:
                words, outcome = hypothesis_of(row).in_words(), "rejects" if rejects(row) else "does not reject"
                comma = "," if hypothesis_of(row).nuisance else ""
                sentences.append(f"The test for {words}{comma} {outcome} ({p_in_words(row)}).")
        return [" ".join(sentences)]

    def _why_conditional(self) -> list[str]:
        search, chosen = self.search, without(self.search.chosen, [CONTEXTUAL])
        if not chosen or (search.is_local(chosen) and chosen != search.chosen):
            return []
        effects = f"The {effects_in_words(chosen)} {_is_or_are(chosen)}"
        if search.is_local(chosen):
            return [f"{effects} small enough for locally robust tests, which allow for an effect without fitting it."]
        return [
            f"{effects} too large for a locally robust test to allow for in a sample of this size, so the search moved "
            "to conditional tests, which estimate the effects that they allow for."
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
        if variances.time_drift > LARGEST_DRIFT and TIME_LAG in self.search.effects:
            steps.append(
                "The residuals' variance changes between periods, which can pass for a small time lag; each rejection "
                "was checked against that."
            )
        return steps


def _is_or_are(effects: Sequence[str]) -> str:
    return "are" if len(effects) > 1 else "is"
