"""The reasons, if there are any, not to rely on the model that a search has chosen."""

from dataclasses import dataclass

from panelpipe.diagnosis.evidence import Row, without
from panelpipe.diagnosis.search import LEVEL, Search, models_among, rejects
from panelpipe.diagnosis.sizes import Size
from panelpipe.diagnosis.variances import Variances
from panelpipe.errors import counted
from panelpipe.inference import remarks
from panelpipe.inference.hypotheses import (
    CONTEXTUAL,
    SPACETIME_LAG,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    TIME_LAG,
    WORDS,
    effects_in_words,
)
from panelpipe.inference.remarks import STRICT_LEVEL
from panelpipe.report.display import model_in_words, p_in_words

_SPATIAL = (SPATIAL_LAG, SPATIAL_ERROR, SPACETIME_LAG)


@dataclass(frozen=True)
class Doubts:
    search: Search
    sizes: list[Size]
    variances: Variances

    def all(self) -> list[str]:
        kinds = (
            self._untested,
            self._contradicted,
            self._about_rivals,
            self._about_larger_rivals,
            self._about_omissions,
            self._about_the_fit,
        )
        return [doubt for kind in kinds for doubt in kind()]

    def survives(self, row: Row) -> bool:
        """Whether a rejection stands at the strict level, after all that unequal variances could have added."""
        fit = self.search.evidence.fits.get(tuple(row["estimated"]), {}) if row["estimated"] else {}
        fitted = [abs(p["estimate"] or 0.0) for p in fit.get("parameters", ()) if p["name"] in _SPATIAL]
        drift = max(fitted, default=0.0) * self.variances.spatial_drift
        if TIME_LAG in (*row["tested"], *row["estimated"], *row["adjusted_for"]):
            drift += self.variances.time_drift
        inflation = 1.0 if row["method"] == "sandwich" else self.variances.inflation
        return remarks.rejects(remarks.less_drift(row["statistic"], drift) / inflation, row["df"], STRICT_LEVEL)

    def _untested(self) -> list[str]:
        search = self.search
        models = [model for model in search.candidates if model in search.trials and not search.is_tested(model)]
        if not models:
            return []
        others = f", nor for {counted(len(models) - 1, 'other')}" * (len(models) > 1)
        reason = search.trials[models[0]]["note"]
        return [f"There is no test for the model with {model_in_words(models[0])}{others}. {reason}"]

    def _contradicted(self) -> list[str]:
        note = self.search.trials.get(self.search.chosen, {}).get("note") or ""
        start = note.find(remarks.CONFLICT.partition("{")[0])
        return [f"The chosen model passes its score test only. {note[start:]}"] * (start >= 0)

    def _about_rivals(self) -> list[str]:
        search, weak = self.search, {}
        for model in models_among(search.effects):
            if model in search.candidates or len(model) > len(search.chosen):
                continue
            # Its own test if it has one: taking the best of several would give a false effect several chances.
            rows = [search.trials[model]] if search.is_tested(model) else search.containing(model)
            if rows and not any(map(self.survives, rows)):
                weak[model] = min(rows, key=lambda row: row["log10_p"])
        if not weak:
            return []
        model, row = max(weak.items(), key=lambda rival: rival[1]["log10_p"])
        how = "by no more than unequal variances can explain" if rejects(row, STRICT_LEVEL) else "only narrowly"
        others = f" The case against {counted(len(weak) - 1, 'other model')} is weak too." * (len(weak) > 1)
        return [f"The model with {model_in_words(model)} is rejected {how} ({p_in_words(row)}).{others}"]

    def _about_larger_rivals(self) -> list[str]:
        """Models that fit without one of the chosen effects, and lose only by having more parameters."""
        search, doubts = self.search, []
        for model, row in search.trials.items():
            # A spatial error is a spatial lag with contextual effects that cancel it, so that rival always fits.
            covered = {*model, SPATIAL_ERROR} if {SPATIAL_LAG, CONTEXTUAL} <= set(model) else set(model)
            rival = len(model) > len(search.chosen) and not set(search.chosen) <= covered
            if rival and len(search.candidates) == 1 and (row["p_value"] or 0.0) >= LEVEL:
                doubts.append(f"A larger model, with {model_in_words(model)}, also fits ({p_in_words(row)}).")
        return doubts

    def _about_omissions(self) -> list[str]:
        search = self.search
        contested = {effect for model in search.candidates for effect in model}
        left_out = [size for size in self.sizes if size.effect not in contested]
        doubts, vague = [], []
        for size in left_out:
            marginal = search.trials.get(without(search.effects, [size.effect]), size.test)
            if rejecting := [row for row in (size.test, marginal) if rejects(row, LEVEL / len(left_out))]:
                name = effects_in_words([size.effect], article=True)
                doubts.append(f"Taken alone, the test for {name} rejects ({p_in_words(rejecting[0])}).")
            elif size.test["p_value"] is None or (size.effect != CONTEXTUAL and not size.ruled_out):
                bound = "" if size.reach is None else f" as large as {size.reach:.2g}"
                vague.append(effects_in_words([size.effect], article=True) + bound)
        return doubts + [f"The data cannot rule out {', or '.join(vague)}."] * bool(vague)

    def _about_the_fit(self) -> list[str]:
        chosen = self.search.chosen
        if self.search.is_local(chosen) or (chosen in self.search.trials and not self.search.is_tested(chosen)):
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
