"""An estimate of each effect's size, beside the test that bears on it."""

import math
from dataclasses import dataclass
from typing import Self

from panelpipe.diagnosis.evidence import Effects, Row, without
from panelpipe.diagnosis.search import Search
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, TIME_LAG

SMALL = 0.05
"""An effect whose whole interval is nearer to zero than this is detectable but small."""
SIZEABLE_LAG, SIZEABLE_ERROR = 0.2, 0.3
"""An effect that is left out is ruled out only if its interval is nearer to zero than this. A lag is held to more,
because leaving it out biases the slopes and not only their standard errors."""
NORMAL_95 = 1.959963984540054


@dataclass(frozen=True)
class Size:
    effect: str
    test: Row
    estimate: float | None
    standard_error: float | None
    one_step: bool
    scale: float = 1.0
    """What turns the coefficient into that of row-standardised weights."""

    @classmethod
    def from_test(cls, effect: str, test: Row, scale: float = 1.0) -> Self:
        """One step of scoring from the test's null."""
        estimate = None if effect == CONTEXTUAL else test["estimate"]
        error = abs(estimate / test["signed_root"]) if estimate and test["signed_root"] else None
        return cls(effect, test, estimate, error, True, scale)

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


def sizes_of(search: Search) -> list[Size]:
    """Each effect is tested with the chosen model's other effects allowed for."""
    chosen, evidence = search.chosen, search.evidence
    hypotheses = {effect: search.hypothesis(effect, _tested_beside(search, effect)) for effect in search.effects}
    evidence.run(hypotheses.values())
    local = search.is_local(chosen)
    fitted = {} if local else evidence.estimates(chosen)
    sizes = []
    for effect, hypothesis in hypotheses.items():
        scale = _scale(search, effect)
        if effect in chosen and not local:
            parameter = fitted.get(effect, {})
            sizes.append(
                Size(
                    effect,
                    evidence[hypothesis],
                    parameter.get("estimate"),
                    parameter.get("standard_error"),
                    False,
                    scale,
                )
            )
        else:
            sizes.append(Size.from_test(effect, evidence[hypothesis], scale))
    return sizes


def _tested_beside(search: Search, effect: str) -> Effects:
    """A smaller model that the search ruled out untried is not fitted now; the test that ruled it out stands in."""
    smaller = without(search.chosen, [effect])
    return smaller if smaller in search.trials or search.is_local(smaller) else without(search.effects, [effect])


def _scale(search: Search, effect: str) -> float:
    model = search.evidence.route.model
    if effect in (TIME_LAG, CONTEXTUAL):
        return 1.0
    sums = model.sums(effect)
    # The mean row sum, unless negative weights cancel in it.
    return max(abs(sums.first_total) / sums.n_units, math.sqrt(sums.cross_product / sums.n_units))
