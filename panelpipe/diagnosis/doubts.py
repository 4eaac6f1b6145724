"""The reasons, within a search, not to rely on the model that it has chosen."""

import re
from collections.abc import Iterator, Sequence

from panelpipe.diagnosis.search import Search
from panelpipe.diagnosis.sizes import SLOPES, Size
from panelpipe.diagnosis.trials import Trial, rejects
from panelpipe.errors import counted
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, effects_in_words
from panelpipe.inference.remarks import CONFLICT, STRICT_LEVEL
from panelpipe.models.general.fit import UNIT_ROOT
from panelpipe.report.display import model_in_words, p_in_words


def doubts_of(search: Search, sizes: Sequence[Size]) -> list[str]:
    return [*_about_rivals(search), *_about_omissions(search, sizes), *_about_the_fit(search.chosen)]


def against(trial: Trial) -> str:
    """The test that speaks most against a model, in words."""
    row = trial.strongest
    if row is None or row["p_value"] is None:
        return "nothing that it leaves out can be tested"
    return f"{p_in_words(row)} for {model_in_words(row['tested'])}" + " jointly" * (len(row["tested"]) > 1)


def _about_rivals(search: Search) -> Iterator[str]:
    chosen = search.chosen
    if not chosen.passes():
        yield f"Every model that could be fitted is rejected. This one comes nearest ({against(chosen)})."
    rivals = [t for t in search.trials.values() if t not in search.candidates and len(t.effects) <= len(chosen.effects)]
    if failed := [trial for trial in rivals if trial.failure]:
        others = f", nor has {counted(len(failed) - 1, 'other')}" * (len(failed) > 1)
        yield f"The model with {model_in_words(failed[0].effects)} has no usable fit{others}. {failed[0].failure}"
    if near := sorted((trial for trial in rivals if trial.passes(STRICT_LEVEL)), key=lambda trial: -trial.log10_p):
        how = "is not rejected either" if near[0].passes() else "is rejected only narrowly"
        others = f" The case against {counted(len(near) - 1, 'other model')} is weak too." * (len(near) > 1)
        yield f"The model with {model_in_words(near[0].effects)} {how} ({against(near[0])}).{others}"
    for trial in search.trials.values() if len(search.candidates) == 1 and SPATIAL_LAG in chosen.effects else ():
        if (
            SPATIAL_LAG not in trial.effects
            and {SPATIAL_ERROR, CONTEXTUAL} <= set(trial.effects)
            and trial not in rivals
            and trial.passes()
        ):
            yield f"A larger model, with {model_in_words(trial.effects)}, also fits ({against(trial)})."


def _about_omissions(search: Search, sizes: Sequence[Size]) -> Iterator[str]:
    contested, vague = {effect for trial in search.candidates for effect in trial.effects}, []
    for size in (size for size in sizes if size.effect not in contested):
        name = effects_in_words([size.effect], article=True)
        if size.effect in SLOPES and rejects(size.test):
            yield f"Taken alone, the test for {name} rejects ({p_in_words(size.test)})."
        elif size.effect not in SLOPES and not size.ruled_out:
            vague.append(name + ("" if size.reach is None else f" as large as {size.reach:.2g}"))
    if vague:
        yield f"The data cannot rule out {', or '.join(vague)}."


def _about_the_fit(chosen: Trial) -> Iterator[str]:
    if note := (chosen.fit["note"] or "").replace(UNIT_ROOT, "").strip():
        yield f"The model's fit is in doubt. {note}"
    conflicts = (
        re.search(re.escape(CONFLICT.partition("{")[0]) + ".*", row["note"] or "") for row in chosen.omitted.values()
    )
    if conflict := next(filter(None, conflicts), None):
        yield f"The chosen model passes its score tests only. {conflict[0]}"
    if chosen.estimate(SPATIAL_LAG) * chosen.estimate(SPATIAL_ERROR) < 0:
        yield (
            "The spatial lag and the spatial error have opposite signs. That often means that something else is "
            "missing, such as a regressor that is smooth over the map, or better weights."
        )
