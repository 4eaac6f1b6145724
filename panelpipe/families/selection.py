"""Which tests a user asked for, checked against what a family offers."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from panelpipe.errors import InputError, suggest
from panelpipe.inference.hypotheses import CONTEXTUAL, RANDOM_EFFECTS, WORDS, Hypothesis

Names: TypeAlias = str | Iterable[str] | None
"""One name, several joined by commas, or a list of them."""
_SEEN_BY = {RANDOM_EFFECTS: "pooled static", CONTEXTUAL: "general, cross-section or network"}


def split_names(names: Names) -> tuple[str, ...]:
    listed = re.split(r",(?![^(]*\))", names) if isinstance(names, str) else names or ()
    return tuple(dict.fromkeys(str(name).strip() for name in listed if str(name).strip()))


def check_choice(what: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(
            f"Unknown {what} {value!r}.{suggest(str(value), choices)} Here the choices are {', '.join(choices)}."
        )
    return value


def held_values(held: Mapping[str, float] | None, effects: Sequence[str]) -> dict[str, float]:
    """The effects that are held at a value other than zero."""
    try:
        values = {name.replace("-", "_"): float(value) for name, value in (held or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError('held maps effects to numbers, as in {"spatial_lag": 0.3}.') from None
    return {check_choice("held effect", name, effects): value for name, value in values.items() if value}


@dataclass(frozen=True)
class Selection:
    hypotheses: tuple[Hypothesis, ...] = ()
    """Empty for the family's standard set."""
    methods: tuple[str, ...] = ()
    """Empty for all."""
    conditional: bool = True

    @classmethod
    def of(cls, method: Names, conditional: bool, tested: Names, estimated: Names, adjusted_for: Names) -> Self:
        lists = ([name.replace("-", "_") for name in split_names(names)] for names in (tested, estimated, adjusted_for))
        hypothesis = Hypothesis.of(*lists)
        if conditional not in (True, False):
            raise InputError(f"conditional is True or False, not {conditional!r}.")
        if hypothesis.nuisance and not hypothesis.tested:
            raise InputError("--estimated and --adjusted-for describe one hypothesis, so they need --tested.")
        if len(set(hypothesis.effects)) < len(hypothesis.effects):
            raise InputError("An effect can be in only one of --tested, --estimated and --adjusted-for.")
        if hypothesis.estimated and not conditional:
            raise InputError("--estimated asks for a conditional test and --no-conditional forbids it. Drop one.")
        return cls((hypothesis,) if hypothesis.tested else (), split_names(method), conditional)

    def rows(
        self,
        effects: Sequence[str],
        standard: Iterable[Hypothesis],
        methods: Mapping[str, Callable[[Hypothesis], bool]],
    ) -> list[tuple[Hypothesis, str]]:
        """The (hypothesis, method) pairs to compute. `methods` says which each covers, best method first."""
        for method in self.methods:
            check_choice("method", method, list(methods))
        for effect in (effect for hypothesis in self.hypotheses for effect in hypothesis.effects):
            if check_choice("effect", effect, list(WORDS)) not in effects:
                raise InputError(
                    f"This model has no {effect}; its effects are {', '.join(effects)}. "
                    f"Use the {_SEEN_BY.get(effect, 'general')} tests for that."
                )
        hypotheses = [h for h in self.hypotheses or standard if self.conditional or not h.estimated]
        offered = [(h, method) for method, covers in methods.items() for h in hypotheses if covers(h)]
        rows = [(hypothesis, method) for hypothesis, method in offered if method in (self.methods or methods)]
        if not rows:
            others = ", ".join(dict.fromkeys(method for _, method in offered))
            remedy = f"Use {others}." if others else "Try other effects or another family."
            raise InputError(f"There is no such test by {' or '.join(self.methods or methods)}. {remedy}")
        return rows

    def full_model(self, effects: Sequence[str], rows: Sequence[tuple[Hypothesis, str]]) -> list[tuple[str, ...]]:
        """The unrestricted model, to report beside a standard set that has conditional tests; otherwise nothing."""
        wanted = not self.hypotheses and any(hypothesis.estimated for hypothesis, _ in rows)
        return [tuple(sorted(effects))] if wanted else []
