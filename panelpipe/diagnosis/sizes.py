"""An estimate of each effect's size, beside the test that bears on it."""

from dataclasses import dataclass

from panelpipe.diagnosis.trials import Row
from panelpipe.inference.hypotheses import CONTEXTUAL, LAGGED_REGRESSORS, SPATIAL_ERROR

SMALL = 0.05
"""An effect whose whole interval is nearer to zero than this is detectable but small."""
SIZEABLE_LAG, SIZEABLE_ERROR = 0.2, 0.3
"""An effect that is left out is ruled out only if its interval is nearer to zero than this. A lag is held to more,
because leaving it out biases the slopes and not only their standard errors."""
NORMAL_95 = 1.959963984540054
SLOPES = (CONTEXTUAL, LAGGED_REGRESSORS)
"""These have a coefficient for each term, and so no one size."""


@dataclass(frozen=True)
class Size:
    effect: str
    test: Row
    """A Wald test holds the model's estimate. A score test holds one step of scoring from its null."""
    scale: float
    """What turns the coefficient into that of row-standardised weights."""

    @property
    def estimate(self) -> float | None:
        return None if self.effect in SLOPES else self.test["estimate"]

    @property
    def standard_error(self) -> float | None:
        return abs(self.estimate / self.test["signed_root"]) if self.estimate and self.test["signed_root"] else None

    @property
    def one_step(self) -> bool:
        return bool(self.test["method"] != "wald")

    @property
    def reach(self) -> float | None:
        """The far end of the 95% interval."""
        if self.estimate is None or self.standard_error is None:
            return None
        return abs(self.estimate) + NORMAL_95 * self.standard_error

    @property
    def ruled_out(self) -> bool:
        return self.within(SIZEABLE_ERROR if self.effect == SPATIAL_ERROR else SIZEABLE_LAG)

    def within(self, bound: float) -> bool:
        return self.reach is not None and self.reach * self.scale < bound
