"""`panelpipe simulate STORE`."""

from typing import Any

import click

from panelpipe.cli.cluster_options import cluster_options
from panelpipe.cli.command import Command
from panelpipe.cli.input_options import given, shared_option, weights_options
from panelpipe.errors import redact
from panelpipe.runtime.progress import clear_progress

_ERRORS = ("normal", "student", "exponential", "gamma", "lognormal", "mixture", "contaminated", "outliers", "bimodal")


def _listed(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is not None and parameter.name == "regressors" and text.isdecimal():
        return int(text)
    return None if text is None else [word.strip() for word in text.split(",")]


@click.command("simulate", cls=Command)
@click.argument("store")
@click.option("--units", type=int, metavar="N", help="Needed unless -w is a file.")
@click.option("--periods", type=int, metavar="T", help="[default: 1]")
@click.option(
    "-w",
    "--weights",
    help="rook, queen, circular, groups, network, random, power-law, or a weights file or map.  [default: queen]",
)
@click.option("--error-weights", help="Other weights for the spatial error.")
@click.option("--spacetime-weights", help="Other weights for the space-time lag.")
@click.option("--neighbours", type=int, metavar="K", help="For circular, groups, random and power-law.")
@click.option("--spatial-lag", type=float, help="The coefficient of W y(t).")
@click.option("--spatial-error", type=float, help="The coefficient of the errors' spatial lag.")
@click.option("--time-lag", type=float, help="The coefficient of y(t-1).")
@click.option("--spacetime-lag", type=float, help="The coefficient of W y(t-1).")
@click.option("--random-effects", type=float, help="The variance of a random effect for each unit.")
@click.option("--contextual", metavar="C[,C]", callback=_listed, help="The coefficients of W x.")
@click.option(
    "--regressors",
    metavar="K|LAW[,LAW]",
    callback=_listed,
    help="K normal ones, or each one's law: normal, uniform, binary, trending, arma, smooth, persistent, "
    "regional.  [default: 2]",
)
@click.option("--slopes", metavar="B[,B]", callback=_listed, help="[default: 1]")
@click.option("--intercept", type=float, help="[default: 0]")
@click.option("--fixed-effects", type=click.Choice(["none", "unit", "time", "both", "group"]), help="[default: none]")
@click.option("--errors", type=click.Choice(_ERRORS), metavar="LAW", help=f"{', '.join(_ERRORS)}.  [default: normal]")
@click.option("--variance", type=float, help="Of the errors.  [default: 1]")
@click.option(
    "--heteroskedasticity", type=click.Choice(["none", "random", "neighbours", "regressor"]), help="[default: none]"
)
@click.option("--period-variances", metavar="V[,V]", callback=_listed, help="Multiples of it, for the last periods.")
@click.option("--serial-error", type=float, help="The errors' own first-order autoregression.")
@click.option("--factors", type=int, metavar="K", help="Common factors.  [default: 0]")
@click.option("--loadings", type=click.Choice(["random", "smooth"]), help="Over the map.  [default: random]")
@click.option("--missing", type=float, metavar="SHARE", help="The share of y's cells that are missing.")
@click.option("--late-entry", type=float, metavar="SHARE", help="The share of units whose y starts late.")
@click.option("--seed", type=click.IntRange(min=0), help="[default: 0]")
@shared_option("overwrite", is_flag=True)
@weights_options
@cluster_options
def command(store: str, **options: Any) -> None:
    """Write a simulated panel of y, x1, x2, ... and its weights to a STORE. Effects are zero unless given."""
    from panelpipe.io.options import check_options, located
    from panelpipe.io.store.reader import Store
    from panelpipe.simulation.simulate import simulate

    simulate(store, **given(options))
    clear_progress()
    made = Store.open(located(store, check_options({"storage_options": options["storage_options"]})))
    variables = ", ".join(made.manifest["variables"])
    click.echo(f"Wrote {redact(store)}: units {made.n_units:,}, periods {len(made.periods):,}, variables {variables}.")
