"""The description of a data-generating process. One model covers the designs of all five papers:

y(t) = spatial_lag W y(t) + time_lag y(t-1) + spacetime_lag W₂ y(t-1)
       + intercept + X(t) slopes + W X(t) contextual + fixed effects + u(t)
u(t) = spatial_error M u(t) + random effects + v(t)
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from panelpipe.io.settings_file import Settings

WARM_UP = 20
"""Periods drawn and discarded before the first, when anything depends on the past (Leiluo, section 9.1)."""
MOST_REGRESSORS = 1_000
EFFECTS = ("spatial_lag", "spatial_error", "time_lag", "spacetime_lag", "random_effects", "contextual")

ErrorLaw = Literal[
    "normal", "student", "exponential", "gamma", "lognormal", "mixture", "contaminated", "outliers", "bimodal"
]
RegressorLaw = Literal["normal", "uniform", "binary", "trending", "arma", "smooth"]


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
        return not any(spatial) and "smooth" not in self.regressors

    @property
    def present(self) -> set[str]:
        """The effects that are not zero."""
        return {effect for effect in EFFECTS if any(_as_list(getattr(self, effect)))}

    def by_regressor(self, coefficients: tuple[float, ...]) -> Mapping[str, float]:
        repeated = coefficients * len(self.names) if len(coefficients) == 1 else coefficients
        return dict(zip(self.names, repeated, strict=True))
