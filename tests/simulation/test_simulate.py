import numpy as np
import pytest
import xarray as xr

import panelpipe as pp
from panelpipe.example import __file__ as example
from panelpipe.io.store.reader import Store
from panelpipe.panel import tiling
from panelpipe.simulation import simulate as simulating

EFFECTS = {"spatial_lag": 0.3, "spatial_error": 0.2, "time_lag": 0.4, "fixed_effects": "both"}
STATES = example.replace("__init__.py", "states48.gal")


def values(store):
    return xr.open_zarr(store, consolidated=False).load()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(tiling, "MOST_UNITS", 100)
    monkeypatch.setattr(simulating, "SLAB_CELLS", 1_500)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("effects", [{"time_lag": 0.4}, {"spatial_lag": 0.3}, {"spatial_lag": 0.3, "time_lag": 0.4}])
def test_the_equation_holds_across_blocks_and_slabs(tmp_path, effects):
    shape = {"units": 330, "periods": 9, "weights": "power-law", "regressors": ["arma", "normal"], "slopes": [2, -1]}
    pp.simulate(tmp_path / "s", variance=1e-12, **shape, **effects)
    data, weights = values(tmp_path / "s"), Store.open(tmp_path / "s").matrix("lag").rows.read()
    y, x1, x2 = (data[name].to_numpy() for name in ("y", "x1", "x2"))
    rest = (y - effects.get("spatial_lag", 0) * y @ weights.T - 2 * x1 + x2)[1:] - effects.get("time_lag", 0) * y[:-1]
    assert rest.std() == pytest.approx(1e-6, rel=0.05)
    assert len(np.unique(x2)) == x2.size
    assert not (tmp_path / "s" / "manifest" / "work").exists()


@pytest.mark.usefixtures("small_blocks")
def test_workers_do_not_change_the_values_and_the_seed_does(tmp_path, two_workers):
    shape = {"units": 330, "periods": 6, "regressors": ["normal", "smooth"], **EFFECTS}
    pp.simulate(tmp_path / "threads", **shape)
    pp.simulate(tmp_path / "other", seed=1, **shape)
    with two_workers():
        pp.simulate(tmp_path / "workers", **shape)
    xr.testing.assert_identical(values(tmp_path / "threads"), values(tmp_path / "workers"))
    assert (values(tmp_path / "threads").y != values(tmp_path / "other").y).all()


def test_the_tests_find_the_effect_that_the_command_put_in(tmp_path, cli):
    store = tmp_path / "s"
    assert (
        cli("simulate", store, "--units", 900, "--periods", 5, "--spatial-error", 0.3, "--regressors", 3).exit_code == 0
    )
    found = pp.static_tests("y ~ x1 + x2 + x3", store, method="lm", conditional=False).to_frame().set_index("label")
    assert found.p_value["LM_h*"] < 1e-6
    assert found.p_value["LM_l*"] > 0.001


def test_a_network_store_keeps_its_groups(tmp_path):
    pp.simulate(tmp_path / "s", units=250, weights="network", fixed_effects="group", contextual=[0, 2])
    found = pp.network_tests("y ~ x1 + x2", tmp_path / "s", contextual="x2", method="f").to_dict()
    assert found["tests"][0]["p_value"] < 1e-10
    assert len(set(Store.open(tmp_path / "s").groups())) == 20


def test_the_users_weights_give_the_units_and_their_ids(tmp_path):
    pp.simulate(tmp_path / "s", periods=3, weights=STATES, spatial_lag=0.4)
    store, given = Store.open(tmp_path / "s"), pp.Weights.read(STATES)
    order = [list(given.ids).index(unit) for unit in store.unit_ids()]
    assert np.allclose(store.raw_matrix("lag").toarray(), given.matrix.toarray()[np.ix_(order, order)])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "number of units"),
        (["--units", 9, "-w", "quen"], "Did you mean 'queen'"),
        (["--units", 9, "-w", STATES], "have 48 units"),
        (["--units", 9, "--spatial-lag", 1], "spatial_lag should be less than 1"),
        (["--units", 9, "--spatial-lag", "nan"], "spatial_lag"),
        (["--units", 9, "--spatial-lag", 0.5, "--time-lag", 0.5], "explosive"),
        (["--units", 9, "--slopes", "1,2,3"], "one for each of the 2 regressors"),
        (["--units", 9, "-w", "circular", "--neighbours", 3], "even number"),
    ],
)
def test_a_bad_process_is_refused_and_leaves_nothing(tmp_path, cli, words, message):
    result = cli("simulate", tmp_path / "s", *words)
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "s").exists()


def test_an_existing_store_needs_overwrite(tmp_path):
    pp.simulate(tmp_path / "s", units=9)
    with pytest.raises(pp.InputError, match="exists"):
        pp.simulate(tmp_path / "s", units=16)
    pp.simulate(tmp_path / "s", units=16, spatial_lag=0.2, overwrite=True)
    assert values(tmp_path / "s").y.shape == (1, 16)
