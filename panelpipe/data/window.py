"""A run of consecutive periods from a panel."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panelpipe.data.panel import Panel
from panelpipe.data.periods import Periods


@dataclass(frozen=True, eq=False)
class DatedPanel(Panel):
    """A panel that was loaded from a user's data, and so knows how its periods are spaced."""

    calendar: Periods = field(kw_only=True)
    scratch: Any = field(default=None, kw_only=True, repr=False)
    """The owner of the scratch store that the panel reads, which lasts as long as some panel holds it."""


def window(panel: Panel, periods: slice) -> Panel:
    """The periods within a slice of positions. Nothing is read or copied, and the weights keep their caches."""
    kept = range(panel.n_periods)[periods]
    if not kept or kept.step != 1:
        raise ValueError(f"{periods} is not a run of the panel's {panel.n_periods} periods")
    bounds, units = slice(kept.start, kept.stop), slice(0, panel.n_units)
    part = replace(
        panel,
        n_periods=len(kept),
        variables={name: replace(old, values=old.values.cut(bounds, units)) for name, old in panel.variables.items()},
        tile=(min(panel.tile[0], len(kept)), panel.tile[1]),
        periods=panel.periods[bounds],
    )
    if not isinstance(part, DatedPanel):
        return part
    calendar = part.calendar.take(np.array(kept))
    return replace(part, calendar=calendar, time_gap=calendar.gap())
