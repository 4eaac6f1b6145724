from pathlib import Path

import numpy as np
import pytest

from tests.published import LEILUO_TABLE_23

from . import dynamic
from .gaussian import score_statistic
from .real_data import expected_rows, read_gal, read_panel


@pytest.fixture(scope="module")
def produc():
    folder = Path(__file__).parents[2] / "panelpipe/example"
    units, data = read_panel(folder / "munnell.csv", "state", "year")
    W = read_gal(folder / "states48.gal", units)
    X = np.stack([np.log(data["pcap"]), np.log(data["pc"]), np.log(data["emp"]), data["unemp"]], axis=-1)
    return np.log(data["gsp"]), X, W


@pytest.mark.parametrize(("tested", "adjusted_for", "value"), LEILUO_TABLE_23)
def test_table_23(produc, tested, adjusted_for, value):
    row = {"tested": tested, "estimated": [], "adjusted_for": adjusted_for, "method": "lm"}
    assert round(dynamic.statistic(*produc, **row, approach="direct"), 3) == value


@pytest.mark.parametrize("approach", ["direct", "transformation"])
def test_states(shared_data, produc, approach):
    for row, value in expected_rows(shared_data, "dynamic", approach):
        assert dynamic.statistic(*produc, **row, approach=approach) == pytest.approx(value, rel=1e-7), row


def test_counties(shared_data):
    units, data = read_panel(shared_data / "counties.csv", "FIPS", "YEAR")
    W = read_gal(shared_data / "counties_queen.gal", units)
    X = np.stack([data["RD"], data["PS"], data["UE"]], axis=-1)
    moments = {method: dynamic.moments(data["HR"], X, W, method=method) for method in ["lm", "sandwich"]}
    for row, value in expected_rows(shared_data, "dynamic", "counties.csv"):
        found = score_statistic(*moments[row["method"]], tested=row["tested"], nuisance=row["adjusted_for"])
        assert found == pytest.approx(value, rel=1e-7), row


@pytest.mark.parametrize("approach", ["direct", "transformation"])
def test_qml_corrects_the_spatial_lag_alone_and_ignores_the_scale_of_y(produc, approach):
    y, X, W = produc
    for effect in dynamic.EFFECTS:
        lm, qml, scaled = (
            dynamic.statistic(y * scale, X, W, tested=[effect], method=method, approach=approach)
            for method, scale in [("lm", 1), ("qml", 1), ("qml", 1000)]
        )
        assert scaled == pytest.approx(qml, rel=1e-9)
        assert (qml == pytest.approx(lm, rel=1e-9)) == (effect != "spatial_lag")
