import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import panelpipe as pp
from panelpipe import example
from panelpipe.report.formats import render
from tests.fitting.samples import DATA, ROWS, N, dataset, fit
from tests.oracles.impacts import likelihood_covariance
from tests.samples import directed, row_standardised

STATIC = dataset(n_periods=4, time=0)
ISLANDS = row_standardised(directed(N, 3, islands=4))


@pytest.fixture(scope="module")
def fitted():
    return fit("y ~ x + z", "spatial_lag,time_lag")


def test_what_users_of_statsmodels_reach_for(fitted):
    assert list(fitted.params.index) == list(fitted.cov.columns) == ["x", "z", "spatial_lag", "time_lag"]
    assert np.allclose(np.diag(fitted.cov), fitted.std_errors**2)
    assert np.allclose(fitted.cov, fitted.cov.T)
    assert np.allclose(fitted.pvalues, 2 * stats.norm.sf(abs(fitted.params / fitted.std_errors)), atol=0)
    assert np.allclose(fitted.conf_int(0.9).T, stats.norm.interval(0.9, fitted.params, fitted.std_errors))
    table = fitted.impacts(0.99)
    assert np.allclose([table.lower, table.upper], stats.norm.interval(0.99, table.estimate, table.standard_error))


@pytest.mark.parametrize(
    ("fixed_effects", "more"),
    [
        *((kind, "spatial_error") for kind in ("none", "unit", "time", "both")),
        ("none", "spatial_error,random_effects"),
        ("time", "random_effects"),
    ],
)
def test_the_likelihoods_covariance_is_the_inverse_information(fixed_effects, more):
    found = fit("y ~ x + z", f"spatial_lag,contextual,{more}", STATIC, method="ml", fixed_effects=fixed_effects)
    (record,) = found.to_dict()["fits"]
    values = {parameter["name"]: parameter["estimate"] for parameter in record["parameters"]}
    x, z = STATIC.x.values, STATIC.z.values
    columns = {"Intercept": 1 + 0 * x, "x": x, "z": z, "W(x)": x @ ROWS.T, "W(z)": z @ ROWS.T}
    columns |= {f"time[{year}]": (STATIC.time.values == year)[:, None] + 0 * x for year in STATIC.time.values}
    design = np.stack([columns[name] for name in values if name in columns], axis=-1)
    expected = likelihood_covariance(values, design, ROWS, "none" if "random" in more else fixed_effects)
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(record["covariance"] / scale, expected / scale, atol=1e-7)
    assert abs(found.cov.loc["W(x)", "spatial_lag"]) > 0.3 * found.std_errors[["W(x)", "spatial_lag"]].prod()


def dense_residuals(params, data, weights, units=True, periods=True):
    def near(values):
        return np.where(np.isnan(values) @ (weights.T > 0), np.nan, np.nan_to_num(values) @ weights.T)

    y, before = data.y.values, data.y.shift(time=1).values
    terms = {"Intercept": 1, "x": data.x.values, "z": data.z.values, "spatial_lag": near(y), "time_lag": before}
    errors = y - sum(params[name] * values for name, values in terms.items() if name in params)
    errors = errors - params["spatial_error"] * near(errors) if "spatial_error" in params else errors
    used, (period, unit) = np.isfinite(errors), np.indices(y.shape)
    dummies = np.hstack([units * np.eye(N)[unit[used]], periods * np.eye(len(y))[period[used]]])
    errors[used] -= dummies @ np.linalg.lstsq(dummies, errors[used])[0]
    return errors[int("time_lag" in params) :]


@pytest.mark.parametrize(
    ("method", "effects", "fixed_effects"),
    [
        ("moments", "spatial_lag,time_lag,spatial_error", "both"),
        ("moments", "spatial_lag,time_lag", "none"),
        ("moments", "none", "unit"),
        ("ml", "spatial_lag,spatial_error", "both"),
        ("ml", "spatial_error", "time"),
        ("ml", "spatial_lag,random_effects", "none"),
    ],
)
def test_residuals_are_the_dense_ones(method, effects, fixed_effects):
    found = fit("y ~ x + z", effects, method=method, fixed_effects=fixed_effects)
    absorbed = (fixed_effects in (kind, "both") for kind in ("unit", "time"))
    residuals = found.residuals.sel(unit=list(map(str, range(N))))
    np.testing.assert_allclose(residuals, dense_residuals(found.params, DATA, ROWS, *absorbed), atol=1e-9)
    assert residuals.time[0] == ("2001" if "time_lag" in effects else "2000")


def test_a_stores_residuals_are_lazy_and_keep_its_gaps(tmp_path):
    data = DATA.copy(deep=True)
    data.y[3, 5] = data.x[7, 20] = np.nan
    pp.ingest(data, tmp_path / "s", weights=sparse.csr_array(ROWS))
    found = pp.fit("y ~ x + z", tmp_path / "s", effects="spatial_lag,time_lag")
    assert found.residuals.chunks is not None
    residuals = found.residuals.sel(unit=list(map(str, range(N)))).compute()
    np.testing.assert_allclose(residuals, dense_residuals(found.params, data, ROWS), atol=1e-9)
    assert residuals.count() == found.to_dict()["fits"][0]["observations"] < 11 * N - 3


def test_a_pickle_or_a_record_keeps_all_but_the_residuals(fitted):
    for copy in (pickle.loads(pickle.dumps(fitted)), pp.Fitted(json.loads(render(fitted.to_dict(), "json")))):
        assert copy.to_dict() == fitted.to_dict()
        assert copy.impacts().equals(fitted.impacts())
        with pytest.raises(pp.InputError, match="no residuals"):
            _ = copy.residuals
    assert fitted.residuals.shape == (11, N)


def test_the_csv_and_the_frame_hold_coefficients_and_impacts(fitted):
    frame, written = fitted.to_frame(), pd.read_csv(io.StringIO(render(fitted.to_dict(), "csv")))
    assert list(frame.estimate) == [*fitted.params, *fitted.impacts().estimate]
    pd.testing.assert_frame_equal(written.drop(columns="note"), frame.drop(columns="note"))


def test_compare_has_a_column_for_each_model(fitted):
    both = pp.compare({"Growth": fit("diff(y) ~ x"), "Levels": fitted})
    lines = [line.split() for line in str(both).splitlines()]
    assert ["Term", "Growth", "Levels"] in lines
    assert ["Outcome", "diff(y)", "y"] in lines
    assert ["time", "lag", f"{fitted.params.time_lag:.4f}", f"({fitted.std_errors.time_lag:.3f})"] in lines
    assert "differ in their units, periods or weights" in str(both)
    assert list(pp.compare([both, fitted]).to_frame().model.unique()) == ["Growth", "Levels", 3]


@pytest.mark.parametrize("style", ["table", "latex", "html"])
def test_period_dummies_are_folded_away_and_no_others(style):
    data = DATA.assign(period=DATA.g.copy(data=np.where(DATA.g, "late", "early")))
    own = fit("y ~ x + C(time) + period", data=data, fixed_effects="unit")
    added = fit("y ~ x + period", "spatial_lag", data, ISLANDS, method="ml")
    for results in (own, added, pp.compare([own, added])):
        text = render(results.to_dict(), style)
        assert "2005" not in text
        assert "dummies" in text
        assert text.count("late]" if style != "latex" else "late{]}") >= 2  # its coefficient, and its impacts


def test_users_text_stays_text():
    name = "=<b>&_%[red]"
    one = fit(f"y ~ `{name}`", data=DATA.rename(x=name))
    results = pp.compare({name: one, "Label": one})
    assert str(results).count(name) >= 4
    assert "<b>&" not in results.to_html() + results._repr_html_()
    assert name not in results.to_latex()
    assert results.to_latex().count(r"=\textless{}b\textgreater{}\&\_\%{[}red{]}") >= 4
    assert f"'{name},'{name},coefficient" in render(results.to_dict(), "csv")


def test_a_precise_estimate_shows_the_digits_that_its_interval_needs():
    text = str(fit("I(1000 * x + z / 100) ~ x"))
    estimate, _, _, lower, upper = next(line for line in text.splitlines() if line.startswith("x ")).split()[1:]
    assert float(lower) < float(estimate) < float(upper)


def test_a_model_with_nothing_to_estimate_has_every_format():
    record = fit("y ~ 1").to_dict()
    assert render(record, "csv").startswith("model,term,kind")
    assert all("480 observations" in render(record, style) for style in ("table", "latex", "html"))
    assert pp.Fitted(record).params.empty and pp.Fitted(record).impacts().empty and pp.Fitted(record).cov.empty


def test_the_command_fits_several_models(cli):
    words = ["fit", example.DATA, "-w", example.WEIGHTS, "--unit", "state", "--time", "year", "--method", "ml"]
    words += ["-f", "log(gsp) ~ log(emp) + unemp", "--effects", "none", "--effects", "spatial-lag,contextual"]
    record = json.loads(cli(*words, "--contextual", "unemp", "--format", "json").stdout)
    assert [[parameter["name"] for parameter in one["parameters"]] for one in record["fits"]] == [
        ["log(emp)", "unemp", "variance"],
        ["log(emp)", "unemp", "W(unemp)", "spatial_lag", "variance"],
    ]
    assert "Impacts, with standard errors" in cli(*words, "--format", "html").stdout


def test_weights_that_no_effect_uses_get_a_note():
    notes = fit("y ~ x", "spatial_lag", error_weights=sparse.csr_array(ISLANDS)).to_dict()["notes"]
    assert "The weights for a spatial error are not used: it is not among the effects." in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "spatial_lg"}, "Did you mean 'spatial_lag'"),
        ({"effects": "serial_error"}, "time_lag and lagged_regressors"),
        ({"effects": "random_effects"}, 'method="ml"'),
        ({"effects": "time_lag", "method": "ml"}, "without time_lag"),
        ({"factors": 1, "method": "ml"}, "without factors"),
        ({"effects": "random_effects", "method": "ml", "fixed_effects": "both"}, "either fixed or random"),
        ({"effects": "time_lag", "data": DATA.isel(time=slice(3))}, "at least 4 periods"),
        ({"method": "ml", "data": DATA.where(DATA.x < 2.5)}, "missing"),
        ({"method": "gmm"}, "Unknown method"),
        ({"fixed_effects": "twoways"}, "Unknown fixed effects"),
        ({"fixed_effects": "group"}, "one period"),
        ({"factors": -1}, "whole number"),
        ({"traces": "fast"}, "Unknown traces"),
        ({"contextual": "y"}, "is the spatial lag"),
        ({"contextual": "W(y)"}, "not exogenous"),
        ({"contextual": "lag(z)"}, "has a lag that the formula lacks"),
        ({"estimated": "spatial_lag"}, "no option 'estimated'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pp.InputError, match=message):
        fit("y ~ x", **options)


def test_bad_input_to_the_results_is_named(fitted):
    for level in (0.05, 95, "0.9"):
        with pytest.raises(pp.InputError, match="coverage"):
            fitted.conf_int(level)
    for fits in ([], fitted, [fitted, "fit"], "fit"):
        with pytest.raises(pp.InputError, match="list or a dictionary"):
            pp.compare(fits)
    with pytest.raises(pp.InputError, match="no fitted model"):
        pp.compare([pp.dynamic_tests("y ~ x", DATA, sparse.csr_array(ROWS))])
