"""The description of a data-generating process. One model covers the designs of all five papers:

y(t) = spatial_lag W y(t) + time_lag y(t-1) + spacetime_lag W₂ y(t-1)
       + intercept + X(t) slopes + W X(t) contextual + fixed effects + factors + u(t)
u(t) = spatial_error M u(t) + random effects + v(t),        v(t) = serial_error v(t-1) + e(t)
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from panelpipe.io.settings_file import Settings

WARM_UP = 20
"""Periods drawn and discarded before the first, when anything depends on the past (Leiluo, section 9.1)."""
MOST_REGRESSORS = 1_000
EFFECTS = ("spatial_lag", "spatial_error", "time_lag", "spacetime_lag", "random_effects", "contextual", "serial_error")

ErrorLaw = Literal[
    "normal", "student", "exponential", "gamma", "lognormal", "mixture", "contaminated", "outliers", "bimodal"
]
RegressorLaw = Literal["normal", "uniform", "binary", "trending", "arma", "smooth", "persistent", "regional"]
SMOOTH_LAWS = ("smooth", "regional")
"""These are drawn by unit, and lagged in space later."""


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _count_as_laws(value: Any) -> Any:
    if type(value) is int and not 0 <= value <= MOST_REGRESSORS:
        raise ValueError(f"The number of regressors must be from 0 to {MOST_REGRESSORS:,}.")
    return ["normal"] * value if type(value) is int else _as_list(value)


Coefficient = Annotated[float, Field(gt=-1, lt=1)]
Coefficients = Annotated[tuple[float, ...], BeforeValidator(_as_list)]


class Process(Settings):
    units: Annotated[int, Field(ge=3, lt=2**31)] | None = None
    """Needed unless the weights come from a file."""
    periods: int = Field(1, ge=1, le=1_000_000)
    """All that are kept. Dynamic tests take the first as the initial value."""
    weights: str = "queen"
    error_weights: str | None = None
    spacetime_weights: str | None = None
    neighbours: Annotated[int, Field(ge=1)] | None = None

    spatial_lag: Coefficient = 0.0
    spatial_error: Coefficient = 0.0
    time_lag: Coefficient = 0.0
    spacetime_lag: Coefficient = 0.0
    random_effects: float = Field(0.0, ge=0)
    """Their variance."""
    contextual: Coefficients = (0.0,)

    regressors: Annotated[tuple[RegressorLaw, ...], BeforeValidator(_count_as_laws)] = ("normal", "normal")
    slopes: Coefficients = (1.0,)
    intercept: float = 0.0
    fixed_effects: Literal["none", "unit", "time", "both", "group"] = "none"
    errors: ErrorLaw = "normal"
    variance: float = Field(1.0, gt=0)
    heteroskedasticity: Literal["none", "random", "neighbours", "regressor"] = "none"
    period_variances: Annotated[tuple[Annotated[float, Field(gt=0)], ...], BeforeValidator(_as_list)] = ()
    """Multiples of the variance, for the last periods."""
    serial_error: Coefficient = 0.0

    factors: int = Field(0, ge=0, le=100)
    loadings: Literal["random", "smooth"] = "random"

    missing: float = Field(0.0, ge=0, lt=1)
    """The chance that a cell of y is missing."""
    late_entry: float = Field(0.0, ge=0, le=1)
    """The chance that a unit's y starts late, anywhere in the first half of the periods."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("slopes", "contextual"):
            if len(getattr(self, name)) not in (1, len(self.regressors)):
                raise ValueError(f"{name} needs one number, or one for each of the {len(self.regressors)} regressors.")
        if not self.regressors and (any(self.contextual) or self.heteroskedasticity == "regressor"):
            raise ValueError("Contextual effects and heteroskedasticity by regressor need a regressor.")
        if not self.regressors and self.fixed_effects in ("unit", "both"):
            raise ValueError("A unit's fixed effect is its mean of x1. Without regressors, use random_effects.")
        if self.heteroskedasticity == "regressor" and self.regressors[0] == "binary" and self.periods > 2:
            raise ValueError("Heteroskedasticity by regressor needs a first regressor that changes over time.")
        if len(self.period_variances) > self.periods:
            raise ValueError(f"period_variances has more entries than the {self.periods} periods.")
        # The root of the recursion at W's eigenvalue 1. Other eigenvalues are watched as the values are made.
        if abs(self.time_lag + self.spacetime_lag) >= 1 - self.spatial_lag:
            raise ValueError("The process is explosive: |time_lag + spacetime_lag| + spatial_lag must be below 1.")
        return self

    @property
    def names(self) -> list[str]:
        return [f"x{number}" for number in range(1, len(self.regressors) + 1)]

    @property
    def has_memory(self) -> bool:
        return bool(self.time_lag or self.spacetime_lag)

    @property
    def warm_up(self) -> int:
        return WARM_UP if self.has_memory or "arma" in self.regressors else 0

    @property
    def is_local(self) -> bool:
        """Whether a unit's values can be made without its neighbours'."""
        spatial = (self.spatial_lag, self.spatial_error, self.spacetime_lag, *self.contextual)
        return not (any(spatial) or self.smooth_names or (self.factors and self.loadings == "smooth"))

    @property
    def smooth_names(self) -> list[str]:
        return [name for name, law in zip(self.names, self.regressors, strict=True) if law in SMOOTH_LAWS]

    @property
    def has_gaps(self) -> bool:
        return bool(self.missing or self.late_entry)

    @property
    def present(self) -> set[str]:
        """The effects that are not zero."""
        return {effect for effect in EFFECTS if any(_as_list(getattr(self, effect)))}

    @property
    def model(self) -> tuple[str, ...]:
        """The effects that `fit` needs for it. Lags of y and of the regressors stand for a serial error."""
        effects = self.present - {"serial_error"}
        if self.serial_error:
            effects |= {"time_lag", "lagged_regressors", *["spacetime_lag"] * bool(self.spatial_lag)}
        return tuple(sorted(effects))

    def by_regressor(self, coefficients: tuple[float, ...]) -> Mapping[str, float]:
        repeated = coefficients * len(self.names) if len(coefficients) == 1 else coefficients
        return dict(zip(self.names, repeated, strict=True))
