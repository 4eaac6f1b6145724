"""The choice of factors and the centring of the tests in seeded samples, and the processes that they need."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import panelpipe as pp
from panelpipe import InputError, example
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.general.setup import GeneralSetup
from tests.families.general.samples import model_of, outcome_of, simulated

STATES = {"weights": str(example.WEIGHTS), "fixed_effects": "both"}
AWKWARD = {"errors": "gamma", "heteroskedasticity": "neighbours", "regressors": ["regional"] * 2, "time_lag": 0.4}
LATTICE = {"units": 225, "periods": 12, "fixed_effects": "both"}


def chosen_factors(**process):
    batch, W = simulated(5, **AWKWARD, **process)
    models = (model_of({name: values[number] for name, values in batch.items()}, W) for number in range(5))
    return [
        GeneralSetup.of(model.absorbing(Absorbed(units=True, periods=True)), (), "auto").n_factors for model in models
    ]


@pytest.mark.parametrize("effect", ["spatial_lag", "spatial_error"])
@pytest.mark.parametrize(
    "design",
    [
        LATTICE,
        STATES | {"periods": 17},
        STATES | {"periods": 60},
        STATES | {"periods": 17, "period_variances": [16, 1, 1]},
    ],
    ids=["lattice", "states 17", "states 60", "crisis"],
)
def test_local_dependence_is_no_factor(design, effect):
    assert chosen_factors(**design, **{effect: 0.5}).count(0) >= 4


@pytest.mark.parametrize(
    ("factors", "process"), [(1, {"spatial_lag": 0.5}), (2, {"missing": 0.02}), (1, {"missing": 0.2})]
)
def test_factors_are_counted(factors, process):
    """The heavier gaps leave too few cells to a model with a spatial lag."""
    assert chosen_factors(**LATTICE | {"periods": 25}, factors=factors, **process).count(factors) >= 4


@pytest.mark.parametrize(
    ("tested", "estimated", "process"),
    [
        ("spatial_error", "", {"periods": 40}),
        ("time_lag", "", {"periods": 6, "period_variances": [9], "missing": 0.05, "late_entry": 0.2}),
        ("spatial_lag", "time_lag", {"periods": 10, "time_lag": 0.5}),
    ],
)
def test_signed_roots_are_centred_on_the_states(tested, estimated, process):
    """The mean of 300 has a standard error of 0.06."""
    roots = outcome_of(*simulated(300, **STATES | AWKWARD | {"time_lag": 0} | process), tested, estimated).signed_root
    assert abs(roots.mean()) < 0.2
    assert roots.std() == pytest.approx(1, abs=0.15)


def test_monte_carlo_runs_the_family_with_gaps_and_factors(tmp_path, monkeypatch):
    monkeypatch.setattr("panelpipe.simulation.plots.plot_grid", lambda *arguments: None)
    monkeypatch.setattr("panelpipe.simulation.sampling.batch_size", lambda cells: 20)
    process = STATES | {"periods": 10, "factors": 1, "missing": 0.03, "late_entry": 0.1, "serial_error": [0.0, 0.7]}
    tests = {"factors": 1, "hypotheses": [{"tested": "serial_error"}]}
    experiment = {"family": "general", "replications": 20, "levels": [0.05], "process": process, "tests": tests}
    rates = pp.montecarlo(experiment, tmp_path / "run")
    assert list(rates.null_is_true) == [True, False]
    assert list(rates.replications) == [20, 20]
    assert rates.rejection_rate[0] <= 0.2 < 0.8 <= rates.rejection_rate[1]
    with pytest.raises(InputError, match="without gaps"):
        pp.montecarlo({"family": "dynamic", "process": process}, tmp_path / "other")


@pytest.fixture(params=["montecarlo", "simulate"])
def drawn(request, tmp_path):
    """One sample by either route, on a ring of 3,000 units in which y is only the errors and factors."""

    def draw(**process):
        process = {"units": 3_000, "periods": 8, "weights": "circular", "neighbours": 2, "slopes": 0} | process
        if request.param == "montecarlo":
            return {name: values[0] for name, values in simulated(1, **process)[0].items()}
        pp.simulate(tmp_path / "store", **process)
        data = xr.open_zarr(tmp_path / "store", consolidated=False).load()
        data = data.isel(unit=np.argsort(data.unit.to_numpy().astype(int)))
        return {name: data[name].to_numpy() for name in ("y", "x1", "x2")}

    return draw


def correlation(values, shift, axis):
    values = np.moveaxis(values, axis, 0)
    return np.corrcoef(values[shift:].ravel(), values[:-shift].ravel())[0, 1]


def test_period_variances_and_the_laws_of_regressors(drawn):
    sample = drawn(variance=2, period_variances=[9, 4], regressors=["persistent", "regional"])
    assert_allclose(sample["y"].var(axis=1), [2] * 6 + [18, 8], rtol=0.1)
    in_time, in_space = ([correlation(sample[name], 1, axis) for name in ("x1", "x2")] for axis in (0, 1))
    assert_allclose(in_time, 0.7, atol=0.03)
    assert_allclose(in_space, [0, 1 / 1.5], atol=0.04)  # x + Wx has the variance 1.5, and 1 in common with a neighbour


def test_serial_errors_are_stationary(drawn):
    y = drawn(serial_error=0.6)["y"]
    assert_allclose([correlation(y, 1, 0), correlation(y, 2, 0)], [0.6, 0.36], atol=0.03)
    assert_allclose(y.var(axis=1), 1 / (1 - 0.36), rtol=0.1)


@pytest.mark.parametrize(("loadings", "between_neighbours"), [("random", 0), ("smooth", 0.8)])
def test_factors_and_their_loadings(drawn, loadings, between_neighbours):
    _, sizes, directions = np.linalg.svd(drawn(factors=2, loadings=loadings, variance=1e-12)["y"], full_matrices=False)
    assert (sizes > 1e-2).sum() == 2
    assert correlation(directions[:2], 1, 1) == pytest.approx(between_neighbours, abs=0.05)


def test_missing_cells(drawn):
    sample = drawn(missing=0.1, spatial_lag=0.4, time_lag=0.3)
    assert_allclose(np.isnan(sample["y"]).mean(axis=1), 0.1, atol=0.025)
    assert np.isfinite(sample["x1"]).all()


def test_late_entry(drawn):
    absent = np.isnan(drawn(late_entry=0.4, time_lag=0.3)["y"])
    assert (absent[1:] <= absent[:-1]).all()
    assert_allclose(absent.mean(axis=1), [0.4, 0.3, 0.2, 0.1, 0, 0, 0, 0], atol=0.03)
