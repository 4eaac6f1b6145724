"""Experiments with the user's functions, regressors and maps."""

import importlib
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse, stats

import panelpipe as pp
from panelpipe.io.store.reader import Store
from panelpipe.simulation import plots, sampling
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World, draw, run_design
from tests.simulation.test_montecarlo import raw

N = 20
LM = {"method": "lm", "hypotheses": [{"tested": "spatial_error"}]}
RING = np.roll(np.eye(N), 7, axis=1) + 2 * np.roll(np.eye(N), -7, axis=1)


def lm_error(data, w):
    y, x = data["y"][0], np.column_stack([np.ones(w.shape[0]), data["x1"][0], data["x2"][0]])
    e = y - x @ np.linalg.lstsq(x, y)[0]
    statistic = (len(e) * (e @ w @ e) / (e @ e)) ** 2 / (w.T @ w + w @ w).trace()
    return statistic, stats.chi2.sf(statistic, 1)


def lagged(rng, w, spatial_error):
    x1, x2, e = rng.standard_normal((3, w.shape[0]))
    return {"y": x1 + np.linalg.solve(np.eye(len(e)) - spatial_error * w.toarray(), e), "x1": x1, "x2": x2}


def experiment(function=lm_error, **process):
    tests = LM | {
        "formula": "y ~ x1 + x2",
        "statistics": [{"name": "mine", "function": function, "tested": "spatial_error"}],
    }
    return {"family": "cross-section", "replications": 12, "process": {"weights": RING, **process}, "tests": tests}


def first_design(given):
    read = read_experiment(given)
    return read.designs[0], World.of(read.designs[0], read.inputs)


@pytest.fixture
def shuffled(monkeypatch):
    """As a large map's units are, for the sake of locality."""
    monkeypatch.setattr("panelpipe.simulation.layouts.unit_order", lambda *_: np.random.default_rng(0).permutation(N))


@pytest.mark.usefixtures("shuffled")
@pytest.mark.parametrize("process", [{}, {"generator": lagged}], ids=["built-in", "generator"])
def test_a_statistic_sees_the_samples_of_the_built_in_tests_and_shares_their_panel(tmp_path, process, monkeypatch):
    figures = []
    monkeypatch.setattr(plots.Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    rates = pp.montecarlo(experiment(spatial_error=[0.0, 0.8], **process), tmp_path)
    found = raw(tmp_path, "design-2")
    assert list(found.test) == ["lm: spatial error", "mine: spatial error"]
    np.testing.assert_allclose(found.statistic[:, 0], found.statistic[:, 1], rtol=1e-9)
    np.testing.assert_allclose(found.p_value[:, 0], found.p_value[:, 1], rtol=1e-8)
    assert (rates.null_is_true == (rates.spatial_error == 0)).all()
    assert rates.rejection_rate[~rates.null_is_true].mean() > rates.rejection_rate[rates.null_is_true].mean()
    assert len(figures) == 2
    for figure in figures:
        (axes,) = figure.axes
        assert [line.get_label() for line in axes.lines[:2]] == ["lm", "mine"]


@pytest.mark.usefixtures("shuffled")
@pytest.mark.parametrize("labelled", [False, True])
def test_errors_and_regressors_reach_their_own_units(labelled):
    ids, x, seen = [f"u{number}" for number in range(N)], np.random.default_rng(1).random((3, N)), []

    def look(data, w):
        seen.append((data, w))
        return 0, 1

    process = {
        "weights": pp.Weights(RING, ids),
        "periods": 3,
        "time_lag": 0.5,
        "regressors": [pd.DataFrame(x, columns=ids).iloc[:, ::-1] if labelled else x],
        "errors": lambda rng, shape: np.broadcast_to(np.arange(N), shape),
    }
    design, world = first_design({"process": process, "tests": {"statistics": [{"name": "look", "function": look}]}})
    run_design(design, range(1), 1, world)
    ((data, w),) = seen
    assert np.array_equal(data["x1"], x)
    np.testing.assert_allclose(w.toarray(), RING / 3)
    np.testing.assert_allclose(data["y"][1:] - 0.5 * data["y"][:-1] - x[1:], [np.arange(N)] * 2, atol=1e-12)


def test_no_sample_depends_on_its_batch():
    for process in (
        {"errors": lambda rng, shape: rng.laplace(size=shape)},
        {"generator": lagged, "spatial_error": 0.2},
    ):
        design, world = first_design(experiment(**process))
        together = draw(design, world, range(5))["y"]
        assert np.array_equal(together[3], draw(design, world, range(3, 4))["y"][0])
        assert len(np.unique(together)) == together.size


@pytest.mark.usefixtures("no_plots")
class TestRuns:
    def test_workers_get_lambdas_and_modules_that_they_cannot_import(self, tmp_path, two_workers, monkeypatch):
        (tmp_path / "my_laws.py").write_text("SCALE = 2\ndef laplace(rng, shape): return rng.laplace(0, SCALE, shape)")
        with two_workers():  # started before the path has the module
            pass
        monkeypatch.syspath_prepend(tmp_path)
        law = importlib.import_module("my_laws").laplace
        given = experiment(lambda data, w, rng: (data["y"].sum(), rng.random()), errors=law)
        monkeypatch.setattr(sampling, "_LARGEST_OWN", 2)
        pp.montecarlo(given, tmp_path / "threads")
        pp.montecarlo(given, tmp_path / "workers", replications=5)
        with two_workers():
            pp.montecarlo(given, tmp_path / "workers")
            lock = threading.Lock()
            with pytest.raises(pp.InputError, match="cannot be sent to the workers"):
                pp.montecarlo(experiment(pp.Versioned(lambda data, w: (lock.locked(), 1), "1")), tmp_path / "lock")
        xr.testing.assert_identical(raw(tmp_path / "threads"), raw(tmp_path / "workers"))
        assert len(np.unique(raw(tmp_path / "workers").p_value[:, 1])) == 12

    @pytest.mark.parametrize(
        "given",
        [
            lambda a: experiment(lambda data, w: (a, 0.5)),
            lambda a: experiment(errors=lambda rng, shape: rng.standard_t(a, shape)),
            lambda a: experiment(regressors=[np.arange(N) ** a, "normal"]),
            lambda a: experiment(generator=partial(lagged, spatial_error=a / 10)),
            lambda a: experiment(pp.Versioned(lm_error, str(a))),
        ],
        ids=["statistic", "errors", "regressor", "generator", "version"],
    )
    def test_a_run_goes_on_with_the_same_parts_and_not_with_changed_ones(self, tmp_path, given):
        pp.montecarlo(given(2), tmp_path, replications=2)
        assert set(pp.montecarlo(given(2), tmp_path, replications=3).replications) == {3}
        with pytest.raises(pp.InputError, match="A change to your functions"):
            pp.montecarlo(given(3), tmp_path)

    def test_nan_is_a_failure_and_alike_laws_are_told_apart(self, tmp_path):
        def some(data, w):
            return data["y"][0, 0], np.nan if data["y"][0, 0] < 0 else 0.0

        laws = [lambda rng, shape: np.ones(shape), lambda rng, shape: -np.ones(shape)]
        given = {"process": {"units": 9, "regressors": 0, "errors": laws}, "levels": [0.05], "replications": 4}
        rates = pp.montecarlo(given | {"tests": {"statistics": [{"name": "some", "function": some}]}}, tmp_path)
        assert dict(zip(rates.errors, rates.failed, strict=True)) == {"<lambda> 1": 0, "<lambda> 2": 4}
        assert rates.null_is_true.isna().all()
        assert rates.rejection_rate[0] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            experiment(lambda data, w: 1 / 0),
            r"<lambda> raised ZeroDivisionError in replication 0, at line \d+ of test_own",
        ),
        (experiment(lambda data: (1, 1)), "takes 1 positional argument"),
        (experiment(lambda data, w: 0.5), "must return two numbers"),
        (experiment(lambda data, w: (0.5, 3)), "returned the p-value 3"),
        (experiment(lambda data, w: (np.random.default_rng().random(), 1)), "two results for one replication"),
        (experiment(lambda data, w: np.load("a.npy")), "pp.Versioned"),
        (experiment("module:function"), "TOML names no code"),
        ({"process": {"units": N}, "tests": {"statistics": [len]}}, r"statistics\[1\] should be a table of keys"),
        (experiment(errors=lambda rng, shape: rng.random(3)), r"of shape \(1, 20\), periods by units, not the shape"),
        (experiment(errors=lambda rng, shape: np.full(shape, np.nan)), "must be finite"),
        (experiment(errors=lambda rng, shape: stats.t.rvs(5, size=shape)), "two results for one replication"),
        (experiment(regressors=[np.ones(3), "normal"]), "x1 has 3 units"),
        (experiment(regressors=[np.ones((N, 1)), "normal"]), "x1 has 20 rows"),
        (experiment(regressors=[pd.Series(1.0, range(1, N + 1)), "normal"]), "x1 lacks units"),
        (experiment(generator=lambda rng, w: np.ones(N)), "dictionary of arrays"),
        (experiment(generator=lambda rng, w: {"y": np.ones(N)}, spatial_error=0), "no parameter 'spatial_error'"),
        (experiment(generator=lambda rng, w: {"y": np.ones(N)}), "makes only y"),
        (experiment(weights="rook", units=9, nearest=3), "is for weights of your own"),
    ],
)
def test_a_faulty_part_gets_one_message_before_anything_is_written(tmp_path, given, message):
    with pytest.raises(pp.InputError, match=message):
        pp.montecarlo(given, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.usefixtures("no_plots")
def test_a_shapefile_serves_in_flags_and_in_toml(tmp_path, cli):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(x, y, x + 1, y + 1) for x in range(4) for y in range(4)]
    geopandas.GeoDataFrame({"code": list("abcdefghijklmnop")}, geometry=squares, crs=3857).to_file(tmp_path / "map.shp")
    flags = ("-w", tmp_path / "map.shp", "--weights-id", "code", "--contiguity", "rook")
    assert cli("simulate", tmp_path / "store", *flags).exit_code == 0
    assert sparse.csr_array(Store.open(tmp_path / "store").matrix("lag").rows.read()).nnz == 48

    start = 'family = "cross-section"\nreplications = 5\ntests.method = "moran"\n[process]\n'
    (tmp_path / "lattice.toml").write_text(start + "units = 9")
    (tmp_path / "map.toml").write_text(
        start + 'weights = "map.shp"\nweights_id = "code"\ncontiguity = ["rook", "queen"]'
    )
    assert cli("montecarlo", tmp_path / "lattice.toml", "-o", tmp_path / "flags", *flags).exit_code == 0
    assert set(pp.montecarlo(tmp_path / "map.toml", tmp_path / "keys").contiguity) == {"rook", "queen"}
    xr.testing.assert_equal(raw(tmp_path / "flags"), raw(tmp_path / "keys"))
    assert not raw(tmp_path / "flags").equals(raw(tmp_path / "keys", "design-2"))
