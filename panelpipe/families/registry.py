"""The families by the names that users give them."""

from collections.abc import Callable
from importlib import import_module

from panelpipe.families.selection import check_choice
from panelpipe.inference.outcomes import Evaluation

NAMES = ("dynamic", "short", "static", "cross-section", "network")


def evaluator(family: str) -> Callable[..., Evaluation]:
    """The family's `evaluate(model, selection, **settings)`. Its keyword arguments are the family's own options."""
    module = import_module(f"panelpipe.families.{check_choice('family', family, NAMES).replace('-', '_')}")
    evaluate: Callable[..., Evaluation] = module.evaluate
    return evaluate
