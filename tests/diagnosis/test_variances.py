from dataclasses import astuple

import numpy as np
import pytest

from panelpipe.diagnosis.route import choose_route
from panelpipe.diagnosis.variances import Variances
from panelpipe.models.innovations import innovations
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel
from tests.diagnosis.samples import rook, sample


def measured(data, weights, tile=None):
    formula = parse_formula("y ~ x")
    panel = Panel.from_arrays({name: data[name].values for name in "xy"}, {"lag": Matrix.of(weights)}, tile)
    route = choose_route(Specification.of(formula, panel), formula, ())
    return Variances.of(route, innovations(route.model.absorbing(route.absorbed), {}))


def test_the_measures_find_what_the_true_variances_imply():
    links = rook(16).toarray()
    weights = links / links.sum(axis=1, keepdims=True)
    variances = np.repeat([1.0, 1.0, 1.0, 4.0], 64)
    data = sample(rook(16), 41, deviations=np.sqrt(variances))
    found = measured(data, weights)

    relative, squares = variances / variances.mean(), (weights + weights.T) ** 2
    assert found.inflation == pytest.approx(relative @ squares @ relative / squares.sum(), rel=0.1)
    drift = np.diag(weights @ weights) @ (relative - 1) * np.sqrt(39 / (squares.sum() / 2))
    assert found.spatial_drift == pytest.approx(abs(drift), abs=0.2)
    assert astuple(measured(data, weights, tile=(16, 100))) == pytest.approx(astuple(found))
