"""What each family is, for the rest of the package. Importing this loads no scientific library."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from panelpipe.errors import InputError
from panelpipe.families.selection import Selection, check_choice
from panelpipe.models.absorbed import Absorbed

if TYPE_CHECKING:
    from panelpipe.inference.outcomes import Evaluation
    from panelpipe.models.specification import Specification

TRACES = ("auto", "exact", "approximate")


@dataclass(frozen=True)
class Family:
    name: str
    title: str
    summary: str
    options: Mapping[str, tuple[str | None, ...]]
    """Its own keywords. Where one has fixed choices they are listed, the default first."""
    absorbs: str = "none"
    """Its fixed effects, unless `fixed_effects` is among its options."""
    first_period: int = 0
    """Earlier periods are initial values in all its tests."""
    roles: tuple[str, ...] = ("lag", "error")
    """The weights that it has a use for."""
    keeps_gaps: bool = False
    takes_own_lags: bool = False
    """Whether a formula may have lag(y) or W(y) on its right."""
    fits_contextual: bool = False
    """Whether every null that does not test the contextual terms has them, though its row may not say so."""
    resamples: bool = True
    """Whether the bootstrap can impose its nulls."""
    estimates: bool = True
    """Whether any of its tests estimates an effect."""
    sandwich_limits: str = "common shocks"

    def absorbed(self, settings: Mapping[str, Any]) -> Absorbed:
        default = self.options.get("fixed_effects", (self.absorbs,))[0]
        return Absorbed.named(settings.get("fixed_effects") or default or "none", self.first_period)

    def evaluate(self, model: "Specification", selection: Selection, **settings: Any) -> "Evaluation":
        """Runs `evaluate(model, selection, **settings)` of the module that has the family's name."""
        for key, value in settings.items():
            if (choices := self.options.get(key)) and value != choices[0]:
                check_choice(key.replace("_", " "), value, list(filter(None, choices)))
        if model.own_lags and not self.takes_own_lags:
            effect, term = next(iter(model.own_lags.items()))
            raise InputError(
                f"The term {term} is the effect {effect}, and the {self.name} tests need exogenous regressors. Use "
                "panelpipe test general or fit, which estimate it, or take it out of the formula."
            )
        module = import_module(f"panelpipe.families.{self.name.replace('-', '_')}")
        evaluation: Evaluation = module.evaluate(model.absorbing(self.absorbed(settings)), selection, **settings)
        return evaluation


GENERAL = Family(
    "general",
    "General spatial panel",
    "Any of the effects with any others estimated; with gaps, factors and unequal variances.",
    {"fixed_effects": ("both", "none", "unit", "time"), "factors": (), "contextual": ()},
    roles=("lag", "error", "spacetime"),
    keeps_gaps=True,
    takes_own_lags=True,
    resamples=False,
    sandwich_limits="",
)
DYNAMIC = Family(
    "dynamic",
    "Dynamic spatial panel",
    "Time, space-time and spatial lags, with unit and period effects.",
    {"approach": (None, "transformation", "direct")},
    absorbs="both",
    first_period=1,
    roles=("lag", "spacetime"),
    estimates=False,
    sandwich_limits="variances that differ by period, serially correlated errors, a spatial error or common factors",
)
SHORT = Family(
    "short",
    "Short dynamic panel",
    "The same lags and a spatial error, with many units and few periods.",
    {"fixed_effects": ("both", "unit"), "restrictions": (), "traces": TRACES},
    first_period=1,
    roles=("lag", "error", "spacetime"),
    sandwich_limits="variances that differ by period, serially correlated errors or common factors",
)
STATIC = Family(
    "static",
    "Static spatial panel",
    "A spatial lag, a spatial error and random effects in a panel.",
    {"fixed_effects": ("none", "unit", "time", "both"), "traces": TRACES},
    sandwich_limits="a time lag or common factors",
)
CROSS_SECTION = Family(
    "cross-section",
    "Spatial cross-section",
    "A spatial lag and a spatial error in one period.",
    {"contextual": (), "held": (), "traces": TRACES},
)
NETWORK = Family(
    "network",
    "Network with group effects",
    "Peer effects, correlated shocks and contextual effects, with group effects.",
    {"contextual": (), "held": (), "traces": TRACES},
    absorbs="group",
    fits_contextual=True,
)
FAMILIES = {family.name: family for family in (GENERAL, DYNAMIC, SHORT, STATIC, CROSS_SECTION, NETWORK)}
NAMES = tuple(FAMILIES)
