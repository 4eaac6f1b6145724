"""A pass over the panel at a root: what each unit adds to the scores, as far as that needs no other unit."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from panelpipe.families.short.effects import ERROR, TimeMatrices
from panelpipe.families.short.estimator import Root
from panelpipe.families.short.sample import Sample
from panelpipe.models.sandwich import inner
from panelpipe.panel.arrays import Array
from panelpipe.runtime.graph import Lazy


@dataclass(frozen=True)
class UnitScores:
    """Lists with one lazy array for each block of units. Errors are in units of their standard deviation."""

    scores: list[Lazy]
    """(replication, score, unit): v'h off the other two and not yet centred, then Q'v, and v'v - (T - 1)."""
    spreads: list[Lazy]
    """(replication, 1, unit): u_i, the unit's own variance."""
    residual: list[Lazy]
    """(replication, contrast, unit)"""
    basis: list[Lazy]
    """(replication, slope, contrast, unit): Q, an orthonormal basis of B3 X. This and the rest only serve `saqs`."""
    partners: list[Lazy]
    offsets: list[Lazy]
    """The parts of those of `PairShares` that need no inverse."""

    @classmethod
    def read(cls, sample: Sample, root: Root, standardised: bool) -> Self:
        weights, pull = _recipes(sample, root, standardised)
        shares = root.adjustment.gradient / sample.n_free
        kernel = partial(_block, sample.periods, sample.shape, weights, shares, pull if standardised else None)
        graph, blocks = sample.engine.graph, sample.engine.by_unit(sample.series, kernel, first_period=1)
        return cls(*([graph.part(block, place) for block in blocks] for place in range(6)))


def joined(blocks: list[Array]) -> Array:
    return np.concatenate(blocks, axis=-1) if len(blocks) > 1 else blocks[0]


def _recipes(sample: Sample, root: Root, standardised: bool) -> tuple[Array, Array]:
    """The (replication, output, series) weights of v, the four h and G3 Q off Q, and Q; and (G3 Q)'v."""
    fit, factor, n_slopes = root.regression, sample.factor, sample.n_slopes
    plain, lagged = (np.eye(len(sample.series))[:, places] for places in (sample.plain, sample.lagged))
    filtered, deviation = plain - fit.effects[:, ERROR, None, None] * lagged, np.sqrt(fit.variance)[:, None, None]
    error = np.hstack([-fit.slopes, -fit.effects[:, :ERROR], np.ones((len(factor), 1))])[..., None] / deviation
    rows, triangle = np.linalg.qr(factor @ filtered[..., :n_slopes])
    to_slopes = np.linalg.inv(triangle)
    residual, basis, lagged_basis = (
        filtered @ error,
        filtered[..., :n_slopes] @ to_slopes,
        lagged[:, :n_slopes] @ to_slopes,
    )
    others = np.concatenate(
        [filtered[..., n_slopes:-1] / deviation, lagged @ error, *[lagged_basis] * standardised], -1
    )
    others -= basis @ (rows.mT @ factor @ others)
    return np.concatenate([residual, basis, others], axis=-1).mT, ((factor @ residual).mT @ factor @ lagged_basis)


def _block(
    periods: TimeMatrices,
    shape: tuple[int, ...],
    weights: Array,
    shares: Array,
    pull: Array | None,
    series: list[Array],
) -> tuple[Array | None, ...]:
    count, n_contrasts, n_units = len(weights), periods.count - 1, series[0].shape[-1]
    stack = np.empty((*shape, len(series), n_contrasts, n_units))
    for place, values in enumerate(series):
        stack[..., place, :, :] = periods.basis @ (values - values[..., :1, :])  # a large level would cost digits
    outputs = (weights @ stack.reshape(count, len(series), -1)).reshape(count, -1, n_contrasts, n_units)
    del stack
    residual, n_slopes = outputs[:, 0].copy(), (outputs.shape[1] - 5) // (1 if pull is None else 2)
    products = inner(outputs, residual[:, None])
    squares, slopes, effects, lagged = np.split(products, np.cumsum([1, n_slopes, 4]), axis=1)
    excess = squares - n_contrasts
    scores = np.concatenate([effects - shares[..., None] * excess, slopes, excess], axis=1)
    if pull is None:
        return scores, squares / n_contrasts, residual, None, None, None

    # Of (4.4): each φ M**, and the second projection in the spatial error's form.
    basis = outputs[:, 1 : 1 + n_slopes].copy()
    partners = -shares[:, :, None, None] * slopes[:, None]
    offsets = -shares[..., None] * inner(basis, basis).sum(axis=1)[:, None]
    partners[:, ERROR] += lagged
    offsets[:, ERROR] += inner(basis, outputs[:, 5 + n_slopes :]).sum(axis=1) - (pull @ slopes)[:, 0]
    return scores, squares / n_contrasts, residual, basis, partners, offsets
