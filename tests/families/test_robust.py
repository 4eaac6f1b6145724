"""The sandwich tests' formulas, and their size where the printed tests fail."""

import numpy as np
import pytest
from scipy import sparse, spatial

from panelpipe.families.registry import FAMILIES
from panelpipe.families.selection import Selection
from panelpipe.io.load import load_panel
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from tests.oracles import robust as oracle
from tests.samples import FORMULA, directed, draw, panel_of, regressors, row_standardised, run


@pytest.mark.parametrize("effects", ["none", "unit", "time", "both"])
@pytest.mark.parametrize("even", [False, True])
def test_static_sandwich_and_moran_agree_with_dense_matrices(effects, even, loops):
    lag, error = row_standardised(directed(21, 1, neighbours=6, islands=1)), directed(21, 2, neighbours=5)
    error = row_standardised(error) if even else error
    sample = draw(lag, 4, seed=1, lag=0.2)
    arrays = sample["y"], regressors(sample, intercept=effects == "none")
    rows = run("static", sample, lag, error, tile=(3 + even, 8), method="sandwich,moran", fixed_effects=effects)[
        "tests"
    ]
    assert len(rows) == 6
    for row in rows:
        if row["method"] == "moran":
            found, expected = (row["details"]["moran_i"], row["statistic"]), oracle.moran(*arrays, error, effects)
        else:
            null = {"tested": row["tested"], "adjusted_for": row["adjusted_for"], "fixed_effects": effects}
            found, expected = row["statistic"], oracle.sandwich(*arrays, lag, error, **null)
        assert found == pytest.approx(expected, rel=1e-9)


def triangulation(n, seed):
    """A map like one of counties: the neighbours in a Delaunay triangulation of random points."""
    starts, neighbours = spatial.Delaunay(np.random.default_rng(seed).random((n, 2))).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))


def sizes(family, weights, n_periods, draw_errors, method, replications=4000, **settings):
    random = np.random.default_rng(2024)
    x1, x2 = random.normal(size=(2, n_periods, weights.shape[0]))
    panel, rejected = panel_of({"y": x1, "x1": x1, "x2": x2}, weights), []
    for _ in range(replications // 50):
        sample = {"y": x1 - x2 + draw_errors(random, (50, *x1.shape)), "x1": x1, "x2": x2}
        model = Specification.of(parse_formula(FORMULA), panel.from_arrays(sample, panel.weights))
        outcomes = (
            FAMILIES[family].evaluate(model, Selection(methods=(method,), conditional=False), **settings).outcomes
        )
        rejected.append([(outcome.log_p < np.log(0.05)).mean() for outcome in outcomes])
    return np.mean(rejected, axis=0)


@pytest.mark.parametrize("graph", ["counties", "triangulation"])
def test_dynamic_sandwich_keeps_its_size_with_three_periods(graph, request):
    if graph == "counties":
        folder = request.getfixturevalue("shared_data")
        panel = load_panel(
            folder / "counties.csv", folder / "counties_queen.gal", ["HR"], {"unit": "FIPS", "time": "YEAR"}
        )
        weights = panel.matrix("lag").rows.read()
    else:
        weights = row_standardised(triangulation(1500, 0))
    deviations = np.random.default_rng(1).uniform(0.5, 2, weights.shape[0])

    def errors(random, shape):
        return deviations * (random.standard_exponential(shape) - 1)

    rates = sizes("dynamic", weights, 4, errors, "sandwich")
    assert ((rates >= 0.04) & (rates <= 0.065)).all(), rates
    assert sizes("dynamic", weights, 4, errors, "lm", replications=50)[0] == 1


@pytest.mark.parametrize(("family", "n_periods"), [("cross-section", 1), ("static", 3)])
def test_static_sandwich_keeps_its_size_when_variance_rises_with_neighbours(family, n_periods):
    links = triangulation(2000, 1)
    deviations = (links.sum(axis=1) / 6) ** 1.5

    def errors(random, shape):
        lasting = (n_periods > 1) * random.standard_normal((shape[0], 1, shape[2]))
        return deviations * (random.standard_normal(shape) + lasting)

    rates = sizes(family, row_standardised(links), n_periods, errors, "sandwich")
    assert ((rates >= 0.04) & (rates <= 0.065)).all(), rates
