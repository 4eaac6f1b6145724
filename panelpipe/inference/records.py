"""An evaluation of one sample in plain types, as results store it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from panelpipe.inference.outcomes import Estimate, Evaluation, Outcome
from panelpipe.inference.remarks import Remark

SCHEMA = 1


def record_of(evaluation: Evaluation, heading: Mapping[str, Any], notes: Iterable[str]) -> dict[str, Any]:
    """The plain form of an evaluation of one sample."""
    return {
        "schema": SCHEMA,
        **heading,
        "settings": dict(evaluation.settings),
        "notes": [*notes, *evaluation.notes],
        "tests": [row_record(outcome) for outcome in evaluation.outcomes],
        "fits": [fit_record(fit) for fit in evaluation.fits],
    }


def row_record(outcome: Outcome) -> dict[str, Any]:
    statistic = number(outcome.statistic)
    log_p = None if statistic is None else min(float(outcome.log_p), 0.0)
    return {
        "label": outcome.label,
        "tested": list(outcome.hypothesis.tested),
        "estimated": list(outcome.hypothesis.estimated),
        "adjusted_for": list(outcome.hypothesis.adjusted_for),
        "method": outcome.method,
        "statistic": statistic,
        "df": None if statistic is None else int(outcome.df) or None,
        "p_value": None if log_p is None else math.exp(log_p),
        "log10_p": None if log_p is None else log_p / math.log(10),
        "note": _note(outcome.remarks),
        "distribution": outcome.distribution.name,
        "signed_root": number(outcome.signed_root),
        "estimate": number(outcome.estimate),
        "approximation_error": None if statistic is None else number(outcome.approximation_error),
        "details": {name: number(value) for name, value in outcome.details.items()},
    }


def fit_record(fit: Estimate) -> dict[str, Any]:
    return {
        "estimated": list(fit.estimated),
        "method": fit.method,
        "parameters": [
            {"name": name, "estimate": number(estimate), "standard_error": number(error)}
            for name, estimate, error in zip(fit.names, fit.values, fit.standard_errors, strict=True)
        ],
        "log_likelihood": number(fit.log_likelihood),
        "note": _note(fit.remarks),
    }


def _note(remarks: Iterable[Remark]) -> str | None:
    return " ".join(dict.fromkeys(remark.text for remark in remarks if remark.where)) or None


def number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
