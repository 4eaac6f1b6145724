"""What the plots show, against dense least squares."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import panelpipe as pp
from panelpipe.families.registry import FAMILIES
from panelpipe.fitting import FittedModel
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel
from panelpipe.report.exhibits import BINS, exhibits_of
from tests.diagnosis.samples import rings, rook, sample


def specification(data, links, tile):
    weights = links.toarray() / np.maximum(links.sum(axis=1), 1)[:, None]
    panel = Panel.from_arrays({name: data[name].values for name in "xy"}, {"lag": Matrix.of(weights)}, tile)
    return Specification.of(parse_formula("y ~ x"), panel), weights


def exhibits(data, links, absorbed, tile=None):
    model, weights = specification(data, links, tile)
    return exhibits_of(model.absorbing(absorbed)), weights


def residuals(y, x, dummies):
    design = np.column_stack([x.ravel(), dummies])
    return (y.ravel() - design @ np.linalg.lstsq(design, y.ravel())[0]).reshape(y.shape)


def dummies_for(absorbed, n_periods, n_units):
    parts = [np.ones((n_periods * n_units, 1))]
    parts += [np.tile(np.eye(n_units), (n_periods, 1))] * absorbed.units
    return np.hstack(parts + [np.repeat(np.eye(n_periods), n_units, axis=0)] * absorbed.periods)


def morans(errors, weights):
    return len(weights) / weights.sum() * (errors * (errors @ weights.T)).sum(axis=1) / (errors**2).sum(axis=1)


@pytest.mark.parametrize("tile", [None, (4, 20)])
@pytest.mark.parametrize(
    ("family", "settings"), [("static", {}), ("static", {"fixed_effects": "time"}), ("dynamic", {})]
)
def test_the_scatter_and_the_periods_show_the_familys_residuals(family, settings, tile):
    links, absorbed = sparse.csr_array(sparse.block_diag([rook(7), [[0.0]]])), FAMILIES[family].absorbed(settings)
    data = sample(links, 6, spatial_lag=0.4)
    found, weights = exhibits(data, links, absorbed, tile)
    y, x = (data[name].values[absorbed.first_period :] for name in "yx")
    errors = residuals(y, x, dummies_for(absorbed, *y.shape))

    assert found["by_period"]["least_squares"] == pytest.approx(morans(errors, weights))
    points = np.stack([errors.ravel(), (errors @ weights.T).ravel()], axis=1) / errors.std()
    assert np.sort(found["scatter"]["points"], axis=0) == pytest.approx(np.sort(points, axis=0), abs=6e-4)
    assert found["weights"]["lag"] == {
        "links": 168,
        "islands": 1,
        "one_way_links": 0,
        "fewest_neighbours": 0,
        "most_neighbours": 4,
    }
    outcome = found["variables"][0]
    assert (outcome["mean"], outcome["deviation"]) == pytest.approx((data.y.values.mean(), data.y.values.std(ddof=1)))


def test_a_fitted_model_is_filtered_out():
    links, effects = rook(6), {"spatial_lag": 0.3, "time_lag": 0.2, "spacetime_lag": 0.1, "spatial_error": 0.4}
    data = sample(links, 7, **effects)
    model, weights = specification(data, links, (3, 16))
    settings = {"fixed_effects": "both", "contextual": None, "factors": 0}
    fitted = FittedModel.by_moments(model, tuple(sorted(effects)), settings)
    found, at = (
        exhibits_of(fitted.model, fitted.innovations()),
        dict(zip(fitted.estimate.names, fitted.estimate.values, strict=True)),
    )

    y, x = data.y.values, data.x.values
    spread = (at["spatial_lag"] * y[1:] + at["spacetime_lag"] * y[:-1]) @ weights.T
    errors = (y[1:] - at["time_lag"] * y[:-1] - spread - at["x"] * x[1:]) @ (
        np.eye(36) - at["spatial_error"] * weights.T
    )
    errors = residuals(errors, np.zeros_like(errors), dummies_for(fitted.model.absorbed, 6, 36))
    assert found["by_period"]["fitted"] == pytest.approx(morans(errors, weights))


def test_a_network_loses_its_group_means():
    links = rings(8)
    data = sample(links, spatial_lag=0.3)
    found, weights = exhibits(data, links, Absorbed(groups=True), (1, 25))
    errors = residuals(data.y.values, data.x.values, np.eye(8)[connected_components(links)[1]])
    assert found["scatter"]["slope"] == pytest.approx(morans(errors, weights)[0])
    assert found["weights"]["lag"]["one_way_links"] == links.nnz


def test_many_observations_are_binned():
    links = rook(30)
    data = sample(links, 3, spatial_error=0.5, deviations=np.r_[30.0, np.ones(899)])
    found, weights = exhibits(data, links, Absorbed(), (2, 300))
    errors = residuals(data.y.values, data.x.values, np.ones(2700))
    errors /= errors.std()
    scatter = found["scatter"]
    ranges = [(-limit, limit) for limit in scatter["limits"]]
    counts = np.histogram2d(errors.ravel(), (errors @ weights.T).ravel(), BINS, ranges)[0]
    assert scatter["counts"] == counts.tolist()
    assert scatter["outside"] == 2700 - counts.sum() > 0


def test_plain_runs_compute_no_exhibits():
    assert "exhibits" not in pp.cross_section_tests("y ~ x", sample(rook(5)), rook(5)).to_dict()
