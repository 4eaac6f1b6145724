"""lag(), diff() and W() in formulas, against the same columns built with pandas."""

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from panelpipe.io.load import load_panel
from panelpipe.panel import tiling
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World, draw, run_design
from tests.fitting.samples import DATA, ROWS
from tests.samples import run, statistics, tables

TABLE, EDGES = tables({name: values.values[:7] for name, values in DATA.items()}, ROWS)
IDS = {"unit": "unit", "time": "time"}
PANEL_RUNS = {
    "general": (pp.general_tests, {"tested": "spatial_error", "estimated": "time_lag"}),
    "dynamic": (pp.dynamic_tests, {}),
    "short": (pp.short_tests, {"tested": "spatial_lag", "estimated": "time_lag"}),
    "static": (pp.static_tests, {"tested": "spatial_error", "estimated": "spatial_lag"}),
    "fit": (pp.fit, {"effects": "spatial_lag,time_lag"}),
}
NESTED = "diff(y) ~ lag(x, 2) + W(diff(log(p))) + lag(W(z)) + I(x * W(W(z))) + C(lag(g))"
BUILT = "growth ~ a + b + c + d + C(e)"


def built(table):
    """With the columns of NESTED, and without the periods that they use up."""
    wide = table.pivot(index="time", columns="unit")

    def near(values):
        return (values.fillna(0) @ ROWS.T).where(values.isna() @ (ROWS.T > 0) == 0)

    columns = {
        "growth": wide.y.diff(),
        "a": wide.x.shift(2),
        "b": near(np.log(wide.p).diff()),
        "c": near(wide.z).shift(),
        "d": wide.x * near(near(wide.z)),
        "e": wide.g.shift(),
    }
    stacked = pd.DataFrame({name: values.stack().rename_axis(["time", "unit"]) for name, values in columns.items()})
    return stacked.reset_index().query("time >= 2")


def numbers(results):
    record = results.to_dict()
    fitted = [p[key] for fit in record["fits"] for p in fit["parameters"] for key in ("estimate", "standard_error")]
    values = np.array([record["n_periods"], *statistics(record), *fitted], dtype=float)
    assert np.isfinite(statistics(record)).all()
    return values


def same(first, second):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-7, atol=1e-10)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    def ingest(table):
        monkeypatch.setattr(tiling, "tile_shape", lambda n_periods, n_units: (min(n_periods, 3), min(n_units, 20)))
        pp.ingest(table, tmp_path / "s", weights=EDGES, missing="keep", **IDS)
        assert load_panel(tmp_path / "s", None, ["y"], {}, keeps_gaps=True).tile == (3, 20)
        return tmp_path / "s"

    return ingest


@pytest.mark.parametrize("name", PANEL_RUNS)
def test_nested_lags_in_memory_and_across_a_stores_tiles(name, stored):
    function, options = PANEL_RUNS[name]
    expected = function(BUILT, built(TABLE), EDGES, **IDS, **options)
    same(results := function(NESTED, TABLE, EDGES, **IDS, **options), expected)
    assert "The formula's lags use up 2 periods, so the data starts in 2." in results.to_dict()["notes"]
    same(function(NESTED, stored(TABLE), **options), expected)


def test_a_gap_passes_to_the_lags_that_need_it(stored):
    table = TABLE.drop([45, 170]).assign(z=TABLE.z.mask(TABLE.index == 203))
    expected = pp.fit(BUILT, built(table), EDGES, **IDS, effects="time_lag")
    assert expected.to_dict()["fits"][0]["observations"] < 150
    same(pp.fit(NESTED, table, EDGES, **IDS, effects="time_lag"), expected)
    same(pp.fit(NESTED, stored(table), effects="time_lag"), expected)


@pytest.mark.parametrize(
    ("function", "options"), [(pp.cross_section_tests, {}), (pp.network_tests, {"contextual": "z"})]
)
def test_spatial_lags_in_one_period_with_the_bootstrap(function, options):
    table = TABLE.query("time == 0").drop(columns="time").assign(near=lambda rows: ROWS @ rows.x)
    given = {"unit": "unit", "bootstrap": 19, "conditional": False, **options}
    ours, expected = (function(f"y ~ x + z + {term}", table, EDGES, **given) for term in ("W(x)", "near"))
    same(ours, expected)
    assert ours.to_frame().bootstrap_p_value.notna().all()
    assert ours.to_frame().bootstrap_p_value.equals(expected.to_frame().bootstrap_p_value)


def test_a_lag_leaves_two_periods_as_one_cross_section():
    table = TABLE.query("time < 2")
    changes = table.pivot(index="unit", columns="time").stack(0).diff(axis=1)[1].unstack().reset_index()
    ours = pp.cross_section_tests("diff(y) ~ diff(x)", table, EDGES, **IDS, method="lm")
    same(ours, pp.cross_section_tests("y ~ x", changes, EDGES, unit="unit", method="lm"))


def test_the_bootstrap_keeps_a_panels_lags():
    given = {**IDS, "bootstrap": 19, "conditional": False}
    ours, expected = (
        pp.dynamic_tests(NESTED, TABLE, EDGES, **given),
        pp.dynamic_tests(BUILT, built(TABLE), EDGES, **given),
    )
    assert ours.to_frame().bootstrap_p_value.notna().all()
    assert ours.to_frame().bootstrap_p_value.equals(expected.to_frame().bootstrap_p_value)


def test_monte_carlo_tests_the_columns_that_a_user_would_build():
    process = {"units": 25, "periods": 5, "regressors": 1}
    tests = {"formula": "y ~ x1 + W(lag(x1)) + I(x1 * W(x1))", "conditional": False, "method": "lm"}
    (design,) = read_experiment({"family": "static", "process": process, "tests": tests}).designs
    world = World.of(design, {})
    drawn, weights = draw(design, world, range(3)), world.matrices["lag"].rows.read().toarray()
    log_p = run_design(design, range(3), 3, world).log_p
    for y, x, found in zip(drawn["y"], drawn["x1"], log_p, strict=True):
        columns = {"y": y[1:], "x": x[1:], "a": x[:-1] @ weights.T, "b": (x * (x @ weights.T))[1:]}
        rows = run("static", columns, weights, formula="y ~ x + a + b", conditional=False, method="lm")["tests"]
        assert np.exp(found) == pytest.approx([row["p_value"] for row in rows])


@pytest.mark.parametrize(
    ("formula", "effects"),
    [
        ("y ~ lag(y) + x", "time_lag"),
        ("diff(y) ~ x + lag(y)", "time_lag"),
        ("I(y - lag(y)) ~ lag(y) + level", "time_lag"),
        ("y ~ W(y) + x + lag(W(y)) + lag(y, 1)", "time_lag,spatial_lag,spacetime_lag"),
    ],
)
def test_the_outcomes_own_lags_are_effects(formula, effects):
    given = {"data": TABLE.assign(level=TABLE.x), "weights": EDGES, **IDS}
    same(pp.fit(formula, **given), pp.fit("y ~ x", **given, effects=effects))
    given["tested"] = "spatial_error"
    same(pp.general_tests(formula, **given), pp.general_tests("y ~ x", **given, estimated=effects))


@pytest.mark.parametrize("family", ["dynamic", "short", "static", "cross_section", "network"])
@pytest.mark.parametrize("formula", ["y ~ lag(y) + x", "diff(y) ~ lag(y)"])
def test_the_papers_families_say_which_to_use(family, formula):
    with pytest.raises(pp.InputError, match=r"lag\(y\) is the effect time_lag.*general_tests.*fit"):
        getattr(pp, f"{family}_tests")(formula, TABLE, EDGES, **IDS)


@pytest.mark.parametrize(
    ("table", "options"),
    [(TABLE.query("time != 3"), {}), (TABLE.drop(130), {"missing": "drop-periods"})],
    ids=["skipped", "dropped"],
)
def test_a_lag_does_not_jump_a_period(table, options):
    with pytest.raises(pp.InputError, match="need evenly spaced periods"):
        pp.static_tests("y ~ diff(x)", table, EDGES, **IDS, **options)


def test_dummies_are_for_the_periods_that_are_left():
    fitted = pp.fit("y ~ lag(x) + C(time)", TABLE, EDGES, **IDS, fixed_effects="unit")
    assert list(fitted.params.index) == ["lag(x)", *(f"C(time)[{period}]" for period in range(2, 7))]


@pytest.mark.parametrize("name", ["lag", "diff", "W", "`lag(x, 1)`", "`W(x)`"])
def test_a_column_may_have_a_functions_name(name):
    given = {"weights": EDGES, **IDS, "effects": "contextual"}
    ours = pp.fit(f"y ~ x + {name} + lag(x) + diff({name})", TABLE.rename(columns={"z": name.strip("`")}), **given)
    same(ours, pp.fit("y ~ x + z + lag(x) + diff(z)", TABLE, **given))


def test_lags_use_up_the_first_of_the_chosen_periods():
    chosen = pp.fit("y ~ diff(x)", TABLE.query("time != 1"), EDGES, **IDS, periods="2:5")
    same(chosen, pp.fit("y ~ diff(x)", TABLE.query("2 <= time <= 5"), EDGES, **IDS))
    assert list(chosen.residuals.time) == ["3", "4", "5"]
