"""Traces and diagonals of the matrices M_rj and of their products, by the engine's probes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np

from panelpipe.engine.passes.products import cross
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.polynomials import ChebyshevBasis
from panelpipe.engine.traces.probes import Probed
from panelpipe.families.short.effects import ERROR, Terms, TimeMatrices
from panelpipe.families.short.responses import Responses
from panelpipe.families.short.sample import Sample
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Matrix
from panelpipe.panel.tiling import blocks
from panelpipe.runtime.graph import Lazy

HELD_VALUES = 2**22
"""Values that the products of all the terms may take up in a task, unless the fewest vectors need more."""
FEWEST_VECTORS = 4


@dataclass(frozen=True)
class Setting:
    """What a task needs, besides the operators, to apply the terms of one replication."""

    places: tuple[int, ...]
    periods: TimeMatrices
    terms: Terms
    effects: Array

    @classmethod
    def of(cls, sample: Sample, effects: Array) -> Self:
        places = tuple(distinct(sample).index(matrix) for matrix in sample.matrices.values())
        return cls(places, sample.periods, sample.terms, effects)

    def responses(self, operators: list[Operator]) -> Responses:
        return Responses(operators, self.places, self.terms, self.effects)

    def basis(self, operators: list[Operator]) -> ChebyshevBasis | None:
        """With one matrix every term is a function of it, and a few polynomials usually span them all."""

        def terms_at(nodes: Operator) -> tuple[Array, Array]:
            images = dict(self.responses([nodes]).forward(np.ones((nodes.n_units, 1))))
            values = np.array([images[term][:, 0] for term in range(len(self.terms))])
            sizes = np.abs(values).max(axis=1)
            firsts = [self.terms.keys.index((owner, 0)) for owner, _ in self.terms.keys]
            return values, np.maximum(sizes, sizes[firsts])

        return ChebyshevBasis.of(operators[0], terms_at, 2 * len(self.terms)) if len(operators) == 1 else None


def distinct(sample: Sample) -> list[Matrix]:
    return list(dict.fromkeys(sample.matrices.values()))


def lag_derivatives(sample: Sample, inverses: Inverses, effects: Array) -> Lazy:
    """A `Probed` of shape (5, effect): the adjustment's Hessian and then its gradient, in the three lags only."""
    lags = np.arange(4) != ERROR
    traces, _ = _probe(sample, inverses, partial(_kernel, Setting.of(sample, effects * lags), None))
    return sample.engine.graph.task(_as_rows, traces, np.outer(np.append(lags, True), lags))


def between_units(sample: Sample, inverses: Inverses, effects: Array, spreads: Lazy) -> tuple[Lazy, Lazy]:
    """Σ_{i≠j} u_i u_j tr(A_r[ij] A_q[ji]) as a `Probed`, and the (effect, unit) traces of A_r[ii]."""
    kernel = sample.engine.graph.task(partial, _kernel, Setting.of(sample, effects), spreads)
    traces, own = _probe(sample, inverses, kernel)
    return sample.engine.graph.task(_pair_sums, traces), own


def _probe(sample: Sample, inverses: Inverses, kernel: Lazy) -> tuple[Lazy, Lazy]:
    """The kernel multiplies pairs of terms, whose number grows with the square of the periods."""
    return inverses.probe(distinct(sample), kernel, cost=max(sample.engine.panel.n_periods / 5, 1) ** 2)


def _kernel(
    setting: Setting, spreads: Array | None, operators: list[Operator]
) -> Callable[[Array], tuple[Array, Array | None]]:
    periods, terms = setting.periods, setting.terms
    basis = setting.basis(operators)
    responses, mixes = (basis, basis.coefficients) if basis else (setting.responses(operators), np.eye(len(terms)))
    between = mixes.T @ terms.between(periods.chained_traces if spreads is None else periods.paired_traces) @ mixes
    between, centring, count = between.reshape(16, -1), mixes.T @ terms.loadings.dot(periods.traces), mixes.shape[1]

    def narrow(vectors: Array) -> tuple[Array, Array]:
        n_units, width = vectors.shape
        images, products = np.empty((width, count, n_units)), np.empty((count, count, width))
        for term, image in responses.forward(vectors):
            images[:, term] = image.T
        own = (centring.T @ images).transpose(1, 2, 0)
        weighted = vectors
        if spreads is not None:
            images *= np.where(vectors.T == 0, spreads, 0.0)[:, None]  # a unit is no pair with itself
            weighted = vectors * spreads[:, None]
        # With several terms at a time, the images are read from memory that much less often.
        backward = responses.backward(weighted)
        batch = np.empty((width, min(max(HELD_VALUES // 2 // vectors.size, 1), count), n_units))
        for _ in range(0, count, batch.shape[1]):
            some = []
            for place, (term, image) in enumerate(islice(backward, batch.shape[1])):
                batch[:, place] = image.T
                some.append(term)
            products[some] = cross(batch[:, : len(some)], images).transpose(1, 2, 0)
        return np.vstack([between @ products.reshape(-1, width), np.einsum("rij,ij->rj", own, vectors)]), own

    def apply(vectors: Array) -> tuple[Array, Array | None]:
        width = max(HELD_VALUES // (count * len(vectors) * FEWEST_VECTORS), 1) * FEWEST_VECTORS
        parts = [narrow(np.ascontiguousarray(vectors[:, some])) for some in blocks(vectors.shape[1], width)]
        traces, own = parts[0] if len(parts) == 1 else (np.concatenate(p, axis=-1) for p in zip(*parts, strict=True))
        return traces, None if spreads is None else own

    return apply


def _as_rows(traces: Probed, kept: Array | float = 1.0) -> Probed:
    def arranged(values: Array) -> Array:
        rows = values.reshape(*values.shape[:-1], 5, 4) * kept
        rows[..., :4, :] = (rows[..., :4, :] + rows[..., :4, :].mT) / 2
        return rows

    return Probed(arranged(traces.value), None if traces.errors is None else arranged(traces.errors))


def _pair_sums(traces: Probed) -> Probed:
    rows = _as_rows(traces)
    if rows.errors is None:
        return Probed(rows.value[:4])
    # Pairs within one probe are left out, and blur the diagonals. Both are of the size of the traces' squared error.
    return Probed(rows.value[:4], rows.errors[:, :4] + rows.errors[:, 4:] * rows.errors[:, 4:].mT)
