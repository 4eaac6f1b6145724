"""How often the network tests reject a true null at 5%, where the methods page reports it."""

import argparse

import numpy as np
from scipy import linalg

from panelpipe.families.registry import NETWORK
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, Hypothesis
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel

BATCH = 250


def ring(random: np.random.Generator, size: int) -> np.ndarray:
    """The paper's section 7: each member names the next one to four."""
    weights = np.zeros((size, size))
    for member, count in enumerate(random.integers(1, min(size, 5), size)):
        weights[member, (member + 1 + np.arange(count)) % size] = 1 / count
    return weights


def star(size: int) -> np.ndarray:
    weights = np.zeros((size, size))
    weights[0, 1:], weights[1:, 0] = 1 / (size - 1), 1
    return weights


def rates(groups: list[np.ndarray], hypothesis: Hypothesis, lag: float, n_batches: int) -> dict[str, float]:
    """With normal errors and regressors. Both regressors are contextual when those effects are tested."""
    weights, random = linalg.block_diag(*groups), np.random.default_rng(1)
    matrix, spread = Matrix.of(weights), np.linalg.inv(np.eye(len(weights)) - lag * weights).T
    contextual, rejections = ["a", "b"] * (CONTEXTUAL in hypothesis.tested), []
    for _ in range(n_batches):
        a, b, noise = random.normal(size=(3, BATCH, 1, len(weights)))
        panel = Panel.from_arrays({"y": (1.2 * a + 0.6 * b + noise) @ spread, "a": a, "b": b}, {"lag": matrix})
        model = Specification.of(parse_formula("y ~ a + b"), panel)
        outcomes = NETWORK.evaluate(model, Selection((hypothesis,), ("lm", "gmm")), contextual=contextual).outcomes
        rejections.append([np.mean(outcome.log_p < np.log(0.05)) for outcome in outcomes])
    return dict(zip((outcome.method for outcome in outcomes), np.mean(rejections, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    n_batches, random = -(-parser.parse_args().replications // BATCH), np.random.default_rng(0)
    classes = [ring(random, size) for size in random.integers(10, 16, 60)]
    error, conditional = Hypothesis.of(SPATIAL_ERROR), Hypothesis.of(SPATIAL_ERROR, SPATIAL_LAG)
    robust = Hypothesis.of(CONTEXTUAL, adjusted_for=[SPATIAL_LAG, SPATIAL_ERROR])
    cases = [
        ("60 groups of 10 to 15", classes, robust, 0.0),
        *(("60 groups of 10 to 15", classes, conditional, lag) for lag in (0.0, 0.3, 0.6)),
        *((f"{900 // m} groups of {m}", [ring(random, m) for _ in range(900 // m)], error, 0.0) for m in (3, 5)),
        *(("2 stars of 500", [star(500)] * 2, hypothesis, 0.0) for hypothesis in (error, Hypothesis.of(CONTEXTUAL))),
    ]
    for words, groups, hypothesis, lag in cases:
        found = ", ".join(f"{name} {rate:.3f}" for name, rate in rates(groups, hypothesis, lag, n_batches).items())
        print(f"{words}; lag {lag}; {hypothesis.in_words()}: {found}", flush=True)


if __name__ == "__main__":
    main()
