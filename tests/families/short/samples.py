"""Simulated short panels, and a way to run the family on plain arrays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from panelpipe.families.registry import SHORT
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel

EFFECTS = ("time_lag", "spatial_lag", "spacetime_lag", "spatial_error")
TRUTH = (0.4, 0.2, -0.15, 0.3)


def directed(n, seed):
    """Three neighbours a unit on a ring, asymmetric, with rows that do not sum to one."""
    random = np.random.default_rng(seed)
    steps = np.array([random.choice([-3, -2, -1, 1, 2, 3], 3, replace=False) for _ in range(n)])
    rows = np.repeat(np.arange(n), 3)
    return sparse.csr_array((random.uniform(0.15, 0.4, 3 * n), (rows, (rows + steps.ravel()) % n)), shape=(n, n))


def rook(rows, columns):
    first, second = (sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (rows, columns))
    links = sparse.csr_array(sparse.kronsum(first, second))
    return sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)


@dataclass(frozen=True)
class Data:
    y: np.ndarray
    X: np.ndarray
    """(period, unit, regressor)"""
    weights: tuple

    @classmethod
    def simulate(cls, weights, T, effects=TRUTH, seed=0, count=None, strength=2.0, noise=None):
        """Slopes (1, -1). With a `count`, y has that many replications."""
        weights = weights if isinstance(weights, tuple) else (weights,) * 3
        random, n = np.random.default_rng(seed), weights[0].shape[0]
        unlag, unfilter = (
            splu(sparse.csc_array(sparse.eye_array(n) - effects[r] * weights[k])) for r, k in ((1, 0), (3, 2))
        )
        X, level, y = (
            strength * random.normal(size=(T + 9, n, 2)),
            random.normal(size=(n, 1)),
            [np.zeros((n, count or 1))],
        )
        for x in X:
            errors = noise(random, y[0].shape) if noise else random.normal(size=y[0].shape)
            past = effects[0] * y[-1] + effects[2] * (weights[1] @ y[-1])
            y.append(unlag.solve(past + x @ [[1], [-1]] + level + unfilter.solve(errors)))
        y = np.moveaxis(y[-T - 1 :], -1, 0).copy()
        return cls(y if count else y[0], X[-T - 1 :], weights)

    @property
    def dense(self):
        """The oracle's first arguments."""
        return self.y, self.X, *(matrix.toarray() for matrix in self.weights)

    def model(self, tile=None, order=None):
        """With an `order`, the panel holds its units in that order, under the ids that they had."""
        order = np.arange(self.y.shape[-1]) if order is None else order
        matrices = {id(matrix): Matrix.of(matrix[order][:, order]) for matrix in self.weights}
        roles = {role: matrices[id(m)] for role, m in zip(("lag", "spacetime", "error"), self.weights, strict=True)}
        columns = {f"x{k + 1}": self.X[:, order, k] for k in range(self.X.shape[-1])}
        panel = Panel.from_arrays({"y": self.y[..., order], **columns}, roles, tile)
        panel = replace(panel, read_unit_ids=lambda: order.astype(str))
        return Specification.of(parse_formula(f"y ~ {' + '.join(columns) or 1}"), panel)


def run(model, tested=(), estimated=(), methods=(), adjusted_for=(), **settings):
    hypotheses = (Hypothesis.of(tested, estimated, adjusted_for),) if tested else ()
    return SHORT.evaluate(model, Selection(hypotheses, tuple(methods)), **settings)


def others(*tested):
    return [effect for effect in EFFECTS if effect not in tested]


def statistics(evaluation):
    return np.array([outcome.statistic for outcome in evaluation.outcomes])


def remarks(item):
    return " ".join(remark.text for remark in item.remarks if np.any(remark.where))
