"""Chooses, computes and annotates the short family's tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.errors import InputError
from panelpipe.families.selection import Selection
from panelpipe.families.short import statistics
from panelpipe.families.short.effects import EFFECTS, ERROR, LAG, SPACETIME
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.nulls import STANDARD, LinearNull, Restrictions, axes, checked_sums
from panelpipe.families.short.sample import Sample
from panelpipe.families.short.variances import Sums, variances
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.inference.remarks import Remark, large_effects, unequal_periods
from panelpipe.inference.score import ScoreTest
from panelpipe.models.precision import refined
from panelpipe.models.sandwich import sandwich_caveats, sandwich_first
from panelpipe.models.specification import ROLES, Specification
from panelpipe.models.stability import explosive

MOST_PERIODS = 60
TRIANGLE_UNITS = 10_000
"""Up to here `aqs` and `saqs` are computed when a spatial effect is estimated. Their work grows as n²."""

NO_ROOT = (
    "The estimating equations have no root near the conditional QML estimate, so this model has no estimates. It may "
    "not fit the data, or the time lag may be too near one for so few periods."
)
EXPLOSIVE = "The estimates describe an explosive process. Doubt them, and any test that rests on them."
RIVALLED = (
    "The spatial lag and the spatial error are hard to tell apart: a second set of estimates fits almost as well, and "
    "could give another result."
)
ONE_VARIANCE = (
    "A test that estimates a spatial lag, a space-time lag or a spatial error assumes that all units have the same "
    "error variance, whatever the method."
)
TOO_LARGE = (
    "With a spatial effect estimated, this test needs every entry of an inverse, and stops at {limit:,} units. "
    "Use the sandwich row."
)
TOO_FEW_UNITS = "This variance is a sum of one outer product a unit, so it needs more than {count} units here."
CROWDED = "With only {n_units} units for {count} parameters, this test rejects a true null far too often."
UNITS_PER_SCORE = 10

Row = tuple[Hypothesis, str]


def evaluate(
    model: Specification,
    selection: Selection,
    *,
    fixed_effects: str = "both",
    restrictions: Sequence[Mapping[str, float]] | None = None,
    traces: str = "auto",
) -> Evaluation:
    settings: dict[str, Any] = {"fixed_effects": fixed_effects}
    offered = {"saqs": _unadjusted, "aqs": _unadjusted, "sandwich": lambda hypothesis: True}
    methods = sandwich_first(offered, model.panel.n_units)
    rows = selection.rows(EFFECTS, STANDARD, methods)
    if restrictions is not None:
        settings["restrictions"] = checked_sums(restrictions)
        if selection.hypotheses:
            raise InputError("restrictions and tested each describe the one hypothesis to test. Give only one of them.")
    sample = _read(model, {effect for hypothesis, _ in rows for effect in hypothesis.effects})

    if restrictions is None:
        models = dict.fromkeys([*(h.estimated for h, _ in rows), *selection.full_model(EFFECTS, rows)])
        nulls = [
            _NullTests(
                sample,
                LinearNull.estimating(effects, sample.n_slopes),
                [row for row in rows if row[0].estimated == effects],
            )
            for effects in sorted(models, key=lambda effects: (len(effects), effects))
        ]
    else:
        linear = Restrictions.of(settings["restrictions"], sample.names[sample.n_dummies :], sample.n_dummies)
        if linear.hypothesis.estimated and not selection.conditional:
            raise InputError("These restrictions leave effects to estimate, which conditional=False forbids. Drop it.")
        covers = {method: lambda _, m=method: m == "aqs" or not linear.null.restricts_slopes for method in methods}
        rows = selection.rows(EFFECTS, [linear.hypothesis], covers)
        nulls = [_NullTests(sample, linear.null, rows, linear)]

    parts = [refined(sample.regression.model, traces, tests.run) for tests in nulls]
    done = {(outcome.hypothesis, outcome.method): outcome for part in parts for outcome in part.outcomes}
    notes = sample.regression.notes + [ONE_VARIANCE] * any(tests.null.is_spatial for tests in nulls)
    return Evaluation([done[row] for row in rows], [fit for part in parts for fit in part.fits], notes, settings)


def _unadjusted(hypothesis: Hypothesis) -> bool:
    return not hypothesis.adjusted_for


def _read(model: Specification, effects: set[str]) -> Sample:
    model.require_periods(4, "because the first is the initial value, and a time lag and unit effects take one each")
    model.require_even_periods()
    if model.panel.n_periods > MOST_PERIODS:
        raise InputError(
            f"The short tests take at most {MOST_PERIODS} periods, and the data has {model.panel.n_periods:,}. "
            "Use the dynamic tests, which are made for long panels."
        )
    for effect in sorted(effects & ROLES.keys()):
        model.require_informative_weights(model.matrix(effect), demeaned=model.absorbed.periods)
    return Sample.read(model)


@dataclass(frozen=True)
class _NullTests:
    """One model to fit, and the tests at its estimates."""

    sample: Sample
    null: LinearNull
    rows: list[Row]
    linear: Restrictions | None = None

    def run(self, inverses: Inverses) -> Evaluation:
        sample, root = self.sample, Root.of(self.sample, inverses, self.null)
        missing = Remark(NO_ROOT, sample.shaped(~root.converged))
        unstable = explosive(inverses, sample.matrices[LAG], sample.matrices[SPACETIME], root.effects[:, :ERROR])
        doubts = (
            Remark(EXPLOSIVE, sample.shaped(unstable)),
            Remark(RIVALLED, sample.shaped(root.rivalled)),
        )
        obstacles = {row: self._obstacle(*row) for row in self.rows}
        methods = {row[1] for row in self.rows if not obstacles[row]} if self.rows else {"sandwich"}
        sums = variances(sample, inverses, root, methods) if methods and root.converged.any() else {}

        outcomes = []
        for hypothesis, method in self.rows:
            label = method if method == "sandwich" else "_".join([method.upper(), *self._name(hypothesis)])
            if method in sums and not obstacles[hypothesis, method]:
                outcome = self._test(root, sums[method], hypothesis, method, label).remarking(*doubts)
                outcomes.append(outcome.failing(missing))
            else:
                outcome = Outcome.impossible(hypothesis, method, label, obstacles[hypothesis, method] or NO_ROOT)
                outcomes.append(replace(outcome, statistic=np.full(sample.shape, np.nan)))
        fit = statistics.estimates(sample, root, sums.get("sandwich"))
        return Evaluation(outcomes, [replace(fit, remarks=(missing, *doubts))])

    def _name(self, hypothesis: Hypothesis) -> list[str]:
        return [STANDARD[hypothesis]] if hypothesis in STANDARD and self.linear is None else []

    def _obstacle(self, hypothesis: Hypothesis, method: str) -> str | None:
        if method == "sandwich":
            return None
        if self.null.is_spatial and self.sample.n_units > TRIANGLE_UNITS:
            return TOO_LARGE.format(limit=TRIANGLE_UNITS)
        count = self._n_scores(hypothesis, method)
        return TOO_FEW_UNITS.format(count=count) if self.sample.n_units <= count else None

    def _n_scores(self, hypothesis: Hypothesis, method: str) -> int:
        n_effects = len(EFFECTS) if self.linear else len(hypothesis.effects)
        return n_effects + (self.sample.n_slopes + 1 if method == "aqs" else 0)

    def _caveats(self, hypothesis: Hypothesis, method: str) -> list[Remark]:
        n_units, count = self.sample.n_units, self._n_scores(hypothesis, method)
        if method == "aqs" and n_units < UNITS_PER_SCORE * count:
            return [Remark(CROWDED.format(n_units=n_units, count=count))]
        return sandwich_caveats(n_units) if method == "sandwich" else []

    def _test(self, root: Root, sums: Sums, hypothesis: Hypothesis, method: str, label: str) -> Outcome:
        tested = self.linear.directions if self.linear else axes(hypothesis.tested)
        nuisance = np.hstack([self.null.basis, axes(hypothesis.adjusted_for)])
        if method == "sandwich":
            test, error = statistics.sandwich_test(self.sample, root, sums, tested, nuisance)
        elif self.linear:
            test, error = statistics.whole_test(self.sample, root, sums, tested.shape[1])
        else:
            test, error = statistics.block_test(self.sample, root, sums, tested)
        outcome = replace(Outcome.of(hypothesis, method, label, test), approximation_error=error)
        outcome = outcome.remarking(*self._caveats(hypothesis, method))
        if sums.drift is None:
            return outcome

        def other_test(tested: Sequence[str], adjusted_for: Sequence[str]) -> ScoreTest:
            nuisance = np.hstack([self.null.basis, axes(adjusted_for)])
            return statistics.sandwich_test(self.sample, root, sums, axes(tested), nuisance)[0]

        drifted = statistics.drift_test(self.sample, root, sums, tested, nuisance)
        return outcome.remarking(
            *unequal_periods(test.statistic, drifted), *large_effects(hypothesis, other_test, self.sample.n_free)
        )
