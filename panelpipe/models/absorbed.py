"""The fixed effects that a model removes before it estimates or tests anything."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Absorbed:
    units: bool = False
    periods: bool = False
    groups: bool = False
    first_period: int = 0
    """Earlier periods only supply initial values."""

    @classmethod
    def named(cls, fixed_effects: str, first_period: int = 0) -> Self:
        """From none, unit, time, both or group."""
        units, periods = (fixed_effects in (kind, "both") for kind in ("unit", "time"))
        return cls(units, periods, fixed_effects == "group", first_period)

    @property
    def name(self) -> str:
        return "group" if self.groups else ("none", "unit", "time", "both")[self.units + 2 * self.periods]

    @property
    def in_words(self) -> str | None:
        """None when nothing is absorbed."""
        kinds = ["unit"] * self.units + ["period"] * self.periods + ["group"] * self.groups
        return f"{' and '.join(kinds)} effects" if kinds else None
