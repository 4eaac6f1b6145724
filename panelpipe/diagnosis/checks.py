"""What a search cannot see for itself: a time lag in a static one, other periods, and whether units differ at all."""

from panelpipe.diagnosis.evidence import Evidence, without
from panelpipe.diagnosis.route import pooled_route, short_route, time_route
from panelpipe.diagnosis.search import LEVEL, rejects
from panelpipe.diagnosis.sizes import Size
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.inference.hypotheses import RANDOM_EFFECTS, SPACETIME_LAG, SPATIAL_LAG, TIME_LAG, Hypothesis
from panelpipe.inference.remarks import STRICT_LEVEL
from panelpipe.models.specification import Specification
from panelpipe.report.display import p_in_words


def check_time(verdict: Verdict, model: Specification) -> None:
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
    if model.matrix(SPACETIME_LAG) is not model.matrix(SPATIAL_LAG):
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


def check_earliest_periods(verdict: Verdict, model: Specification) -> None:
    """When the search saw only the latest periods, test its model on as many of the first."""
    search = verdict.search
    n_periods = search.evidence.route.model.panel.n_periods
    verdict.scope = f" That rests on the latest {n_periods} of {model.panel.n_periods:,} periods."
    if left_out := without(search.effects, search.chosen):
        row = Evidence(short_route(model, slice(0, n_periods), ""))[Hypothesis.of(left_out, search.chosen)]
        where = f"In the first {n_periods} periods the same model"
        if row["p_value"] is None:
            verdict.doubts.append(f"{where} cannot be tested. {row['note']}")
        elif rejects(row, STRICT_LEVEL):
            verdict.doubts.append(f"{where} is rejected ({p_in_words(row)}), so the dependence may have changed.")
        else:
            verdict.remarks.append(f"{where} is not rejected at the 1% level ({p_in_words(row)}).")


def check_unit_effects(verdict: Verdict, model: Specification) -> None:
    """He and Lin's test for random effects, with the chosen spatial effects estimated."""
    chosen = verdict.search.chosen
    row = Evidence(pooled_route(model))[
        Hypothesis.of(RANDOM_EFFECTS, () if verdict.search.is_local(chosen) else chosen)
    ]
    verdict.unit_effects = row
    if row["p_value"] is None:
        return
    if rejects(row) and row["signed_root"] > 0:
        finding = "Units differ in level, so keep unit effects; the test does not say whether fixed or random"
    elif rejects(row):
        finding = (
            "In a pooled fit a unit's residuals are negatively correlated over time. Differences in level cannot cause "
            "that, but shocks to all units at once or a differenced outcome can, and they hide such differences"
        )
    else:
        finding = "A pooled fit shows no differences in level between units, though period effects can hide them"
    verdict.remarks.append(f"{finding} ({row['label']}, {p_in_words(row)}).")
