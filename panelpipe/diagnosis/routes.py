"""The two ways to fit and test a model: the general family, and for one period in groups the network family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from panelpipe.diagnosis.trials import SPATIAL_KINDS, Effects, Row, Trial, row_of, without
from panelpipe.engine.groups.sums import components
from panelpipe.engine.passes.series import by_unit
from panelpipe.errors import InputError
from panelpipe.families.general.family import outcome_of
from panelpipe.families.network.family import estimated
from panelpipe.families.registry import GENERAL, NETWORK
from panelpipe.families.selection import Selection
from panelpipe.fitting import FittedModel
from panelpipe.inference.hypotheses import (
    CONTEXTUAL,
    FEEDBACK,
    LAGGED_REGRESSORS,
    OTHER_WEIGHTS,
    SERIAL_ERROR,
    SPATIAL_ERROR,
    SPATIAL_LAG,
    TIME_LAG,
    Hypothesis,
)
from panelpipe.inference.outcomes import Estimate, Outcome
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.contextual import contextual_terms
from panelpipe.models.general.fit import OUT_OF_RANGE, GeneralFit
from panelpipe.models.general.setup import GeneralSetup, Wanted
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.own_lags import lagged_level_remarks
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.formula import Formula

FEWEST_COMPONENTS = 5
"""Weights that fall into this many separate parts, none with over half of the units, are taken to be groups."""


@dataclass(frozen=True)
class GeneralRoute:
    setup: GeneralSetup
    contextual: tuple[str, ...]
    family = GENERAL.name

    @classmethod
    def of(cls, model: Specification, contextual: tuple[str, ...], factors: Any) -> Self:
        setup = GeneralSetup.of(model.absorbing(Absorbed.named("both")), contextual, factors)
        setup.require([*sorted(SPATIAL), *model.own_lags])
        if warnings := lagged_level_remarks(model):  # such a regressor and its lag would make the time lag between them
            setup = replace(setup, obstacles={**setup.obstacles, LAGGED_REGRESSORS: warnings[0].text})
        return cls(setup, contextual)

    @property
    def model(self) -> Specification:
        return self.setup.model

    @property
    def effects(self) -> Effects:
        return without(self.setup.effects, [SERIAL_ERROR])

    @property
    def reason(self) -> str:
        absorbed = self.model.absorbed.in_words
        return (
            "The general tests allow each observation its own variance"
            + f", and remove {absorbed}" * bool(absorbed)
            + "."
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `fit`."""
        return {
            "fixed_effects": self.setup.fixed_effects,
            "factors": self.setup.n_factors,
            "contextual": self.contextual,
        }

    def trials(self, models: Sequence[Effects]) -> list[Trial]:
        return self._trials({model: without(self.effects, model) for model in models})

    def trial(self, effects: Effects, tested: Sequence[str]) -> Trial:
        """`tested` may have a serial error, feedback and other weights too."""
        leads = {name: by_unit(_next, column) for name, column in self.model.regressors.items()}
        added = {**self.setup.added, FEEDBACK: leads} if FEEDBACK in tested else self.setup.added
        return replace(self, setup=replace(self.setup, added=added))._trials({effects: tested})[0]

    def fitted(self, effects: Effects) -> FittedModel:
        return FittedModel.by_moments(self.model, effects, self.settings)

    def remaining(self, effects: Effects, model: Specification) -> Row:
        """The test of a spatial lag under the other weights that `model` has."""
        route = self.of(model, self.contextual, self.setup.n_factors)
        return route.trial(effects, [OTHER_WEIGHTS]).omitted[OTHER_WEIGHTS]

    def _trials(self, models: dict[Effects, Any]) -> list[Trial]:
        """If time can be tested, every model leaves out the first period, so that all see the same data."""
        wanted = {Wanted(model, TIME_LAG in self.effects): tested for model, tested in models.items()}
        trials = []
        for (effects, _), fit in self.setup.fit(wanted).items():
            outcomes = [outcome_of(fit, hypothesis) for hypothesis in _hypotheses(effects, models[effects])]
            if not isinstance(fit, GeneralFit):
                trials.append(Trial.failed(self.family, effects, outcomes, str(fit)))
                continue
            trial = Trial.of(self.family, fit.estimate(), outcomes, self.setup.added)
            trials.append(replace(trial, failure=OUT_OF_RANGE) if OUT_OF_RANGE in (trial.fit["note"] or "") else trial)
        return trials


@dataclass(frozen=True)
class NetworkRoute:
    model: Specification
    contextual: tuple[str, ...]
    method: str
    reason: str
    family = NETWORK.name

    @classmethod
    def of(cls, model: Specification, contextual: tuple[str, ...]) -> Self:
        model, groups = model.absorbing(Absorbed.named("group")), model.panel.groups
        model.require_no_gaps("Group effects")
        origin = f"groups in {groups.column}" if groups else "the weights' connected components as groups"
        reason = f"One period, with {origin}: the network tests remove group effects."
        if uneven := any(GroupProjection.of(model).uneven_rows):
            reason += " Some rows of the weights do not sum to one, which only the gmm tests allow."
        route = cls(model, contextual, "gmm" if uneven else "lm", reason)
        if contextual and np.isnan(route._contextual_tests(())[0].statistic):
            reason += " No contextual effect can be told from the rest of the model, so they are left out."
            return replace(route, contextual=(), reason=reason)
        return route

    @property
    def effects(self) -> Effects:
        return tuple(sorted((CONTEXTUAL,) * bool(self.contextual) + SPATIAL))

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `fit`."""
        method = "ml" if self.method == "lm" else "moments"
        return {"fixed_effects": "group", "contextual": self.contextual, "method": method, "traces": "auto"}

    def trials(self, models: Sequence[Effects]) -> list[Trial]:
        return list(map(self._trial, models))

    def fitted(self, effects: Effects) -> FittedModel:
        return FittedModel.in_groups(self.model, effects, self.settings)

    def remaining(self, effects: Effects, model: Specification) -> Row:
        """The network tests have two matrices, so the other weights take the place of an effect that is not fitted."""
        free = without(SPATIAL, [*effects, *[SPATIAL_LAG] * (CONTEXTUAL in effects)])
        if not free:
            reason = "The network tests have no third matrix, and this model needs two."
            return row_of(self.family, Outcome.impossible(Hypothesis.of(OTHER_WEIGHTS, effects), "lm", "", reason))
        matrices = model.panel.matrix("lag"), model.panel.matrix("other")
        lag, error = matrices if free[0] == SPATIAL_ERROR else matrices[::-1]
        both = Specification.with_design(model.design, replace(model.panel, weights={"lag": lag, "error": error}))
        return self.of(both, self.contextual)._trial(effects).omitted[free[0]]

    def _trial(self, effects: Effects) -> Trial:
        estimate, evaluation = estimated(self.model, effects, self.method, self.contextual)
        outcomes = [outcome for outcome in evaluation.outcomes if outcome.hypothesis.tested[0] not in effects]
        outcomes += self._contextual_tests(effects) if CONTEXTUAL in without(self.effects, effects) else []
        if not isinstance(estimate, Estimate):
            return Trial.failed(self.family, effects, outcomes, estimate)
        slopes = {CONTEXTUAL: [name for name in estimate.names if name.startswith("contextual(")]}
        return Trial.of(self.family, estimate, outcomes, slopes)

    def _contextual_tests(self, effects: Effects) -> list[Outcome]:
        hypotheses = [h for h in _hypotheses(effects, without(self.effects, effects)) if CONTEXTUAL in h.tested]
        selection = Selection(tuple(hypotheses), (self.method,))
        return NETWORK.evaluate(self.model, selection, contextual=self.contextual).outcomes


Route: TypeAlias = GeneralRoute | NetworkRoute


def choose_route(model: Specification, formula: Formula, contextual: tuple[str, ...], factors: Any) -> Route:
    panel, fewest = model.panel, 2 if contextual else FEWEST_COMPONENTS
    if panel.n_periods == 1 and (panel.groups or _falls_into_groups(model, fewest)):
        if str(factors) not in ("auto", "0"):
            raise InputError("Common factors need several periods, and this network has one. Leave out --factors.")
        return NetworkRoute.of(model, contextual or contextual_terms(formula))
    return GeneralRoute.of(model, contextual, factors)


def _hypotheses(effects: Effects, tested: Sequence[str]) -> list[Hypothesis]:
    """Each effect alone, and the spatial ones jointly."""
    spatial = [effect for effect in tested if effect in SPATIAL_KINDS]
    return [Hypothesis.of(some, effects) for some in (*tested, *[spatial] * (len(spatial) > 1))]


def _next(values: Array) -> Array:
    """The series one period later."""
    return np.concatenate([values[..., 1:, :], np.full_like(values[..., :1, :], np.nan)], axis=-2)


def _falls_into_groups(model: Specification, fewest: int) -> bool:
    """Pairs and islands do not count: nothing is left to test in them once their means are removed."""
    labels = components(model.engine, list(dict.fromkeys(model.spatial_matrices)))
    sizes = np.bincount(labels)
    parts = sizes[sizes > 2]
    return len(parts) >= fewest and parts.max() <= len(labels) / 2 < parts.sum()
