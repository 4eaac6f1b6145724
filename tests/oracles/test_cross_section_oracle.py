import numpy as np
import pandas as pd
import pytest

from tests.published import COLUMBUS_LM

from . import cross_section
from .real_data import expected_rows, read_gal


@pytest.fixture(scope="module")
def columbus(columbus_files):
    data = pd.read_csv(columbus_files[0])
    X = np.column_stack([np.ones(len(data)), data["INC"], data["HOVAL"]])
    return data["CRIME"].to_numpy(), X, read_gal(columbus_files[1], data["POLYID"])


@pytest.fixture(scope="module")
def skewed():
    """Skewed errors, and two different, asymmetric, unstandardised matrices with an island."""
    random, n = np.random.default_rng(1), 30
    W, M = (random.random((2, n, n)) < 0.15) * random.random((2, n, n)) * (1 - np.eye(n)) / 2
    W[0] = M[0] = W[:, 0] = M[:, 0] = 0
    X = np.column_stack([np.ones(n), random.normal(size=n)])
    return X @ [1, 2] + random.exponential(size=n), X, W, M


def test_columbus(shared_data, columbus):
    for row, value in expected_rows(shared_data, "cross-section"):
        assert cross_section.statistic(*columbus, **row) == pytest.approx(value, rel=1e-6), row


@pytest.mark.parametrize(("tested", "adjusted_for", "value"), COLUMBUS_LM)
def test_columbus_equals_spreg(columbus, tested, adjusted_for, value):
    found = cross_section.statistic(*columbus, tested=tested, estimated=[], adjusted_for=adjusted_for, method="lm")
    assert found == pytest.approx(value, rel=1e-6)


def test_lag_fit_equals_spatialreg(columbus):
    """The output of R's lagsarlm(CRIME ~ INC + HOVAL)."""
    fit = cross_section.fit(*columbus, estimated=["spatial_lag"])
    assert fit.estimates["slopes"] == pytest.approx([46.851431, -1.073533, -0.269997], abs=1e-5)
    assert fit.standard_errors["slopes"] == pytest.approx([7.314754, 0.310872, 0.090128], abs=1e-5)
    assert fit.estimates["spatial_lag"] == pytest.approx(0.40389, abs=1e-5)
    assert fit.standard_errors["spatial_lag"] == pytest.approx(0.12071, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(-183.1683, abs=1e-4)


def pair(P, Q):
    return np.trace((P + P.T) @ Q)


def regress(y, X):
    """The slopes, the residual, the residual maker and the moments σ², μ3 and κ4."""
    slopes = np.linalg.pinv(X) @ y
    u = y - X @ slopes
    moments = np.mean(u**2), np.mean(u**3), np.mean(u**4) - 3 * np.mean(u**2) ** 2
    return slopes, u, np.eye(len(y)) - X @ np.linalg.pinv(X), *moments


@pytest.mark.parametrize("method", ["lm", "qml"])
def test_held_lag_gives_equation_4_1(skewed, method):
    y, X, W, M = skewed
    n = len(y)
    G = W @ np.linalg.inv(np.eye(n) - 0.3 * W)
    slopes, u, off, variance, third, excess = regress(y - 0.3 * W @ y, X)
    mean, diagonal = G @ X @ slopes, np.diag(G) - np.trace(G) / n
    J = pair(G, G) - 2 * np.trace(G) ** 2 / n + mean @ off @ mean / variance
    B = (2 * third * mean @ off @ diagonal + excess * diagonal @ diagonal) / variance**2 * (method == "qml")
    top = u @ M @ u / variance - pair(M, G) / J * (u @ W @ y / variance - np.trace(G))
    found = cross_section.statistic(
        *skewed, tested=["spatial_error"], adjusted_for=["spatial_lag"], held={"spatial_lag": 0.3}, method=method
    )
    assert found == pytest.approx(top**2 / (pair(M, M) - pair(M, G) ** 2 * (1 / J - B / J**2)), rel=1e-10)


@pytest.mark.parametrize("method", ["lm", "qml"])
def test_held_error_gives_equation_4_5(skewed, method):
    y, X, W, M = skewed
    n = len(y)
    B = np.eye(n) - 0.3 * M
    G, C = M @ np.linalg.inv(B), B @ W @ np.linalg.inv(B)
    slopes, u, off, variance, third, excess = regress(B @ y, B @ X)
    mean, ratio = B @ W @ X @ slopes, pair(G, C) / (pair(G, G) - 2 * np.trace(G) ** 2 / n)
    F = np.diag(C) - ratio * (np.diag(G) - np.trace(G) / n)
    top = u @ B @ W @ y / variance - ratio * (u @ G @ u / variance - np.trace(G))
    bottom = pair(C, C) + mean @ off @ mean / variance - ratio * pair(G, C)
    bottom += (excess * F @ F + 2 * third * mean @ off @ F) / variance**2 * (method == "qml")
    found = cross_section.statistic(
        *skewed, tested=["spatial_lag"], adjusted_for=["spatial_error"], held={"spatial_error": 0.3}, method=method
    )
    assert found == pytest.approx(top**2 / bottom, rel=1e-10)
