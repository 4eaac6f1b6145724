"""`panelpipe test FAMILY`."""

from collections.abc import Callable
from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, input_options
from panelpipe.cli.output import emit, output_options

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _held(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for pair in pairs for name, value in (p.split("=") for p in pair.split(","))}
    except ValueError:
        raise click.BadParameter("write it like spatial_lag=0.3.") from None


def _choice(flag: str, choices: str, description: str) -> Decorator:
    """The first choice is the default."""
    options = choices.split()
    return click.option(flag, type=click.Choice(options), default=options[0], show_default=True, help=description)


FORMULA = click.option(
    "-f", "--formula", required=True, help='The model, such as "log(y) ~ x1 + I(x2**2) + C(region)".'
)
CONTEXTUAL = click.option("--contextual", metavar="A,B", help="Terms whose means over peers enter the model.")
_HELD = click.option("--held", metavar="EFFECT=VALUE", multiple=True, callback=_held, help="Hold an effect off zero.")
_TRACES = _choice("--traces", "auto exact approximate", "How to find traces of inverses.")
_APPROACH = click.option(
    "--approach",
    type=click.Choice(["transformation", "direct"]),
    help="[default: transformation when rows of the weights sum to one, else direct]",
)
_SELECTION = [
    click.option("--method", metavar="M[,M]", help="Only these methods."),
    click.option("--no-conditional", is_flag=True, help="Only tests that estimate no effect."),
    click.option("--tested", metavar="A[,B]", help="Test these effects instead of the standard set."),
    click.option("--estimated", metavar="A[,B]", help="With --tested: effects to fit under the null."),
    click.option("--adjusted-for", metavar="A[,B]", help="With --tested: effects that may be small but not zero."),
    click.option(
        "--bootstrap", metavar="B", type=click.IntRange(min=1), help="Add wild-bootstrap p-values from B draws."
    ),
    click.option("--seed", type=click.IntRange(min=0), help="For --bootstrap.  [default: 0]"),
]
_FAMILIES: dict[str, tuple[str, dict[str, Decorator]]] = {
    "dynamic": ("Time, space-time and spatial lags, with unit and period effects.", {"approach": _APPROACH}),
    "short": (
        "The same lags and a spatial error, with many units and few periods.",
        {
            "fixed_effects": _choice("--fixed-effects", "both unit", "Unit and period effects, or unit only."),
            "traces": _TRACES,
        },
    ),
    "static": (
        "A spatial lag, a spatial error and random effects in a panel.",
        {
            "fixed_effects": _choice("--fixed-effects", "none unit time both", "Replace random effects."),
            "traces": _TRACES,
        },
    ),
    "cross-section": ("A spatial lag and a spatial error in one period.", {"held": _HELD, "traces": _TRACES}),
    "network": (
        "Peer effects, correlated shocks and contextual effects, with group effects.",
        {"contextual": CONTEXTUAL, "held": _HELD, "traces": _TRACES},
    ),
}


@click.group(name="test")
def command() -> None:
    """Run one family of tests on a table or a store."""


def _add_family(family: str, description: str, own: dict[str, Decorator]) -> None:
    def run(data: str, formula: str, no_conditional: bool, style: str, output: str | None, **options: Any) -> None:
        from panelpipe.api import run_tests
        from panelpipe.report.formats import render

        settings, weights = {name: options.pop(name) for name in own}, options.pop("weights")
        chosen = given(options) | {"conditional": not no_conditional}
        results = run_tests(family, formula, data, weights, settings, chosen, exhibits=style == "html")
        emit(render(results.to_dict(), style), output)

    decorated: Callable[..., Any] = run
    shared: list[Decorator] = [*_SELECTION, output_options, cluster_options, input_options]
    for decorate in reversed([click.argument("data"), FORMULA, *own.values(), *shared]):
        decorated = decorate(decorated)
    command.command(family, cls=Command, help=description)(decorated)


for _family, (_description, _own) in _FAMILIES.items():
    _add_family(_family, _description, _own)
