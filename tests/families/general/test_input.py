"""Data that cannot support a test, awkward regressors, and the outputs."""

import json
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelpipe import InputError
from tests.families.general.samples import MAIN, ROOK, draw, on_table, parameters, run
from tests.samples import FORMULA, statistics, tables

SAMPLE = draw(ROOK, 7, gaps="cells")
ONE_ROW = {"tested": "spatial_lag,contextual,lagged_regressors", "estimated": "time_lag"}
IN_TIME = {"time_lag", "spacetime_lag", "lagged_regressors", "serial_error"}


def without_y(where):
    return lambda table: table.assign(y=table.y.mask(table.eval(where)))


def effects_of(record):
    return {effect for row in record["tests"] for effect in row["tested"]}


@pytest.mark.parametrize(
    ("n_periods", "fixed_effects", "left_out", "reason"),
    [
        (1, "both", IN_TIME, "one period"),
        (3, "both", IN_TIME, "at least 4 periods"),
        (4, "unit", {"serial_error"}, "at least 5 periods"),
        (2, "time", {"serial_error"}, "at least 3 periods"),
    ],
)
def test_too_few_periods(n_periods, fixed_effects, left_out, reason):
    sample = draw(ROOK, n_periods)
    record = run(sample, ROOK, fixed_effects=fixed_effects)
    assert IN_TIME - effects_of(record) == left_out
    assert reason in " ".join(record["notes"])
    with pytest.raises(InputError, match="serial_error cannot be tested or estimated here"):
        run(sample, ROOK, fixed_effects=fixed_effects, tested="serial_error")


def test_periods_that_skip_leave_out_the_effects_in_time():
    record = on_table(SAMPLE, ROOK, edit=lambda table: table[table.time != 3]).to_dict()
    assert not IN_TIME & effects_of(record)
    assert "evenly spaced" in " ".join(record["notes"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tested": "spatial_lag", "adjusted_for": "time_lag"}, "Use estimated="),
        ({"tested": "spatial_lag", "estimated": "serial_error"}, "tested but not estimated"),
        ({"tested": "contextual", "formula": "y ~ 1"}, "no regressor"),
        ({"contextual": "y"}, "is the spatial lag"),
        ({"factors": 5}, "at most 2 factors"),
        ({"factors": -1}, "whole number"),
        ({"edit": without_y("time >= 0")}, "The gaps leave too little"),
        ({"edit": without_y("time % 2 == 1"), **ONE_ROW}, "The gaps leave too little: 0 cells"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        on_table(SAMPLE, ROOK, **options)


def test_gaps_that_leave_too_little_for_some_rows_spare_the_others():
    joint, *others = on_table(SAMPLE, ROOK, edit=without_y("time % 2 == 1"), method="sandwich").to_dict()["tests"]
    assert joint["statistic"] > 0
    assert all(row["statistic"] is None and "leave too little" in row["note"] for row in others)


@pytest.mark.parametrize(
    ("where", "estimated", "cells", "units"),
    [
        ("time == 3", "", 180, 30),
        ("time == 3", "time_lag", 120, 30),
        ("unit == 14", "", 203, 29),
        ("unit == 14", "spatial_lag", 175, 25),
        ("unit == 14 and time == 3", "spatial_lag,spatial_error", 197, 30),
        ("unit == 14 and time > 0", "", 203, 29),
    ],
)
def test_the_cells_that_a_gap_costs(where, estimated, cells, units):
    results = on_table(draw(ROOK, 7), ROOK, edit=without_y(where), tested="contextual", estimated=estimated)
    (row,) = results.to_dict()["tests"]
    assert row["details"] == {"cells": cells, "units": units}
    assert 0 < row["p_value"] < 1


def test_categories_logs_and_scales_with_gaps():
    table = tables(SAMPLE, ROOK)[0]
    kind = pd.Series(np.random.default_rng(0).choice(list("abc"), len(table))).mask(table.index % 67 == 5)
    dummies = {level: (kind == level).astype(float).mask(kind.isna()) for level in "bc"}
    table = table.assign(kind=kind, positive=np.exp(table.x2), **dummies)
    found, expected = (
        on_table(SAMPLE, ROOK, formula, lambda _: table, **ONE_ROW).to_dict()
        for formula in ("y ~ scale(x1) + log(positive) + kind", "y ~ x1 + x2 + b + c")
    )
    assert found["tests"][0]["df"] == 9
    assert found["tests"][0]["statistic"] == pytest.approx(expected["tests"][0]["statistic"], rel=1e-8)
    assert parameters(found)["scale(x1)"] == pytest.approx(parameters(expected)["x1"] * table.x1.std(), rel=0.01)


@pytest.mark.parametrize("options", [ONE_ROW, {"tested": "serial_error", "estimated": MAIN}])
def test_regressors_that_add_nothing_are_dropped(options):
    period, unit = np.indices(SAMPLE["y"].shape)
    more = {"fixed": np.sin(unit), "national": np.cos(period), "mixed": SAMPLE["x1"] - 2 * SAMPLE["x2"]}
    record = run(SAMPLE | more, ROOK, formula=f"{FORMULA} + fixed + national + mixed", **options)
    assert "exactly: fixed, national, mixed." in " ".join(record["notes"])
    expected = run(SAMPLE, ROOK, **options)
    assert record["tests"][0]["df"] == expected["tests"][0]["df"]
    assert_allclose(statistics(record), statistics(expected), rtol=1e-7)


@pytest.mark.parametrize("tested", ["spatial_error", "serial_error", "time_lag"])
@pytest.mark.parametrize("lag", ["time lag", "spatial lag", "space-time lag"])
def test_a_lag_of_the_outcome_among_the_regressors_is_refused(lag, tested):
    sample = draw(ROOK, 7)
    own = sample["y"] if lag == "time lag" else sample["y"] @ ROOK.T
    own = own if lag == "spatial lag" else np.vstack([np.full((1, 30), np.nan), own[:-1]])
    with pytest.raises(InputError, match=f"above all own, reproduce the outcome's own {lag}"):
        run(sample | {"own": own.round(4)}, ROOK, formula=f"{FORMULA} + own", tested=tested)


def test_every_format_with_gaps(cli, tmp_path):
    data, edges = tables(SAMPLE, ROOK)
    data.to_csv(tmp_path / "data.csv", index=False)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    words = ["test", "general", tmp_path / "data.csv", "-w", tmp_path / "edges.csv", "--unit", "unit", "--time", "time"]
    words += ["-f", FORMULA, "--tested", ONE_ROW["tested"], "--estimated", "time_lag", "--format"]
    printed = {style: cli(*words, style).stdout for style in ("json", "csv", "table", "latex", "html")}
    expected = statistics(run(SAMPLE, ROOK, **ONE_ROW))
    assert_allclose(statistics(json.loads(printed["json"])), expected)
    assert_allclose(pd.read_csv(StringIO(printed["csv"])).statistic, expected)
    for style in ("table", "latex", "html"):
        assert f"{expected[0]:.3f}" in printed[style]
        assert "nan" not in printed[style].replace(">", " ").replace("<", " ").lower().split()
    assert all("Cells used" in printed[style] for style in ("table", "html"))
