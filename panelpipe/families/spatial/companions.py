"""Moran's I and Pesaran's CD of the least-squares residuals, as standard normal deviates."""

import numpy as np
from scipy import special

from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import ByPeriod, Lag, Series, minus
from panelpipe.engine.traces.sums import pair_sums, symmetrised
from panelpipe.families.spatial.ordinary import Ordinary
from panelpipe.inference.hypotheses import SPATIAL_ERROR, Hypothesis
from panelpipe.inference.outcomes import Outcome, Remark
from panelpipe.inference.tails import Normal
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT

HYPOTHESIS = Hypothesis.of(SPATIAL_ERROR)
_TWO_SIDED = Normal(two_sided=True)


def moran(fit: Ordinary) -> Outcome:
    """Cliff and Ord's exact mean and variance for regression residuals under normal errors; in a panel W is I ⊗ W.

    With P the residual maker and U = (W + W')/2, both follow from tr(PU) and tr(PUPU).
    """
    engine, projection, weights = fit.model.engine, fit.projection, fit.sample.matrices[1]
    series = [_centred(fit, column) for column in fit.regressors] + [fit.residual]
    lagged = [Lag(symmetrised(weights), recipe) for recipe in series]
    projected = projection.project(moments(engine, [*series, *lagged]))
    rows, lagged_rows = projected.rows(series), projected.rows(lagged)
    basis, triangle = np.linalg.qr(rows[..., :-1])
    lagged_basis = np.linalg.solve(triangle.mT, lagged_rows[..., :-1].mT).mT
    inner = basis.mT @ lagged_basis

    sums, df = pair_sums(engine, weights, weights), fit.residual_df
    trace = projection.copies * sums.trace(projection.period_effects) - np.trace(inner, axis1=-2, axis2=-1)
    square = projection.copies * projection.symmetric_product(weights, weights) / 2
    square = square - 2 * (lagged_basis**2).sum(axis=(-2, -1)) + (inner**2).sum(axis=(-2, -1))
    ratio = (rows[..., -1] * lagged_rows[..., -1]).sum(axis=-1) / (rows[..., -1] ** 2).sum(axis=-1)
    spread = 2 * (square - trace**2 / df) / (df * (df + 2))
    degenerate = ~(spread * df**2 > 1e-9 * sums.cross_product)
    deviate = (ratio - trace / df) / np.sqrt(np.where(degenerate, 1.0, spread))
    scale = engine.panel.n_units / sums.first_total if sums.first_total else np.nan
    details = {"moran_i": scale * ratio, "expectation": scale * trace / df, "variance": scale**2 * spread}
    outcome = Outcome(HYPOTHESIS, "moran", "Moran", deviate, np.array(0), _TWO_SIDED, deviate, details=details)
    return outcome.failing(Remark("With these weights and regressors Moran's I cannot vary.", degenerate))


def _centred(fit: Ordinary, column: Series) -> Series:
    """A regressor less the means that the model removes anyway. The lag of a mean would not be removed."""
    found = fit.moments.of([column])
    if fit.projection.period_effects:
        return minus(column, [ByPeriod(found.period_means[..., 0])], np.ones(1))
    return minus(column, [INTERCEPT], found.mean) if INTERCEPT in fit.regressors and column != INTERCEPT else column


def pesaran_cd(fit: Ordinary) -> Outcome:
    """The sum of the correlations between all pairs of units is (|Σ_i e_i|² - n)/2 for standardised series e_i."""
    engine, n_periods = fit.model.engine, fit.model.panel.n_periods
    if fit.projection.period_effects:
        reason = "CD is not valid after period effects are removed: that forces the mean correlation below zero."
        return Outcome.impossible(HYPOTHESIS, "cd", "CD", reason)
    total = engine.graph.total(engine.by_unit([fit.residual], _standardised_sum))
    summed, n_units = engine.compute(total, label="Correlations between units")[0]
    n_pairs = np.maximum(n_units * (n_units - 1) / 2, 1)
    correlation = ((summed**2).sum(axis=-1) - n_units) / 2 / n_pairs
    deviate = np.sqrt(n_periods * n_pairs) * correlation
    size = 2 * special.ndtr(special.ndtri(0.025) * np.sqrt(1 - 1 / n_periods))
    remarks = (
        Remark(
            f"With {n_periods} periods, CD rejects a true null about {size:.0%} of the time at the 5% level.",
            size > 0.06,
        ),
        Remark("Units whose residuals do not vary over time are left out.", n_units < engine.panel.n_units),
    )
    details = {"mean_correlation": correlation}
    outcome = Outcome(
        HYPOTHESIS, "cd", "CD", deviate, np.array(0), _TWO_SIDED, deviate, details=details, remarks=remarks
    )
    return outcome.failing(Remark("Fewer than two units have residuals that vary over time.", n_units < 2))


def _standardised_sum(series: list[Array]) -> tuple[Array, Array]:
    centred = series[0] - series[0].mean(axis=-2, keepdims=True)
    lengths = np.linalg.norm(centred, axis=-2, keepdims=True)
    varies = lengths > 1e-12 * np.linalg.norm(series[0], axis=-2, keepdims=True)
    return (centred / np.where(varies, lengths, np.inf)).sum(axis=-1), varies.sum(axis=(-2, -1))
