import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from . import cross_section, static
from .real_data import expected_rows, read_gal, read_panel


@pytest.fixture(scope="module")
def cigar(shared_data):
    units, data = read_panel(shared_data / "cigar.csv", "state", "year")
    y = np.log(data["sales"])
    X = np.stack([np.ones_like(y), np.log(data["price"]), np.log(data["ndi"])], axis=-1)
    return y, X, read_gal(shared_data / "cigar.gal", units)


def small_panel(unit_effects):
    """Two different, asymmetric, unstandardised matrices with an island, and errors without unit means if asked."""
    random, T, n = np.random.default_rng(2), 4, 12
    W, M = (random.random((2, n, n)) < 0.4) * random.random((2, n, n)) * (1 - np.eye(n)) / 2
    W[0] = M[0] = W[:, 0] = M[:, 0] = 0
    X = np.stack([np.ones((T, n)), random.normal(size=(T, n))], axis=-1)
    noise = random.normal(size=(T, n))
    return X @ [1, 2] + noise + (random.normal(size=n) if unit_effects else -noise.mean(axis=0)), X, W, M


def test_cigarettes(shared_data, cigar):
    for row, value in expected_rows(shared_data, "static"):
        assert static.statistic(*cigar, **row) == pytest.approx(value, rel=1e-5), row


@pytest.mark.parametrize(
    ("estimated", "estimates", "log_likelihood"),
    [
        ([], [2.825, -0.773, 0.586], 450.94),
        (
            ["spatial_error", "random_effects"],
            [2.918, -0.739, 0.559, 0.353, 0.152, 0.075],
            1489.2,
        ),
        (
            ["spatial_lag", "spatial_error", "random_effects"],
            [4.267, -0.867, 0.645, -0.329, 0.586, 0.140, 0.069],
            1514.7,
        ),
    ],
)
def test_table_10(cigar, estimated, estimates, log_likelihood):
    """The table's rook columns, whose last two rows are standard deviations. It cuts some digits off unrounded."""
    fit = static.fit(*cigar, estimated=estimated)
    found = np.hstack([fit.estimates["slopes"], *(fit.estimates[name] for name in estimated)])
    if estimated:
        found = np.hstack([found[:-1], np.sqrt([found[-1], fit.estimates["variance"]])])
    assert found == pytest.approx(estimates, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)


@pytest.mark.parametrize("unit_effects", [True, False])
def test_every_null_against_a_differentiated_normal_density(unit_effects):
    """The score and information of any normal vector follow from the derivatives of its mean and covariance."""
    y, X, W, M = small_panel(unit_effects)
    T, n = y.shape

    def law(slope_0, slope_1, variance, error, lag, unit):
        A, B = (np.kron(np.eye(T), np.linalg.inv(np.eye(n) - matrix)) for matrix in [error * M, lag * W])
        inner = np.kron(unit + variance * np.eye(T), np.eye(n))
        return B @ (X @ [slope_0, slope_1]).ravel(), B @ A @ inner @ A.T @ B.T

    for estimated in itertools.chain(*(itertools.combinations(static.EFFECTS, size) for size in range(4))):
        fit = static.fit(y, X, W, M, estimated)
        point = np.hstack([fit.estimates.get(name, 0) for name in ["slopes", "variance", *static.EFFECTS]])
        mean, covariance = law(*point)
        assert fit.log_likelihood == pytest.approx(multivariate_normal(mean, covariance).logpdf(y.ravel()), rel=1e-10)
        precision, e = np.linalg.inv(covariance), y.ravel() - mean
        steps = [law(*(point + 1e-20j * direction)) for direction in np.eye(6)]
        means = np.array([step[0].imag * 1e20 for step in steps])
        spreads = np.array([precision @ step[1].imag * 1e20 for step in steps])
        score = means @ precision @ e + (e @ spreads @ precision @ e - np.einsum("aii->a", spreads)) / 2
        information = means @ precision @ means.T + np.einsum("aij,bji->ab", spreads, spreads) / 2

        free = [0, 1, 2, *(3 + static.EFFECTS.index(name) for name in estimated)]
        errors = np.sqrt(np.diag(np.linalg.inv(information[np.ix_(free, free)])))
        assert np.hstack(list(fit.standard_errors.values())) == pytest.approx(errors, rel=1e-8)
        if "random_effects" in estimated and not unit_effects:
            assert fit.estimates["random_effects"] == 0
            assert score[5] < 0
            free.remove(5)
        assert score[free] == pytest.approx(0, abs=1e-8)

        others = [name for name in static.EFFECTS if name not in estimated]
        for tested in itertools.chain(*(itertools.combinations(others, size) for size in [1, 2, 3])):
            both = [*free, *(3 + static.EFFECTS.index(name) for name in tested)]
            expected = score[both] @ np.linalg.solve(information[np.ix_(both, both)], score[both])
            assert static.statistic(y, X, W, M, tested=tested, estimated=estimated) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("fixed_effects", ["unit", "time", "both"])
def test_fixed_effects_leave_a_cross_section_with_block_weights(fixed_effects):
    random, T, n = np.random.default_rng(3), 4, 12
    W, M = random.random((2, n, n)) ** 6 * (1 - np.eye(n))
    W, M = W / W.sum(axis=1, keepdims=True), M / M.sum(axis=1, keepdims=True)
    X = random.normal(size=(T, n, 2))
    y = X @ [1, 2] + random.normal(size=(T, n))
    effects = random.normal(size=n) * (fixed_effects != "time") + random.normal(size=(T, 1)) * (fixed_effects != "unit")

    periods, units = (
        np.eye(size) if fixed_effects == kept else np.linalg.eigh(np.eye(size) - 1 / size)[1][:, 1:]
        for size, kept in [(T, "time"), (n, "unit")]
    )
    F = np.kron(periods, units)
    stacked = F.T @ y.ravel(), F.T @ X.reshape(-1, 2), *(F.T @ np.kron(np.eye(T), matrix) @ F for matrix in [W, M])
    for one, other in itertools.permutations(cross_section.EFFECTS):
        for null in [{"tested": [one, other]}, {}, {"adjusted_for": [other]}, {"estimated": [other]}]:
            null = {"tested": [one], "method": "lm"} | null
            found = static.statistic(y + effects, X, W, M, fixed_effects=fixed_effects, **null)
            assert found == pytest.approx(cross_section.statistic(*stacked, **null), rel=1e-7), null


def test_honda_is_the_signed_root_of_lm_b():
    for unit_effects, sign in [(True, 1), (False, -1)]:
        y, X, W, _ = small_panel(unit_effects)
        assert static.honda(y, X) == pytest.approx(sign * static.statistic(y, X, W, tested=["random_effects"]) ** 0.5)


def test_cd_of_units_that_move_together():
    T, n = 5, 4
    y = np.arange(T)[:, None] + 3.0 * np.arange(n)
    assert static.pesaran_cd(y, np.ones((T, n, 1))) == pytest.approx(np.sqrt(T * n * (n - 1) / 2))
