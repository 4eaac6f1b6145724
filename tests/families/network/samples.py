"""Small networks, and the product and the dense oracle run on them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import linalg

from panelpipe.families.registry import NETWORK
from panelpipe.families.selection import Selection
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Grouping, Matrix, Panel
from tests.oracles import network as oracle

ERROR, LAG, CONTEXTUAL = oracle.EFFECTS
SIZES = (2, 5, 6, 7, 8, 9, 10, 11, 12, 25)


@dataclass(frozen=True)
class Sample:
    y: np.ndarray
    X: np.ndarray
    groups: np.ndarray
    W: np.ndarray
    M: np.ndarray | None = None
    n_contextual: int = 1

    def evaluate(self, *hypotheses, methods=(), conditional=True, tile=None, with_groups=True, **settings):
        names = [f"x{number}" for number in range(self.X.shape[-1])]
        columns = {"y": self.y} | dict(zip(names, np.moveaxis(self.X, -1, 0), strict=True))
        weights = {role: Matrix.of(m) for role, m in (("lag", self.W), ("error", self.M)) if m is not None}
        panel = Panel.from_arrays({k: v[..., None, :] for k, v in columns.items()}, weights, tile and (1, tile))
        panel = replace(panel, groups=Grouping("g", self.groups) if with_groups else None)
        model = Specification.of(parse_formula(f"y ~ {' + '.join(names) or 1}"), panel)
        selection = Selection(hypotheses, methods, conditional)
        return NETWORK.evaluate(model, selection, **{"contextual": names[: self.n_contextual]} | settings)

    @property
    def dense(self):
        return self.y, self.X, self.X[:, : self.n_contextual], self.groups, self.W, self.M

    def take(self, units):
        both = np.ix_(units, units)
        error = None if self.M is None else self.M[both]
        return Sample(self.y[units], self.X[units], self.groups[units], self.W[both], error, self.n_contextual)


def standardise(weights):
    sums = weights.sum(axis=1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)


def ties(random, sizes):
    """Directed and weighted: everyone names up to three others."""
    blocks = [np.zeros((size, size)) for size in sizes]
    for block in blocks:
        for member in range(len(block)):
            named = random.permutation(np.delete(np.arange(len(block)), member))[: random.integers(1, 4)]
            block[member, named] = random.uniform(0.5, 2, len(named))
    return linalg.block_diag(*blocks)


def complete(sizes):
    return standardise(linalg.block_diag(*[1 - np.eye(size) for size in sizes]))


def draw(sizes, W, M=None, *, lag=0.3, error=0.2, contextual=0.5, n_contextual=1, lead=(), skewed=True, seed=0):
    random, n = np.random.default_rng(seed), len(W)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    X = random.normal(size=(n, 2))
    noise = (random.gamma(4, size=(*lead, n)) - 4) / 2 if skewed else random.normal(size=(*lead, n))
    shocks = np.linalg.solve(np.eye(n) - error * (W if M is None else M), noise.T).T
    mean = X @ [1.2, 0.6] + contextual * W @ X[:, 0] + groups % 3
    return Sample(np.linalg.solve(np.eye(n) - lag * W, (mean + shocks).T).T, X, groups, W, M, n_contextual)


def regular(seed=0, two_matrices=False, sizes=SIZES, **options):
    random = np.random.default_rng([seed, 1])
    W, M = (standardise(ties(random, sizes)) for _ in range(2))
    return draw(sizes, W, M if two_matrices else None, seed=seed, **options)


def irregular(seed=0, two_matrices=False, sizes=SIZES):
    """Weights as given, with members who name nobody."""
    random = np.random.default_rng([seed, 2])
    W, M = (ties(random, sizes) / 3 * ((np.arange(sum(sizes)) + shift) % 6 < 5)[:, None] for shift in (0, 2))
    W[:2, :2] = M[:2, :2] = 1 - np.eye(2)
    return draw(sizes, W, M if two_matrices else None, seed=seed)


def statistics(evaluation):
    return np.array([outcome.statistic for outcome in evaluation.outcomes])


def reasons(outcome):
    return " ".join(remark.text for remark in outcome.remarks if np.any(remark.where))


def assert_agrees(outcome, sample, held=None):
    hypothesis = outcome.hypothesis
    named = (*hypothesis.tested, *hypothesis.adjusted_for)
    held = {e: v for e, v in (held or {}).items() if e not in hypothesis.estimated and (e != CONTEXTUAL or e in named)}
    value, df = oracle.statistic(*sample.dense, **vars(hypothesis), method=outcome.method, held=held)
    tolerance = {"rel": 1e-4, "abs": 1e-4} if hypothesis.estimated else {"rel": 1e-6}
    assert outcome.statistic == pytest.approx(value, **tolerance), (hypothesis, outcome.method, reasons(outcome))
    assert outcome.df == df
