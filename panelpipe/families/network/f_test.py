"""The F test of the contextual effects, from section 9 of the paper."""

import numpy as np

from panelpipe.families.network.sample import Network
from panelpipe.inference.hypotheses import CONTEXTUAL, Hypothesis
from panelpipe.inference.least_squares import regress
from panelpipe.inference.outcomes import Outcome
from panelpipe.inference.remarks import Remark
from panelpipe.inference.tails import Fisher

HYPOTHESIS = Hypothesis.of(CONTEXTUAL)
BEYOND_DUMMIES = (
    "Both regressions remove the row sums of the weights within each group, as gmm does. With group dummies alone, "
    "as in the paper, a difference in level between members who name peers and members who do not would count as a "
    "contextual effect."
)


def f_test(network: Network, null_slope: float) -> Outcome:
    """Least squares on J X against least squares on J [X, W X₂]."""
    projected, n_own, n_tested = network.sample.projected, len(network.regressors), len(network.contextual)
    columns, outcome = projected.rows(network.sample.columns), projected.rows([network.sample.model.outcome])
    outcome = outcome - null_slope * columns[..., n_own:].sum(axis=-1, keepdims=True)
    restricted, full = (regress(regressors, outcome)[1] for regressors in (columns[..., :n_own], columns))
    gain, squares = ((vector**2).sum(axis=(-2, -1)) for vector in (restricted - full, full))
    residual_df = network.projection.size - n_own - n_tested
    return Outcome(
        *(HYPOTHESIS, "f", "F", gain / n_tested / (squares / residual_df), np.array(n_tested), Fisher(residual_df)),
        details={"residual_df": residual_df},
        remarks=(Remark(BEYOND_DUMMIES, not network.projection.only_demeans),),
    )
