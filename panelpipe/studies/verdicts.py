"""How often `diagnose` names each model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelpipe.diagnosis.diagnose import Diagnosis
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Panel
from panelpipe.simulation.experiment import Design

FILE = "verdicts.csv"
CONFIDENCES = ["clear", "tentative", "undecided"]


def rows_of(design: Design, panel: Panel, method: str) -> list[dict[str, Any]]:
    verdict = Diagnosis.of(panel, parse_formula(design.formula), **design.settings).verdict
    return [{"model": _name(verdict.effects), "confidence": verdict.confidence}]


def summary(design: Design, rows: pd.DataFrame, given: Mapping[str, Any]) -> pd.DataFrame:
    """A row for the true model, and for each that a verdict put first. An undecided verdict names none."""
    truth = None if design.own.generator else _name(design.process.model)
    counts = pd.crosstab(rows["model"], rows["confidence"])
    models = sorted({*counts.index, *filter(None, [truth])})
    counts = counts.reindex(index=models, columns=CONFIDENCES, fill_value=0)
    named = ((counts["clear"] + counts["tentative"]) / len(rows)).to_numpy()
    table = {
        "model": models,
        "is_true": truth and [model == truth for model in models],
        "named": named,
        "standard_error": np.sqrt(named * (1 - named) / len(rows)),
        **{confidence: counts[confidence].to_numpy() for confidence in CONFIDENCES},
        "replications": len(rows),
        "failed": design.replications - len(rows),
    }
    return pd.DataFrame(table).sort_values("named", ascending=False, kind="stable")


def _name(effects: tuple[str, ...]) -> str:
    return ",".join(effects) or "none"
