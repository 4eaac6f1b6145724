"""Moran's I and Pesaran's CD of the least-squares residuals, as standard normal deviates."""

import numpy as np

from panelpipe.engine.passes.requests import Request
from panelpipe.engine.passes.series import Lag, Series, minus
from panelpipe.engine.traces.sums import symmetrised
from panelpipe.families import pesaran
from panelpipe.inference.hypotheses import SPATIAL_ERROR, Hypothesis
from panelpipe.inference.outcomes import Outcome
from panelpipe.inference.remarks import Remark
from panelpipe.inference.tails import Normal
from panelpipe.models.projection import PanelProjection, Projected
from panelpipe.models.regression import LeastSquares
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT

HYPOTHESIS = Hypothesis.of(SPATIAL_ERROR)
_TWO_SIDED = Normal(two_sided=True)


def moran(fit: LeastSquares, projection: PanelProjection) -> Request[Outcome]:
    """Only U X is sure to need the data again."""
    weights, columns = fit.model.matrix(SPATIAL_ERROR), [_centred(fit, column) for column in fit.columns]
    series = [*columns, fit.residual]
    lagged = [Lag(weights, one) for one in series]
    spread = [Lag(symmetrised(fit.model.engine, weights), column) for column in columns]
    implied = projection.implied(fit.projected, [*series, *lagged])

    def finish(projected: Projected) -> Outcome:
        own = implied or projected
        return _moran(fit, projection, own.rows(series), own.rows(lagged), projected.rows(spread))

    return projection.request(spread if implied and spread else [*series, *lagged, *spread]).then(finish)


def _moran(fit: LeastSquares, projection: PanelProjection, rows: Array, lagged: Array, spread_rows: Array) -> Outcome:
    """Cliff and Ord's exact mean and variance for regression residuals under normal errors; in a panel W is I ⊗ W.

    With P the residual maker and U = (W + W')/2, both follow from tr(PU) and tr(PUPU). The rows are those of [X, e],
    of W times them, and of U X.
    """
    engine, weights = fit.model.engine, fit.model.matrix(SPATIAL_ERROR)
    basis, triangle = np.linalg.qr(rows[..., :-1])
    lagged_basis, spread_basis = (np.linalg.solve(triangle.mT, part.mT).mT for part in (lagged[..., :-1], spread_rows))
    inner = (basis.mT @ lagged_basis + lagged_basis.mT @ basis) / 2

    sums, df = fit.model.sums(SPATIAL_ERROR), fit.residual_df
    trace = projection.copies * projection.trace(weights) - np.trace(inner, axis1=-2, axis2=-1)
    square = projection.copies * projection.symmetric_product(weights, weights) / 2
    square = square - 2 * (spread_basis**2).sum(axis=(-2, -1)) + (inner**2).sum(axis=(-2, -1))
    ratio = (rows[..., -1] * lagged[..., -1]).sum(axis=-1) / (rows[..., -1] ** 2).sum(axis=-1)
    spread = 2 * (square - trace**2 / df) / (df * (df + 2))
    degenerate = ~(spread * df**2 > 1e-9 * sums.cross_product)
    deviate = (ratio - trace / df) / np.sqrt(np.where(degenerate, 1.0, spread))
    scale = engine.panel.n_units / sums.first_total if sums.first_total else np.nan
    details = {"moran_i": scale * ratio, "expectation": scale * trace / df, "variance": scale**2 * spread}
    outcome = Outcome(HYPOTHESIS, "moran", "Moran", deviate, np.array(0), _TWO_SIDED, deviate, details=details)
    return outcome.failing(Remark("With these weights and regressors Moran's I cannot vary.", degenerate))


def _centred(fit: LeastSquares, column: Series) -> Series:
    """A regressor less the means that the model removes anyway. The lag of a mean would not be removed."""
    assert fit.projected.moments is not None
    moments = fit.projected.moments.of([column])
    if fit.projection.absorbed.periods:
        return fit.projection.remainder(fit.projected, column, [], moments.mean[..., :0])
    # Beside an intercept the mean changes no span, but a large one costs digits.
    large = (np.abs(moments.level[..., 0, :]) > 0.99 * moments.norms).any()
    if large and INTERCEPT in fit.columns and column != INTERCEPT:
        return minus(column, [INTERCEPT], moments.mean)
    return column


def pesaran_cd(fit: LeastSquares, projection: PanelProjection) -> Request[Outcome]:
    if projection.absorbed.periods:
        return Request.known(Outcome.impossible(HYPOTHESIS, "cd", "CD", pesaran.PERIOD_EFFECTS.text))
    return pesaran.cd(fit.model.engine, fit.residual)


COMPANIONS = {"moran": moran, "cd": pesaran_cd}
"""By method. Each tests HYPOTHESIS from the least-squares fit, and every static panel offers them all."""
