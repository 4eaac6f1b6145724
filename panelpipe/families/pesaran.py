"""Pesaran's CD test of any correlation between units, with or without gaps."""

from itertools import combinations_with_replacement
from operator import itemgetter

import numpy as np
from scipy import special

from panelpipe.engine.passes.requests import Request
from panelpipe.engine.passes.series import Series
from panelpipe.engine.passes.tiles import Engine
from panelpipe.inference.hypotheses import SPATIAL_ERROR, Hypothesis
from panelpipe.inference.outcomes import Outcome
from panelpipe.inference.remarks import Remark
from panelpipe.inference.tails import Normal
from panelpipe.models.sandwich import inner
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks

HYPOTHESIS = Hypothesis.of(SPATIAL_ERROR)
PERIOD_EFFECTS = Remark(
    "CD is not valid after period effects are removed: that forces the mean correlation below zero."
)
MOST_PAIRED = 2**29
"""With gaps, units squared times periods up to which each pair is correlated on its own common periods."""
PAIRS_AT_ONCE = 2**20
UNPAIRED = "With gaps and this many units, each unit's residuals are standardised once, not for every pair."


def cd(engine: Engine, residual: Series) -> Request[Outcome]:
    """The residual is NaN where a cell is not in use.

    Without gaps, the sum of the correlations of all pairs is (|Σ_i e_i|² - n)/2 for standardised series e_i.
    """
    return Request([residual], _standardised, lambda sums: _outcome(engine, residual, *sums))


def _outcome(engine: Engine, residual: Series, summed: Array, present: Array, n_units: Array) -> Outcome:
    panel = engine.panel
    overlap = np.maximum((present * (present - 1)).sum(axis=-1) / 2, 1)
    products = ((summed**2).sum(axis=-1) - present.sum(axis=-1)) / 2
    deviate, correlation = products / np.sqrt(overlap), products / overlap
    paired = panel.has_gaps and panel.n_units**2 * panel.n_periods <= MOST_PAIRED
    if paired:
        pairs = combinations_with_replacement(enumerate(engine.by_unit([residual], itemgetter(0))), 2)
        parts = [engine.graph.task(_pair_sums, one, other, first == second) for (first, one), (second, other) in pairs]
        weighted, plain, n_pairs = engine.total(parts, label="Correlations")
        deviate, correlation = weighted / np.sqrt(np.maximum(n_pairs, 1)), plain / np.maximum(n_pairs, 1)
    size = 2 * special.ndtr(special.ndtri(0.025) * np.sqrt(1 - 1 / panel.n_periods))
    oversized = f"With {panel.n_periods} periods, CD rejects a true null about {size:.0%} of the time at the 5% level."
    remarks = (
        Remark(oversized, size > 0.06),
        Remark("Units whose residuals do not vary over time are left out.", n_units < panel.n_units),
        Remark(UNPAIRED, panel.has_gaps and not paired),
    )
    details, normal = {"mean_correlation": correlation}, Normal(two_sided=True)
    outcome = Outcome(HYPOTHESIS, "cd", "CD", deviate, np.array(0), normal, deviate, details=details, remarks=remarks)
    return outcome.failing(Remark("Fewer than two units have residuals that vary over time.", n_units < 2))


def _standardised(series: list[Array]) -> tuple[Array, Array, Array]:
    """By period, the sum and the number of residuals that have a mean square of one; and the number of units."""
    (values,) = series
    totals, counts = values.sum(axis=-2), values.shape[-2]
    present = None if np.isfinite(totals).all() else np.isfinite(values)
    if present is not None:
        values = np.where(present, values, 0.0)
        totals, counts = values.sum(axis=-2), np.maximum(present.sum(axis=-2), 1)
    centred = values - (totals / counts)[..., None, :]
    centred = centred if present is None else centred * present
    squares = inner(centred, centred)
    varies = squares > 1e-24 * (squares + totals**2 / counts)
    summed = (centred @ np.sqrt(counts / np.where(varies, squares, np.inf))[..., None])[..., 0]
    in_use = np.count_nonzero(varies[..., None, :] if present is None else present & varies[..., None, :], axis=-1)
    return summed, np.broadcast_to(in_use, summed.shape), varies.sum(axis=-1)


def _pair_sums(first: Array, second: Array, same: bool) -> Array:
    """Σ √T_ij r_ij, Σ r_ij and the number of pairs, for correlations over each pair's T_ij common periods."""
    values, present = np.nan_to_num(second), np.isfinite(second) * 1.0
    sums = np.zeros((3, *first.shape[:-2]))
    for some in blocks(first.shape[-1], max(PAIRS_AT_ONCE * second.shape[-2] // second.size, 1)):
        own, there = np.nan_to_num(first[..., some]).mT, np.isfinite(first[..., some]).mT * 1.0
        counts, left, right = np.maximum(there @ present, 1), own @ present, there @ values
        squares = (own**2 @ present, there @ values**2)
        spreads = [total - mean**2 / counts for total, mean in zip(squares, (left, right), strict=True)]
        usable = (counts > 1) & (spreads[0] > 1e-12 * squares[0]) & (spreads[1] > 1e-12 * squares[1])
        usable &= not same or np.arange(some.start, some.stop)[:, None] < np.arange(second.shape[-1])
        correlations = (own @ values - left * right / counts) / np.sqrt(
            np.where(usable, spreads[0] * spreads[1], np.inf)
        )
        sums += [part.sum(axis=(-2, -1)) for part in (np.sqrt(counts) * correlations, correlations, usable)]
    return sums
