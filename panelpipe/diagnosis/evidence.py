"""Runs tests as a search asks for them, and keeps what it has run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from panelpipe.diagnosis.route import Route
from panelpipe.families.registry import FAMILIES
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.inference.records import record_of

Effects: TypeAlias = tuple[str, ...]
"""A model, as the sorted names of the effects in it."""
Row: TypeAlias = dict[str, Any]
"""A test as it appears in a record."""


@dataclass
class Evidence:
    route: Route
    rows: dict[Hypothesis, Row] = field(default_factory=dict)
    fits: dict[Effects, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def run(self, hypotheses: Iterable[Hypothesis]) -> None:
        """Tests that are asked for together share their passes over the data."""
        batches: dict[tuple[Any, ...], list[Hypothesis]] = {}
        for hypothesis in (h for h in dict.fromkeys(hypotheses) if h not in self.rows):
            method = self.route.conditional_method if hypothesis.estimated else self.route.plain_method
            batches.setdefault((method, *self.route.settings_for(hypothesis).items()), []).append(hypothesis)
        for (method, *_), batch in batches.items():
            self._evaluate(Selection(tuple(batch), (method,)))

    def __getitem__(self, hypothesis: Hypothesis) -> Row:
        self.run([hypothesis])
        return self.rows[hypothesis]

    def estimates(self, effects: Effects) -> dict[str, dict[str, Any]]:
        """The parameters of a model that a conditional test has fitted, or of the full model, by name."""
        if effects == self.route.effects and effects not in self.fits:
            self._evaluate(_WithFullModel((Hypothesis.of(effects),), (self.route.conditional_method,)))
        return {parameter["name"]: parameter for parameter in self.fits.get(effects, {}).get("parameters", ())}

    def _evaluate(self, selection: Selection) -> None:
        route, settings = self.route, self.route.settings_for(selection.hypotheses[0])
        record = record_of(FAMILIES[route.family].evaluate(route.model, selection, **settings), {}, ())
        for row in record["tests"]:
            self.rows.setdefault(hypothesis_of(row), {"family": route.family, **row})
        for fit in record["fits"]:
            self.fits.setdefault(tuple(sorted(fit["estimated"])), {"family": route.family, **fit})
        self.notes += record["notes"]


def hypothesis_of(row: Row) -> Hypothesis:
    return Hypothesis.of(row["tested"], row["estimated"], row["adjusted_for"])


def without(effects: Sequence[str], removed: Iterable[str]) -> Effects:
    return tuple(sorted(set(effects) - set(removed)))


class _WithFullModel(Selection):
    def full_model(self, effects: Sequence[str], rows: Sequence[tuple[Hypothesis, str]]) -> list[tuple[str, ...]]:
        return [tuple(sorted(effects))]
