"""The reasons, if there are any, not to rely on the model that a search has chosen."""

import math
from dataclasses import dataclass

import numpy as np

from panelpipe.diagnosis.evidence import Row
from panelpipe.diagnosis.search import LEVEL, Search, models_among
from panelpipe.diagnosis.sizes import SIZEABLE, Size
from panelpipe.diagnosis.variances import Variances
from panelpipe.inference.display import model_in_words, p_in_words
from panelpipe.inference.hypotheses import (
    CONTEXTUAL,
    SPACETIME_LAG,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    TIME_LAG,
    WORDS,
    effects_in_words,
)
from panelpipe.inference.tails import ChiSquare

STRICT_LEVEL = 0.01
"""A verdict is clear only if every rival is rejected at this level too."""
DRIFT_MARGIN = 2.0
"""The drifts are first-order terms, and adjusting for a nuisance effect can magnify them."""
_SPATIAL = (SPATIAL_LAG, SPATIAL_ERROR, SPACETIME_LAG)


@dataclass(frozen=True)
class Doubts:
    search: Search
    sizes: list[Size]
    variances: Variances

    def all(self) -> list[str]:
        return [*self._about_rivals(), *self._about_omissions(), *self._about_the_fit()]

    def survives(self, row: Row) -> bool:
        """Whether a rejection stands at the strict level, after all that unequal variances could have added."""
        fit = self.search.evidence.fits.get(tuple(row["estimated"]), {}) if row["estimated"] else {}
        fitted = [abs(p["estimate"] or 0.0) for p in fit.get("parameters", ()) if p["name"] in _SPATIAL]
        drift = max(fitted, default=0.0) * self.variances.spatial_drift
        if TIME_LAG in (*row["tested"], *row["estimated"], *row["adjusted_for"]):
            drift += self.variances.time_drift
        inflation = 1.0 if row["method"] == "sandwich" else self.variances.inflation
        statistic = max(math.sqrt(row["statistic"]) - DRIFT_MARGIN * drift, 0.0) ** 2 / inflation
        return bool(ChiSquare().log_p(np.array(statistic), np.array(row["df"])) < math.log(STRICT_LEVEL))

    def _about_rivals(self) -> list[str]:
        search, doubts = self.search, []
        for model in models_among(search.effects):
            if model in search.candidates or len(model) > len(search.chosen):
                continue
            rows = search.containing(model)
            if not rows or any(map(self.survives, rows)):
                continue
            best = min(rows, key=lambda row: row["log10_p"])
            how = (
                "only narrowly" if best["p_value"] >= STRICT_LEVEL else "by no more than unequal variances can explain"
            )
            doubts.append(f"The model with {model_in_words(model)} is rejected {how} ({p_in_words(best)}).")
        return doubts

    def _about_omissions(self) -> list[str]:
        left_out = [size for size in self.sizes if size.effect not in self.search.chosen]
        rivals = {effect for model in self.search.candidates for effect in model}
        doubts = []
        for size in (size for size in left_out if size.effect not in rivals):
            name, p_value = effects_in_words([size.effect], article=True), size.test["p_value"]
            if p_value is None:
                doubts.append(f"The test for {name} cannot be computed. {size.test['note']}")
            elif p_value < LEVEL / len(left_out):
                doubts.append(f"Taken alone, the test for {name} rejects ({p_in_words(size.test)}).")
            elif size.effect != CONTEXTUAL and not size.within(SIZEABLE):
                bound = "any size" if size.reach is None else f"up to {size.reach:.2g} in size"
                doubts.append(f"The data is too thin to rule out {name} of {bound}.")
        return doubts

    def _about_the_fit(self) -> list[str]:
        chosen = self.search.chosen
        if not chosen or self.search.is_local(chosen):
            return []
        note = self.search.evidence.fits.get(chosen, {}).get("note")
        doubts = [f"The model's fit is in doubt. {note}"] if note else []
        estimates = {size.effect: size.estimate or 0.0 for size in self.sizes if size.effect in chosen}
        if estimates.get(SPATIAL_LAG, 0.0) * estimates.get(SPATIAL_ERROR, 0.0) < 0:
            doubts.append(
                f"The {WORDS[SPATIAL_LAG]} and the {WORDS[SPATIAL_ERROR]} have opposite signs. That often means that "
                "something else is missing, such as the neighbours' regressors or better weights."
            )
        return doubts
