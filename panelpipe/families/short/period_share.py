"""The share of the traces in (2.12) that period effects take.

Period dummies project each cross-section off b = B3 1, so the mean of a score holds tr(M) - b'Mb / b'b for each of its
matrices M_rj. The paper has no period effects. Left in, that share moves a signed root by about √(T / tr(W'W + WW)).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Probed
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.short.adjustment import Adjustment, Expansion, Rule
from panelpipe.families.short.effects import DELAYS, ERROR, LAG, TIME
from panelpipe.families.short.nulls import LinearNull
from panelpipe.families.short.probed import distinct
from panelpipe.families.short.sample import Sample
from panelpipe.panel.arrays import Array

_UNIT_EIGENVALUE = Rule(np.ones((2, 1)), Probed(np.ones(1)), (-np.inf, np.inf))


@dataclass(frozen=True)
class ClosedShare:
    """Needs no solve: either all rows sum to one, so that b is an eigenvector, or no spatial effect is estimated."""

    time_traces: Array
    totals: Array
    """1'L_r 1 / n, with W3 for the spatial error's L."""
    products: Array
    """1'L_r L_q 1 / n"""
    turns: Array
    """The derivative of b'L_r B3⁻¹ b / b'b in the spatial error's coefficient, through B3 on the left and b."""

    @classmethod
    def of(cls, sample: Sample, null: LinearNull) -> Self | None:
        """None where the share needs solves."""
        matrices = sample.matrices
        sums = {(r, q): pair_sums(sample.engine, matrices[r], matrices[q]) for r in matrices for q in matrices}
        if null.is_spatial and any(pair.uneven_rows for pair in sums.values()):
            return None
        totals = np.array([1.0, *(sums[r, r].first_total / sample.n_units for r in matrices)])
        products, crossed = np.outer(totals, totals), totals[ERROR] * totals
        for (r, q), pair in sums.items():
            products[r, q] = pair.columns_by_rows / sample.n_units
            if r == ERROR:
                crossed[q] = pair.rows_by_rows / sample.n_units
        turns = 2 * totals[ERROR] * totals - crossed - products[ERROR] * (np.arange(4) != ERROR)
        return cls(sample.periods.traces, totals, products, turns)

    def at(self, effects: Array, chosen: Array | slice) -> Expansion:
        """Minus the share."""
        node = Adjustment(self.time_traces, _UNIT_EIGENVALUE, _UNIT_EIGENVALUE).by_nodes(effects)
        hessian = node.hessian * self.products
        hessian[:, :ERROR, ERROR] = node.gradient[:, :ERROR] * self.turns[:ERROR]
        hessian[:, ERROR, ERROR] = node.hessian[:, ERROR, ERROR] * self.turns[ERROR]
        return Expansion(-node.value, -node.gradient * self.totals, -hessian)

    def by_delay(self, effects: Array) -> Array:
        """(replication, effect, delay): b'Mb / b'b."""
        means = _UNIT_EIGENVALUE.by_delay(effects, len(self.time_traces))
        means[:, ERROR, 0] = 1 / (1 - effects[:, ERROR])
        return np.asarray(means * self.totals[:, None])


def solved_share(sample: Sample, inverses: Inverses, effects: Array) -> tuple[Array, Array]:
    """For any weights: b'Mb / b'b as (replication, effect, delay), and the (replication, effect, effect) derivative
    of the share. Each replication takes T solves with four vectors."""
    loaded = {matrix: inverses.operator(matrix) for matrix in distinct(sample)}
    operators = [loaded[matrix] for matrix in sample.matrices.values()]
    share = sample.engine.graph.task(_by_solves, operators, effects, sample.periods.traces)
    means, derivatives = sample.engine.compute(share, label="Period effects")[0]
    return means, derivatives


def _by_solves(operators: list[Operator], effects: Array, time_traces: Array) -> tuple[Array, Array]:
    """b'M_rj b = (B3'b)' L_r x_j with x_j = 𝓑^j B1⁻¹ 1. The derivatives of x_j in the three lags travel beside it."""
    lag, spacetime, error = operators
    time, _, carried, coefficient = effects.T[..., None, None]
    ones = np.ones((len(effects), lag.n_units, 1))
    row_sums = error @ ones
    constant = ones - coefficient * row_sums
    length = constant.mT @ constant
    own = constant.mT @ row_sums / length
    left = error.mT.filtered(effects[:, ERROR], constant) / length
    turned = 2 * own * left - (error.mT.filtered(effects[:, ERROR], row_sums) + error.mT @ constant) / length
    sides, turned_sides = (np.concatenate([v, lag.mT @ v, spacetime.mT @ v], axis=-1).mT for v in (left, turned))

    count, unlag = len(time_traces), lag.inverse(effects[:, LAG])
    means, derivatives = np.zeros((len(effects), 4, count)), np.zeros((len(effects), 4, 4))
    means[:, ERROR, 0] = own[:, 0, 0]
    derivatives[:, ERROR, ERROR] = time_traces[0] * (2 * own**2 - row_sums.mT @ row_sums / length)[:, 0, 0]
    source, moved = ones, np.zeros((len(effects), lag.n_units, 3))
    for power in range(count):
        state = unlag @ source
        moved[..., LAG : LAG + 1] += lag @ state
        moved = unlag @ moved
        values, slopes = sides @ state, np.concatenate([sides @ moved, turned_sides @ state], axis=-1)
        for effect, delay in enumerate(DELAYS[:ERROR]):
            if power + delay < count:
                means[:, effect, power + delay] = values[:, effect, 0]
                derivatives[:, effect] += time_traces[power + delay] * slopes[:, effect]
        spread = spacetime @ state
        source = time * state + carried * spread
        moved = time * moved + carried * (spacetime @ moved)
        moved[..., TIME::2] += np.concatenate([state, spread], axis=-1)
    return means, derivatives
