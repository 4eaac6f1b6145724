"""What a static search cannot see for itself: a time lag, and whether units differ at all."""

from panelpipe.diagnosis.doubts import STRICT_LEVEL
from panelpipe.diagnosis.evidence import Evidence
from panelpipe.diagnosis.route import pooled_route, time_route
from panelpipe.diagnosis.search import LEVEL
from panelpipe.diagnosis.sizes import Size
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.families.model import Model
from panelpipe.inference.display import p_in_words
from panelpipe.inference.hypotheses import RANDOM_EFFECTS, SPACETIME_LAG, SPATIAL_LAG, TIME_LAG, Hypothesis


def check_time(verdict: Verdict, model: Model) -> None:
    """Add the dynamic family's evidence. That family has no spatial error and estimates nothing, so whatever it finds
    leaves the verdict tentative."""
    route = time_route(model)
    if route is None:
        verdict.doubts.append("A time lag cannot be tested with these periods. The tests assume that there is none.")
        return
    evidence = Evidence(route)
    hypotheses = {
        TIME_LAG: Hypothesis.of(TIME_LAG, adjusted_for=[SPACETIME_LAG, SPATIAL_LAG]),
        SPACETIME_LAG: Hypothesis.of(SPACETIME_LAG, adjusted_for=[TIME_LAG, SPATIAL_LAG]),
    }
    if model.matrix("spacetime") is not model.matrix("lag"):
        del hypotheses[SPACETIME_LAG]
        verdict.doubts.append("A space-time lag with weights of its own cannot be tested here.")
    evidence.run(hypotheses.values())
    sizes = [Size.from_test(effect, evidence[hypothesis]) for effect, hypothesis in hypotheses.items()]
    verdict.sizes += sizes
    p_values = {size.effect: size.test["p_value"] for size in sizes}
    verdict.added = tuple(effect for effect, p in p_values.items() if p is not None and p < STRICT_LEVEL)
    if verdict.added:
        verdict.doubts.append(
            "The dynamic tests find dependence over time, but cannot see a spatial error; the static tests assume no "
            "dependence over time. Neither family fits this data, so take the verdict as a list of suspects."
        )
    elif any(p is None or p < LEVEL / len(p_values) for p in p_values.values()):
        verdict.doubts.append("The dynamic tests do not rule out dependence over time, which the static tests ignore.")
    else:
        verdict.remarks.append("The dynamic tests find no dependence over time.")


def check_unit_effects(verdict: Verdict, model: Model) -> None:
    """He and Lin's test for random effects, with the chosen spatial effects estimated."""
    chosen = verdict.search.chosen
    row = Evidence(pooled_route(model))[
        Hypothesis.of(RANDOM_EFFECTS, () if verdict.search.is_local(chosen) else chosen)
    ]
    verdict.unit_effects = row
    if row["p_value"] is None:
        return
    if row["p_value"] < LEVEL and row["signed_root"] > 0:
        finding = "Units differ in level, so keep unit effects; the test does not say whether fixed or random"
    else:
        finding = "There is no sign that units differ in level, so a pooled model may do"
    verdict.remarks.append(f"{finding} ({row['label']}, {p_in_words(row)}).")
