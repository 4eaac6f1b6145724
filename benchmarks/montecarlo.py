"""Replications a second of the dynamic family's 21 tests at n = 49, T = 10: against a loop, and on two workers."""

import argparse
import tempfile
import time

import dask
import numpy as np
from scipy import special

from benchmarks.measure import best_times
from benchmarks.samples import queen
from panelpipe.runtime.cluster import cluster
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.run_folder import opened
from panelpipe.studies.montecarlo import complete

SIDE, PERIODS, REGRESSORS = 7, 10, 2
EXPERIMENT = {
    "family": "dynamic",
    "process": {"units": SIDE**2, "periods": PERIODS + 1, "regressors": REGRESSORS, "fixed_effects": "both"},
}


class PlainLoop:
    """The same tests as one would write them for a study: dense NumPy, with all that depends on W done once."""

    def __init__(self) -> None:
        n, periods, links = SIDE**2, PERIODS, queen(SIDE).toarray()
        self.weights = weights = links / links.sum(axis=1, keepdims=True)
        self.within = np.eye(periods) - 1 / periods
        self.across = across = np.eye(n) - 1 / n
        self.n_free = (n - 1) * (periods - 1)
        self.mutual = weights * weights.T

        self.bias = np.array([n - 1, -1, periods - 1, (n - 1) / 2])
        self.traces, self.diagonals = np.zeros((2, 4, 4))
        spatial = np.trace(weights.T @ across @ weights + across @ weights @ weights)
        self.traces[2:, 2:] = periods * np.array([[spatial, -1], [-1, (n + 1) / 2]])
        squares = (np.diag(across @ weights) ** 2).sum()
        self.diagonals[2:, 2:] = periods * np.array([[squares, -1 / 2], [-1 / 2, (n - 1) / 4]])

        shift = np.eye(periods, k=-1)
        forms = [(shift, np.eye(n)), (shift, weights), (np.eye(periods), weights)]
        self.centres = np.array([np.trace(self.within @ d) * np.trace(across @ w) for d, w in forms])
        products = [[np.trace(self.within @ d @ e) * np.trace(across @ w @ v) for e, v in forms] for d, w in forms]
        self.curvature = np.array(products) - 2 * np.outer(self.centres, self.centres) / self.n_free
        self.overlap = np.array([[np.trace(self.within @ d @ self.within @ e) for e, _ in forms] for d, _ in forms])
        self.overlap[0] = self.overlap[:, 0] = 0

        splits = [([0, 1, 2], [])] + [([e], o) for e in range(3) for o in ([], [k for k in range(3) if k != e])]
        self.splits = {
            size: [(len(own), np.array(own + other + [3] * (size == 4))) for own, other in splits] for size in (3, 4)
        }
        self.df = np.array([len(own) for own, _ in splits] * 3)

    def run(self, replications: int) -> np.ndarray:
        random, shape = np.random.default_rng(0), (PERIODS + 1, SIDE**2)
        p_values = np.empty((replications, len(self.df)))
        for row in p_values:
            x = random.standard_normal((REGRESSORS, *shape))
            y = x.sum(axis=0) + x[0, 1:].mean(axis=0) + random.standard_normal((shape[0], 1))
            row[:] = special.chdtrc(self.df, self.statistics(y + random.standard_normal(shape), x))
        return p_values

    def statistics(self, y: np.ndarray, x: np.ndarray) -> list[float]:
        """sandwich, qml and lm: for each the joint test, and each effect plain and adjusted."""
        k, lagged = len(x), y @ self.weights.T
        series = np.concatenate([x[:, 1:], [y[1:], y[:-1], lagged[:-1], lagged[1:]], x[:, 1:] @ self.weights.T])
        series = (self.within @ series @ self.across).reshape(len(series), -1)
        slopes = np.linalg.solve(series[:k] @ series[:k].T, series[:k] @ series[k:].T)
        rest = series[k:] - slopes.T @ series[:k]
        residual, lags = rest[0], rest[1:4]
        variance = residual @ residual / (self.n_free - k)
        raw = lags @ residual / variance

        by_unit = (rest[:4] * residual).reshape(4, PERIODS, -1).sum(axis=1) / variance
        own = by_unit[1:] - np.outer(self.centres / self.n_free, by_unit[0])
        spread = own @ own.T + self.overlap * (by_unit[0] @ self.mutual @ by_unit[0]) / (PERIODS - 1) ** 2
        found = self._tests(raw - self.centres, lags @ lags.T / variance + self.curvature, spread)

        directions = np.vstack([lags[:2], slopes[:, 0] @ rest[4:]])
        score, hessian = self.bias + np.append(raw, 0), self.traces.copy()
        hessian[:3, :3] += directions @ directions.T / variance
        inflation, squared = len(residual) / (self.n_free - k), residual * residual
        excess = inflation**4 * (squared @ squared) / len(residual) / variance**2 - 3 * inflation**2
        found += self._tests(score, hessian, hessian + excess * self.diagonals)
        return found + self._tests(score, hessian, hessian)

    def _tests(self, score: np.ndarray, hessian: np.ndarray, variance: np.ndarray) -> list[float]:
        found = []
        for count, places in self.splits[len(score)]:
            adjust = np.eye(count, len(places))
            if len(places) > count:
                block = hessian[places[count:, None], places]
                adjust[:, count:] = -np.linalg.solve(block[:, count:], block[:, :count]).T
            adjusted, spread = adjust @ score[places], adjust @ variance[places[:, None], places] @ adjust.T
            found.append(
                adjusted[0] ** 2 / spread[0, 0] if count == 1 else adjusted @ np.linalg.solve(spread, adjusted)
            )
        return found


def batched(replications: int) -> None:
    """Draws, tests and saves, as `panelpipe montecarlo` does before it writes its tables and plots."""
    experiment = read_experiment(EXPERIMENT, replications)
    with tempfile.TemporaryDirectory() as location, opened(location, experiment.designs) as folder:
        complete(experiment, folder)


def on_workers(workers: int, replications: int) -> float:
    with cluster(workers=workers):
        batched(8_000)  # the workers import the package
        start = time.perf_counter()
        batched(replications)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=6_000, help="for the comparison on one core")
    parser.add_argument("--long-run", type=int, default=300_000, help="for the comparison of workers; 0 skips it")
    options = parser.parse_args()
    count, loop = options.replications, PlainLoop()
    with dask.config.set(num_workers=1):
        plain, ours = best_times(lambda: loop.run(count), lambda: batched(count), repeats=5)
    print(
        f"Monte Carlo on one core: {count / ours:,.0f} replications a second, {plain / ours:.1f} times a plain NumPy "
        f"loop's {count / plain:,.0f} (target 8)"
    )
    if options.long_run:
        one, two = (on_workers(workers, options.long_run) for workers in (1, 2))
        print(
            f"Monte Carlo, {options.long_run:,} replications: {one:.1f} s on one worker, {two:.1f} s on two, "
            f"{one / two:.2f} times faster (target 1.7)"
        )


if __name__ == "__main__":
    main()
