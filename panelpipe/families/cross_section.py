"""Fang, Park and Zhang's tests for a spatial lag and a spatial error in one cross-section."""

from collections.abc import Mapping
from dataclasses import replace

from panelpipe.errors import InputError
from panelpipe.families.selection import Names, Selection, held_values, split_names
from panelpipe.families.spatial import companions
from panelpipe.families.spatial import rows as spatial
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, Hypothesis
from panelpipe.inference.outcomes import Evaluation
from panelpipe.models.contextual import added_regressors
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.sandwich import sandwich_first
from panelpipe.models.specification import Specification

_LETTERS = {SPATIAL_LAG: "rho", SPATIAL_ERROR: "lambda", CONTEXTUAL: "gamma"}
DURBIN = (
    Hypothesis.of(CONTEXTUAL),
    Hypothesis.of(CONTEXTUAL, adjusted_for=SPATIAL_LAG),
    Hypothesis.of(SPATIAL_LAG, adjusted_for=CONTEXTUAL),
    Hypothesis.of([CONTEXTUAL, SPATIAL_LAG]),
    Hypothesis.of([CONTEXTUAL, SPATIAL_ERROR]),
)
"""The tests of the spatial Durbin model that spreg prints."""


def evaluate(
    model: Specification,
    selection: Selection,
    *,
    contextual: Names = (),
    held: Mapping[str, float] | None = None,
    traces: str = "auto",
) -> Evaluation:
    if model.panel.n_periods > 1:
        raise InputError(
            f"A cross-section has one period, and this data has {model.panel.n_periods}. Keep one period, or use the "
            "static tests."
        )
    held = held_values(held, SPATIAL)
    methods = {
        "qml": lambda hypothesis: True,
        "lm": lambda hypothesis: True,
        "sandwich": lambda hypothesis: spatial.needs_only_least_squares(hypothesis) and not held,
        "moran": lambda hypothesis: hypothesis == companions.HYPOTHESIS and not held,
    }
    contextual = split_names(contextual)
    standard = spatial.STANDARD + DURBIN * bool(contextual)
    rows = selection.rows((*SPATIAL, CONTEXTUAL), standard, sandwich_first(methods, model.panel.n_units))
    added = added_regressors(model, contextual)[CONTEXTUAL] if any(CONTEXTUAL in h.effects for h, _ in rows) else None
    full = selection.full_model(SPATIAL, rows)
    evaluation = spatial.run(model, rows, _label, also_fit=full, held=held, traces=traces, contextual=added)
    return replace(evaluation, settings={"held": held} | ({"contextual": list(contextual)} if contextual else {}))


def _label(hypothesis: Hypothesis, method: str) -> str:
    """The paper's name for a test. The paper has no contextual effects: gamma tests them, and X allows for them."""
    subscript = "_".join(_LETTERS[effect] for effect in hypothesis.tested)
    allowed = "P" * bool(set(hypothesis.nuisance) - {CONTEXTUAL}) + "X" * (CONTEXTUAL in hypothesis.nuisance)
    superscript = allowed + "D" * (method == "qml")
    stem = "RS" if not hypothesis.estimated else "RSbar" if method == "qml" else "LM"
    return f"{stem}_{subscript}" + (f"^{superscript}" if superscript else "")
