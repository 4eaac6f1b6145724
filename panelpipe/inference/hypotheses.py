"""Hypotheses about the effects, and how they are said in words."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

SPATIAL_LAG = "spatial_lag"
SPATIAL_ERROR = "spatial_error"
TIME_LAG = "time_lag"
SPACETIME_LAG = "spacetime_lag"
RANDOM_EFFECTS = "random_effects"
CONTEXTUAL = "contextual"
LAGGED_REGRESSORS = "lagged_regressors"
SERIAL_ERROR = "serial_error"
FEEDBACK, OTHER_WEIGHTS = "feedback", "other_weights"
"""Tested only by a diagnosis: the next period's regressors, and a spatial lag under a further matrix."""

WORDS = {
    SPATIAL_LAG: "spatial lag",
    SPATIAL_ERROR: "spatial error",
    TIME_LAG: "time lag",
    SPACETIME_LAG: "space-time lag",
    RANDOM_EFFECTS: "random effects",
    CONTEXTUAL: "contextual effects",
    LAGGED_REGRESSORS: "lagged regressors",
    SERIAL_ERROR: "serial error",
}


@dataclass(frozen=True)
class Hypothesis:
    """An effect in none of the three lists is assumed absent."""

    tested: tuple[str, ...]
    """Fixed by the null."""
    estimated: tuple[str, ...] = ()
    """Fitted under the null."""
    adjusted_for: tuple[str, ...] = ()
    """Not fitted, but allowed to be locally different from the value at which they are held (Bera and Yoon)."""

    @classmethod
    def of(
        cls, tested: str | Iterable[str], estimated: str | Iterable[str] = (), adjusted_for: str | Iterable[str] = ()
    ) -> Self:
        """Sorts each list, so that equal hypotheses compare equal."""
        lists = (tested, estimated, adjusted_for)
        return cls(*(tuple(sorted({effects} if isinstance(effects, str) else set(effects))) for effects in lists))

    @property
    def nuisance(self) -> tuple[str, ...]:
        return self.estimated + self.adjusted_for

    @property
    def effects(self) -> tuple[str, ...]:
        return self.tested + self.nuisance

    def in_words(self) -> str:
        """For example "time lag, allowing for a spatial lag"."""
        parts = [effects_in_words(self.tested) + (" jointly" if len(self.tested) > 1 else "")]
        if self.estimated:
            parts.append(f"with {effects_in_words(self.estimated, article=True)} estimated")
        if self.adjusted_for:
            parts.append(f"allowing for {effects_in_words(self.adjusted_for, article=True)}")
        return ", ".join(parts)


def effects_in_words(effects: Iterable[str], article: bool = False) -> str:
    chosen = list(effects)
    known = [words for effect, words in WORDS.items() if effect in chosen]
    words = [f"a {name}" if article and not name.endswith("s") else name for name in known]
    words += [effect for effect in chosen if effect not in WORDS]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
