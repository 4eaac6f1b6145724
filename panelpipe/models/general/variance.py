"""The last pass: the variance of the moments at the estimates.

    V_rq = Σ_i g_ri g_qi + Σ_ij A_r,ij A_q,ji (v_i'a_r,j)(v_j'a_q,i)

g_ri is unit i's v'h_r, with h_r off the fixed effects and the regressors, and a_r is the part of h_r that holds the
errors, before its spatial lag A_r.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from panelpipe.engine.passes.halos import Neighbourhood
from panelpipe.engine.passes.lockstep import Passes
from panelpipe.engine.passes.products import stack
from panelpipe.engine.passes.series import Reach, by_unit
from panelpipe.engine.traces.sums import pair_sums, reciprocal
from panelpipe.inference.hypotheses import SPACETIME_LAG, SPATIAL_ERROR
from panelpipe.models.cells import Cells
from panelpipe.models.general.instruments import delayed, running_sum
from panelpipe.models.general.moments import Polynomials
from panelpipe.models.general.sample import CellSample
from panelpipe.models.sandwich import inner
from panelpipe.models.specification import ROLES
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix


def variance(polynomials: Polynomials, effects: Array) -> Passes[Array]:
    """(..., moment + regressor, the same): of the moments, and then of the slopes' own, B̃X'v."""
    instruments, names = polynomials.instruments.combined(effects), polynomials.names
    sample, weights = instruments.sample, polynomials.instruments.weights(effects)[..., None, None, :]
    model, projection = sample.equation.model, sample.projection

    design = projection.rows @ instruments.regressors.mT
    inverse = np.linalg.inv(np.linalg.qr(design, mode="r"))
    slopes = (weights @ polynomials.explained)[..., 0, :] @ inverse @ inverse.mT
    sums = (weights @ polynomials.period_sums)[..., 0, :]
    period_effects = projection.solve(sums.reshape(*sums.shape[:-1], *projection.period_effects.shape[-2:]))
    given = projection.columns.cells, instruments.residual, instruments.projected(instruments.regressors)
    own = by_unit(partial(_own_products, period_effects, slopes), *given, *map(instruments.of, dict.fromkeys(names)))

    pairs: dict[tuple[Matrix, Matrix], list[tuple[str, str]]] = {}
    for first, second in combinations_with_replacement([name for name in names if name in ROLES], 2):
        pairs.setdefault((model.matrix(first), model.matrix(second)), []).append((first, second))
    # Demeaning n units gives any two residuals the covariance -σ²/n, which is no part of the variance.
    offset = (sample.equation.demeans / 2 / np.maximum(projection.n_units - 1, 1))[..., None, None]
    mutual = [
        by_unit(partial(_mutual, instruments.persistence, offset, some), Reach(reciprocal(*pair), instruments.residual))
        for pair, some in pairs.items()
    ]
    total, *link_sums = yield [own, *mutual]
    for (pair, some), sums in zip(pairs.items(), link_sums, strict=True):
        for (first, second), value in zip(some, sums, strict=True):
            row, column = names.index(first), names.index(second)
            total[..., row, column] += value * _kept_share(sample, *pair)
            total[..., column, row] = total[..., row, column]
    return np.asarray(total)


def _kept_share(sample: CellSample, first: Matrix, second: Matrix) -> Array | float:
    """About tr(JAJB) / tr(AB). With dense weights, projecting each period takes most of that trace."""
    product = pair_sums(sample.equation.model.engine, first, second).product
    if not sample.margins or product <= 0:
        return 1.0
    taken = np.einsum("...tab,...tba->...t", sample.margins[first].share, sample.margins[second].share).mean(axis=-1)
    return np.asarray(np.clip(1 - taken / product, 0, 1))


def _own_products(
    period_effects: Array, slopes: Array, cells: Cells, residual: Array, regressors: Array, *instruments: Array
) -> Array:
    on_slopes = inner(residual, regressors)
    shares = stack([inner(residual, h)[..., None, :] for h in (residual[..., :0, :, :], *instruments)])[..., 0, :]
    on_periods = ((period_effects.mT @ residual) * cells.loadings[..., None, :, :]).sum(axis=-2)
    shares = np.concatenate([shares - on_periods - slopes @ on_slopes, on_slopes], axis=-2)
    return np.asarray(shares @ shares.mT)


def _mutual(persistence: Array, offset: Array, pairs: list[tuple[str, str]], reach: Neighbourhood) -> tuple[Array, ...]:
    residual, links = reach.values, reach.links
    summed, outward, inward = running_sum(persistence, residual), {}, {}
    for effect in dict.fromkeys(effect for pair in pairs for effect in pair):
        errors = residual if effect == SPATIAL_ERROR else delayed(summed) if effect == SPACETIME_LAG else summed
        own = offset * inner(residual, errors)
        shift = np.take(own, reach.sources, axis=-1) + np.take(own, links.indices, axis=-1)
        outward[effect] = reach.link_products(residual, errors) + shift
        inward[effect] = outward[effect] if errors is residual else reach.link_products(errors, residual) + shift
    return tuple((outward[first] * inward[second])[..., 0, :] @ links.data for first, second in pairs)
