"""Null hypotheses as linear restrictions on the slopes and the effects, (3.12)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag, null_space

from panelpipe.errors import InputError
from panelpipe.families.selection import check_choice
from panelpipe.families.short.effects import EFFECTS, LAG
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR, SPATIAL_LAG, TIME_LAG, Hypothesis
from panelpipe.panel.arrays import Array

_NAMES = {
    "PD": EFFECTS,
    "DPD": (SPATIAL_LAG, SPACETIME_LAG, SPATIAL_ERROR),
    "STPD": (TIME_LAG,),
    "SDPD1": (SPATIAL_LAG,),
    "SDPD2": (SPACETIME_LAG,),
    "SDPD3": (SPATIAL_ERROR,),
    "SDPD4": (SPATIAL_LAG, SPACETIME_LAG),
    "SDPD5": (SPACETIME_LAG, SPATIAL_ERROR),
    "SPD": (TIME_LAG, SPACETIME_LAG),
}
STANDARD = {Hypothesis.of(tested, set(EFFECTS) - set(tested)): name for name, tested in _NAMES.items()}
"""The paper names each null after the model that it leaves."""


def axes(effects: Iterable[str]) -> Array:
    """The (effect, direction) columns of the identity for some effects."""
    return np.eye(len(EFFECTS))[:, sorted(EFFECTS.index(effect) for effect in effects)]


@dataclass(frozen=True)
class LinearNull:
    """The effects δ are a combination of the columns of `basis`, and the slopes are `free` b + `tied` δ for some b."""

    basis: Array
    free: Array
    tied: Array

    @classmethod
    def estimating(cls, effects: Iterable[str], n_slopes: int) -> Self:
        return cls(axes(effects), np.eye(n_slopes), np.zeros((n_slopes, len(EFFECTS))))

    @property
    def moving(self) -> Array:
        """For each effect, whether it is estimated."""
        return np.asarray(self.basis.any(axis=1))

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(sorted(effect for effect, moving in zip(EFFECTS, self.moving, strict=True) if moving))

    @property
    def is_spatial(self) -> bool:
        return bool(self.moving[LAG:].any())

    @property
    def restricts_slopes(self) -> bool:
        return bool(self.free.shape[1] < self.free.shape[0])


@dataclass(frozen=True)
class Restrictions:
    hypothesis: Hypothesis
    """Its `tested` spells out each sum that the null sets to zero."""
    null: LinearNull
    directions: Array
    """(effect, restriction): a step along one changes its own sum by one, and no other."""

    @classmethod
    def of(cls, sums: Sequence[Mapping[str, float]], regressors: Sequence[str], n_dummies: int) -> Self:
        names = [*regressors, *EFFECTS]
        for name in (name for weights in sums for name in weights):
            check_choice("effect or regressor", name, names)
            if names.count(name) > 1:
                raise InputError(f"{name} is both a regressor and an effect. Rename the column to restrict either.")
        rows = np.array([[weights.get(name, 0.0) for name in names] for weights in sums])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        if np.linalg.matrix_rank(rows / lengths) < len(rows):
            raise InputError("One of the restrictions follows from the others. Leave it out.")
        on_slopes, on_effects = np.split(np.pad(rows / lengths, ((0, 0), (n_dummies, 0))), [-len(EFFECTS)], axis=1)
        on_effects_alone = null_space(on_slopes.T).T if on_slopes.any() else np.eye(len(rows))
        null = LinearNull(
            _allowed(on_effects_alone @ on_effects), _allowed(on_slopes), -np.linalg.pinv(on_slopes) @ on_effects
        )
        hypothesis = Hypothesis(tuple(_in_words(weights) for weights in sums), null.estimated)
        return cls(hypothesis, null, np.linalg.pinv(rows[:, -len(EFFECTS) :]))


def checked_sums(restrictions: Any) -> list[dict[str, float]]:
    """The user's restrictions as plain numbers, without the zeros."""
    try:
        listed = [restrictions] if isinstance(restrictions, Mapping) else list(restrictions)
        sums = [{str(name): float(weight) for name, weight in row.items() if float(weight)} for row in listed]
    except (AttributeError, TypeError, ValueError):
        sums = []
    if not sums or not all(weights and all(map(math.isfinite, weights.values())) for weights in sums):
        raise InputError(
            "Each of the restrictions maps effects or regressors to finite weights that are not all zero, as in "
            '[{"spatial_lag": 1, "spatial_error": -1}].'
        )
    return sums


def _allowed(rows: Array) -> Array:
    """A basis of the null space that leaves unrestricted parameters unmixed, since their scales may differ widely."""
    touched = (np.abs(rows) > 1e-14).any(axis=0)
    mixed = null_space(rows[:, touched]) if touched.any() else np.zeros((0, 0))
    basis = block_diag(np.eye((~touched).sum()), np.where(np.abs(mixed) > 1e-14, mixed, 0.0))
    return np.asarray(basis[np.argsort(np.argsort(touched, kind="stable"))])


def _in_words(weights: Mapping[str, float]) -> str:
    parts = (f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} '}{name}" for name, w in weights.items())
    return " ".join(parts).removeprefix("+ ")
