import numpy as np
import pytest

from panelpipe.diagnosis.variances import distortions
from panelpipe.models.innovations import innovations
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel
from tests.diagnosis.samples import rook, sample


def measured(data, weights, tile=None):
    panel = Panel.from_arrays({name: data[name].values for name in "xy"}, {"lag": Matrix.of(weights)}, tile)
    model = Specification.of(parse_formula("y ~ x"), panel)
    return distortions(model, innovations(model))


def test_the_measures_find_what_the_true_variances_imply():
    links = rook(200)
    weights = (links / links.sum(axis=1)[:, None]).tocsr()
    variances = np.repeat([1.0, 1.0, 1.0, 4.0], 10_000)
    data = sample(links, deviations=np.sqrt(variances))
    inflation, drift = measured(data, weights)

    relative, squares = variances / variances.mean(), (weights + weights.T) ** 2
    assert inflation == pytest.approx(relative @ squares @ relative / squares.sum(), rel=0.1)
    expected = (weights @ weights).diagonal() @ (relative - 1) / np.sqrt(squares.sum() / 2)
    assert drift == pytest.approx(abs(expected), abs=0.2)
    assert measured(data, weights, tile=(1, 15_000)) == pytest.approx((inflation, drift))
