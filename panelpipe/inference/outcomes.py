"""What a family of tests finds, as arrays that may have leading replication axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.remarks import Remark, large_effects
from panelpipe.inference.score import Scores, ScoreTest
from panelpipe.inference.tails import ChiSquare, Distribution
from panelpipe.panel.arrays import Array

NOT_IDENTIFIED = (
    "Not identified: with these weights and regressors, the tested effect cannot be told apart from the rest of the "
    "model."
)
INVALID_VARIANCE = "The estimated variance of the score is not positive; the sample is too small for this method."
LOST_DEGREES = "Fewer degrees of freedom than tested parameters: the rest of the model spans part of their score."


@dataclass(frozen=True)
class Outcome:
    """One test. A NaN statistic always comes with a remark that says why."""

    hypothesis: Hypothesis
    method: str
    label: str
    statistic: Array
    df: Array
    """0 where the distribution has none."""
    distribution: Distribution = field(default_factory=ChiSquare)
    signed_root: Array | float = np.nan
    estimate: Array | float = np.nan
    approximation_error: Array | float = np.nan
    """On the scale of the statistic's square root; NaN when every trace was exact."""
    details: Mapping[str, Array | float] = field(default_factory=dict)
    remarks: tuple[Remark, ...] = ()

    @classmethod
    def of(cls, hypothesis: Hypothesis, method: str, label: str, test: ScoreTest, n_tested: int | None = None) -> Self:
        """`n_tested` counts the tested parameters, when an effect has several."""
        valid = ~test.invalid_variance
        remarks = (
            Remark(INVALID_VARIANCE, ~valid),
            Remark(NOT_IDENTIFIED, valid & (test.df == 0)),
            Remark(LOST_DEGREES, valid & (test.df > 0) & (test.df < (n_tested or len(hypothesis.tested)))),
        )
        root, estimate = test.signed_root, test.estimate
        return cls(
            hypothesis, method, label, test.statistic, test.df, signed_root=root, estimate=estimate, remarks=remarks
        )

    @classmethod
    def testing(
        cls,
        scores: Scores,
        hypothesis: Hypothesis,
        method: str,
        label: str,
        n_observations: int,
        also: Sequence[str] = (),
    ) -> Self:
        """The score test of a hypothesis. `also` names nuisance parameters that are no effects."""

        def test(tested: Sequence[str], adjusted_for: Sequence[str]) -> ScoreTest:
            return scores.test(tested, (*adjusted_for, *hypothesis.estimated, *also))

        n_tested = sum(name in hypothesis.tested for name in scores.parameters)
        outcome = cls.of(hypothesis, method, label, test(hypothesis.tested, hypothesis.adjusted_for), n_tested)
        return (
            outcome if outcome.statistic.ndim else outcome.remarking(*large_effects(hypothesis, test, n_observations))
        )

    @classmethod
    def impossible(cls, hypothesis: Hypothesis, method: str, label: str, reason: str) -> Self:
        return cls(hypothesis, method, label, np.array(np.nan), np.array(0), remarks=(Remark(reason),))

    def remarking(self, *remarks: Remark) -> Self:
        return replace(self, remarks=self.remarks + remarks)

    def warning(self, *remarks: Remark) -> Self:
        """With remarks that come before its own."""
        return replace(self, remarks=remarks + self.remarks)

    def failing(self, reason: Remark) -> Self:
        """Withhold the statistic wherever the remark applies, and give that as the only reason."""
        if not np.any(reason.where):
            return self
        others = tuple(Remark(remark.text, remark.where & ~np.asarray(reason.where)) for remark in self.remarks)
        blank: dict[str, Any] = {
            name: np.where(reason.where, np.nan, getattr(self, name))
            for name in ("statistic", "signed_root", "estimate")
        }
        return replace(self, remarks=(reason, *others), **blank)

    @property
    def log_p(self) -> Array:
        return self.distribution.log_p(self.statistic, self.df)


@dataclass(frozen=True)
class Estimate:
    """The estimates of one model."""

    estimated: tuple[str, ...]
    """The effects in the model."""
    method: str
    names: tuple[str, ...]
    values: Array
    covariance: Array
    """Of the first parameters; the rest have none. NaN where it is not known."""
    log_likelihood: Array | float = np.nan
    remarks: tuple[Remark, ...] = ()

    @property
    def whole_covariance(self) -> Array:
        """Of all the parameters of one sample."""
        return np.pad(self.covariance, (0, len(self.names) - len(self.covariance)), constant_values=np.nan)

    @property
    def standard_errors(self) -> Array:
        variances, errors = np.diagonal(self.covariance, axis1=-2, axis2=-1), np.full(self.values.shape, np.nan)
        errors[..., : variances.shape[-1]] = np.sqrt(np.where(variances > 0, variances, np.nan))
        return errors


@dataclass(frozen=True)
class Evaluation:
    outcomes: list[Outcome]
    """In the order to show them: the most trustworthy method first."""
    fits: list[Estimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The family's options as they took effect, defaults included."""

    def remarking(self, *remarks: Remark) -> Self:
        """On every row, before its own."""
        return replace(self, outcomes=[row.warning(*remarks) for row in self.outcomes])
