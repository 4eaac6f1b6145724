"""Limits and bad input."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import panelpipe as pp
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.errors import InputError
from panelpipe.families.registry import SHORT
from panelpipe.families.selection import Selection
from panelpipe.families.short import family
from tests.families.short.samples import Data, others, remarks, rook, run, statistics

DATA = Data.simulate(rook(6, 6), 3)


@pytest.mark.parametrize(
    ("n_periods", "message"), [(2, "has 2 and this test needs at least 4"), (3, "at least 4"), (61, "dynamic tests")]
)
def test_the_number_of_periods(n_periods, message):
    with pytest.raises(InputError, match=message):
        run(Data.simulate(rook(3, 3), n_periods - 1).model())


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ([], "maps effects"),
        ("spatial_lag = 0", "maps effects"),
        ([{"spatial_lag": 0}], "not all zero"),
        ([{"spatial_lag": np.nan}], "finite"),
        ([{"spatial_lags": 1}], "Unknown effect or regressor 'spatial_lags'"),
        ([{"x1": 1, "time_lag": 1}, {"x1": -2, "time_lag": -2}], "follows from the others"),
    ],
)
def test_bad_restrictions(restrictions, message):
    with pytest.raises(InputError, match=message):
        run(DATA.model(), restrictions=restrictions)


def test_options_that_conflict():
    model, equal = DATA.model(), [{"spatial_lag": 1, "spatial_error": -1}]
    with pytest.raises(InputError, match="only one of them"):
        run(model, ["time_lag"], restrictions=equal)
    with pytest.raises(InputError, match="conditional=False"):
        SHORT.evaluate(model, Selection(conditional=False), restrictions=equal)
    with pytest.raises(InputError, match=r"no such test by sandwich\. Use aqs"):
        run(model, methods=["sandwich"], restrictions=[{"x1": 1, "x2": 1}])
    with pytest.raises(InputError, match=r"no such test by aqs\. Use sandwich"):
        run(model, ["time_lag"], methods=["aqs"], adjusted_for=["spatial_lag"])
    with pytest.raises(InputError, match="Unknown fixed effects"):
        run(model, fixed_effects="time")


def test_a_linear_hypothesis_is_spelled_out():
    columns = {"y": DATA.y, "x1": DATA.X[..., 0]}
    panel = xr.Dataset({k: (("time", "unit"), v) for k, v in columns.items()}, {"time": range(4), "unit": range(36)})
    restrictions = [{"spatial_lag": 1, "spatial_error": -0.5}]
    results = pp.short_tests("y ~ x1", panel, DATA.weights[0], restrictions=restrictions)
    assert results.to_dict()["settings"]["restrictions"] == restrictions
    assert set(results.to_frame()["tested"]) == {"spatial_lag - 0.5 spatial_error"}
    assert "spatial_lag - 0.5 spatial_error" in str(results)


def test_past_the_limit_the_printed_tests_point_to_the_sandwich(monkeypatch):
    monkeypatch.setattr(family, "TRIANGLE_UNITS", 35)
    for outcome in run(DATA.model()).outcomes:
        withheld = outcome.method != "sandwich" and bool(set(outcome.hypothesis.estimated) - {"time_lag"})
        assert np.isnan(outcome.statistic) == withheld
        assert ("Use the sandwich row" in remarks(outcome)) == withheld


def test_without_a_spatial_estimate_no_task_loads_a_whole_matrix(monkeypatch):
    for name in ("operator", "spectrum", "probe"):
        monkeypatch.delattr(Inverses, name)
    model = DATA.model(tile=(4, 10))
    assert np.isfinite(statistics(run(model, others("time_lag"), ["time_lag"]))).all()
    assert "structure" not in model.panel.matrix("lag")._derived


def test_too_few_units_for_an_outer_product():
    outcomes = {o.method: o for o in run(Data.simulate(rook(3, 3), 5).model(), others()).outcomes}
    assert np.isnan(outcomes["aqs"].statistic)
    assert "more than 11 units" in remarks(outcomes["aqs"])
    assert "needs many units" in remarks(outcomes["sandwich"])
    (crowded,) = run(DATA.model(), others(), methods=["aqs"]).outcomes
    assert "only 36 units for 9 parameters" in remarks(crowded)


def test_regressors_that_the_fixed_effects_explain_are_dropped():
    constant, trend = np.broadcast_arrays(np.arange(36.0), np.arange(4.0)[:, None])
    wider = replace(DATA, X=np.dstack([DATA.X, constant, trend]))
    evaluation = run(wider.model(), others())
    assert "x3, x4" in evaluation.notes[0]
    np.testing.assert_allclose(statistics(evaluation), statistics(run(DATA.model(), others())), rtol=1e-9)
