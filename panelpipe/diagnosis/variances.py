"""How far unequal variances could move the network tests, which assume equal ones.

Most heteroskedasticity does no harm to a spatial test. Two kinds do, and each is measured on the residuals of the
chosen model: variances that are alike between peers, and variances that follow a member's place in the network.
"""

import math
from functools import partial

import numpy as np

from panelpipe.diagnosis.trials import SPILLOVERS, rejects
from panelpipe.diagnosis.verdict import Verdict
from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.series import Reach
from panelpipe.engine.traces.sums import reciprocal, symmetrised
from panelpipe.inference import remarks
from panelpipe.inference.hypotheses import SPATIAL_LAG
from panelpipe.models.innovations import Innovations
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.report.display import model_in_words, p_in_words

MOST_INFLATION = 2.0
"""Beyond this, dividing it out is too rough a remedy."""


def check_variances(verdict: Verdict, model: Specification, residuals: Innovations) -> None:
    """An effect is firm if it is significant at the strict level after all that unequal variances could have added."""
    sizes = [size for size in verdict.sizes if size.effect in verdict.effects and size.effect in SPILLOVERS]
    inflation, drift = distortions(model, residuals)
    if inflation > MOST_INFLATION:
        verdict.doubts.append(
            f"The network tests assume one variance, and unequal variances make their statistics about {inflation:.0f} "
            "times too large here. Consider a transformation of the outcome."
        )
        return
    for size in (size for size in sizes if rejects(size.test, remarks.STRICT_LEVEL)):
        others = max((abs(other.estimate or 0.0) for other in sizes if other is not size), default=0.0)
        least = remarks.less_drift(size.test["statistic"], others * drift) / inflation
        if not remarks.rejects(least, 1, remarks.STRICT_LEVEL):
            verdict.doubts.append(
                f"The evidence for {model_in_words([size.effect])} ({p_in_words(size.test)}) is no more than unequal "
                "variances can explain. The network tests assume one variance."
            )


def distortions(model: Specification, residuals: Innovations) -> tuple[float, float]:
    """A spatial score's variance, as a multiple of what one variance implies; and the shift in its signed root for
    each unit of a fitted spatial coefficient."""
    matrix = model.matrix(SPATIAL_LAG)
    halves = symmetrised(model.engine, matrix)
    series = [Reach(links, residuals.series) for links in (reciprocal(halves, halves), reciprocal(matrix, matrix))]
    blocks = residuals.by_unit(series, partial(_block_sums, residuals.mean_square))
    paired, returned = model.engine.total(blocks, label="Comparing variances")
    spread = model.sums(SPATIAL_LAG).symmetric_product(demeaned=False)
    alike = max(paired, 0.0) / (spread / 2)
    return float(1 + alike), float(abs(returned) / math.sqrt(spread))


def _block_sums(mean_square: float, series: list[Neighbourhood]) -> Array:
    """With d_i for a unit's relative variance less one and C for the squares of (W + W')/2: Σ C_ij d_i d_j and
    Σ W_ij W_ji d_i."""
    near, mutual = series
    excess, links = (near.values**2 / mean_square).mean(axis=0) - 1, near.links.tocoo()
    paired = links.data @ (excess[links.row] * excess[links.col])
    return np.array([paired, mutual.links.sum(axis=1) @ excess[: near.links.shape[0]]])
