"""Catches a lag of the outcome that the user has put among the regressors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from panelpipe.data.arrays import Array
from panelpipe.engine.series import Earlier, Lag, Series
from panelpipe.engine.weight_sums import pair_sums
from panelpipe.errors import InputError
from panelpipe.families.model import Model
from panelpipe.inference.hypotheses import WORDS
from panelpipe.inference.least_squares import regress

LEFT = 0.02
"""Loose enough to recognise a lag that was rounded before it was saved."""


def refuse_own_lags(
    model: Model,
    regressors: Sequence[tuple[str, Series]],
    lags: Mapping[str, Series],
    rows: Callable[[list[Series]], Array],
) -> None:
    """`lags` are by effect, and `rows` gives the factor of some series with the fixed effects removed.

    A lag carries errors of its own, so exogenous regressors leave about as much of it as of the outcome.
    """
    design, targets = rows([series for _, series in regressors]), rows([*lags.values(), model.design.response])
    if targets.ndim > 2:  # simulated replications
        return
    slopes, residuals = regress(design, targets)
    before, after = np.linalg.norm(targets, axis=-2), np.linalg.norm(residuals, axis=-2)
    for place, (effect, lag) in enumerate(lags.items()):
        expected = min(before[place], _shrinkage(model, lag) * after[-1])
        if after[place] < LEFT * expected:
            shares = np.abs(slopes[:, place]) * np.linalg.norm(design, axis=-2)
            name = regressors[int(shares.argmax())][0]
            raise InputError(
                f"The regressors, above all {name}, reproduce the outcome's own {WORDS[effect]}. The tests add that "
                "lag themselves and need exogenous regressors, so take it out of the formula. To allow for it, use "
                "--estimated or --adjusted-for."
            )


def _shrinkage(model: Model, lag: Series) -> float:
    """The standard deviation of a lag of independent errors, over theirs."""
    inner = lag.inner if isinstance(lag, Earlier) else lag
    if not isinstance(inner, Lag):
        return 1.0
    sums = pair_sums(model.engine, inner.matrix, inner.matrix)
    return float(np.sqrt(sums.cross_product / sums.n_units))
