"""He and Lin, "Testing in a Random Effects Panel Data Model with Spatially Correlated Error Components and Spatially
Lagged Dependent Variables", and the same spatial tests with fixed effects."""

from dataclasses import replace

from panelpipe.families.selection import Selection
from panelpipe.families.spatial import companions
from panelpipe.families.spatial import rows as spatial
from panelpipe.inference.hypotheses import RANDOM_EFFECTS as RANDOM
from panelpipe.inference.hypotheses import SPATIAL_ERROR as ERROR
from panelpipe.inference.hypotheses import SPATIAL_LAG as LAG
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.outcomes import Evaluation
from panelpipe.models.sandwich import sandwich_first
from panelpipe.models.specification import Specification

LABELS = {
    Hypothesis.of([RANDOM, ERROR, LAG]): "LM_a",
    Hypothesis.of(RANDOM): "LM_b",
    Hypothesis.of(RANDOM, ERROR): "LM_c",
    Hypothesis.of(RANDOM, LAG): "LM_d",
    Hypothesis.of(RANDOM, [ERROR, LAG]): "LM_e",
    Hypothesis.of([ERROR, LAG]): "LM_f",
    Hypothesis.of([ERROR, LAG], RANDOM): "LM_g",
    Hypothesis.of(ERROR): "LM_h",
    Hypothesis.of(ERROR, adjusted_for=LAG): "LM_h*",
    Hypothesis.of(ERROR, LAG): "LM_i",
    Hypothesis.of(ERROR, RANDOM): "LM_j",
    Hypothesis.of(ERROR, RANDOM, adjusted_for=LAG): "LM_j*",
    Hypothesis.of(ERROR, [RANDOM, LAG]): "LM_k",
    Hypothesis.of(LAG): "LM_l",
    Hypothesis.of(LAG, adjusted_for=ERROR): "LM_l*",
    Hypothesis.of(LAG, ERROR): "LM_m",
    Hypothesis.of(LAG, RANDOM): "LM_n",
    Hypothesis.of(LAG, RANDOM, adjusted_for=ERROR): "LM_n*",
    Hypothesis.of(LAG, [RANDOM, ERROR]): "LM_o",
}


def evaluate(
    model: Specification, selection: Selection, *, fixed_effects: str = "none", traces: str = "auto"
) -> Evaluation:
    pooled = not model.absorbed.in_words
    model.require_periods(2, "or else use the cross-section tests")
    effects, standard = ((RANDOM, ERROR, LAG), tuple(LABELS)) if pooled else ((ERROR, LAG), spatial.STANDARD)
    methods = {
        "lm": lambda hypothesis: True,
        "sandwich": spatial.needs_only_least_squares,
        "moran": companions.HYPOTHESIS.__eq__,
        "honda": Hypothesis.of(RANDOM).__eq__,
    } | dict.fromkeys(companions.COMPANIONS, companions.HYPOTHESIS.__eq__)
    rows = selection.rows(effects, standard, sandwich_first(methods, model.panel.n_units))

    def label(hypothesis: Hypothesis, method: str) -> str:
        return "Honda" if method == "honda" else LABELS.get(hypothesis, "LM") if pooled else "LM"

    evaluation = spatial.run(model, rows, label, also_fit=selection.full_model(effects, rows), held={}, traces=traces)
    return replace(evaluation, settings={"fixed_effects": fixed_effects})
