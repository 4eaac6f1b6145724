"""Gaps that stay in the panel."""

import numpy as np
import pandas as pd
import pytest

from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.join import shuffle
from panelpipe.io.update import update_store
from tests.io.panels import COLUMNS, KEYS, UNITS, YEARS, check, edges, frame, load

NOTE = "Some cells are absent (of 40 in each variable: 6 in y, 7 in x, 6 in kind). Every usable cell is kept."


def holed():
    """Ávila enters late, Jena leaves early, Cork skips a year, and four cells are missing or infinite."""
    table = frame(seed=1).set_index(["town", "year"])
    table = table.drop([("Ávila", 2001), ("Ávila", 2002), ("Jena", 2003), ("Jena", 2004), ("Cork", 2002)])
    table.loc[("Faro", 2001), ["x", "kind"]] = None
    table.loc[("Hull", 2004), ["y", "x"]] = [np.inf, np.nan]
    return table.reset_index()


def check_holes(panel, table):
    ids = panel.read_unit_ids()
    assert (sorted(ids), panel.periods, panel.time_gap) == (sorted(UNITS), tuple(map(str, YEARS)), None)
    for name, variable in panel.variables.items():
        expected = table.replace(np.inf, np.nan).pivot(index="year", columns="town", values=name)[ids]
        if variable.levels is not None:
            expected = expected.map({level: code for code, level in enumerate(variable.levels)}.get).fillna(-1)
        assert variable.has_gaps
        np.testing.assert_array_equal(variable.values.read(), expected)
        np.testing.assert_array_equal(variable.values.cut(slice(2, 4), slice(4, 8)).read(), expected.iloc[2:4, 4:8])


@pytest.mark.parametrize("form", ["frame", "long", "wide", "dataset", "lazy dataset"])
def test_gaps_stay_from_every_source_and_through_a_store(form, tmp_path, either_size):
    table, data, options = holed(), tmp_path / "a.csv", {}
    if form == "long":
        table.to_csv(data, index=False)
    elif form == "wide":
        wide, options = table.pivot(index="town", columns="year"), {"wide": COLUMNS}
        wide.set_axis([f"{name}_{year}" for name, year in wide.columns], axis=1).to_csv(data)
    else:
        data = table if form == "frame" else table.set_index(["town", "year"]).to_xarray()
        data = data.chunk(town=3) if form == "lazy dataset" else data
    ingest(data, store := tmp_path / "store", weights=edges(), missing="keep", **KEYS, **options)
    panels = [load(data, edges(), True, **options), load(store, None, True), load(store, edges(3), True)]
    for panel in panels:
        check_holes(panel, table)
        assert [note for note in panel.notes if "absent" in note] == [NOTE]
    assert panels[1].scratch is None
    assert panels[1].variables["kind"].values.root == str(store)


def test_rows_in_order_with_only_the_first_absent():
    table = frame().sort_values(["year", "town"])
    panel = load(pd.concat([table.iloc[1:], table.iloc[:1].assign(year=2005)]), None, True)
    assert np.isnan(panel.variables["y"].values.read()).sum(axis=1).tolist() == [1, 0, 0, 0, 9]


def test_the_user_or_the_store_may_name_another_policy(tmp_path):
    with pytest.raises(InputError, match=r"no row for 5 .* give --missing keep"):
        load(holed(), edges(), True, missing="stop")
    with pytest.raises(InputError, match=r'no row for 5 .* give missing="keep"'):
        ingest(holed(), tmp_path / "store", **KEYS)
    ingest(holed(), tmp_path / "store", weights=edges(), missing="drop-units", **KEYS)
    whole = set(UNITS) - {"Ávila", "Jena", "Cork", "Faro", "Hull"}
    check(load(tmp_path / "store", None, True), units=whole, links=edges())
    assert load(tmp_path / "store", None, True, missing="keep").n_units == 7
    assert load(frame(), edges(), True).notes == ()


def test_tests_that_need_balance_stop_and_name_the_general_family(tmp_path):
    ingest(holed(), tmp_path / "store", weights=edges(), missing="keep", **KEYS)
    for data in (holed(), tmp_path / "store"):
        for options in ({}, {"missing": "keep"}):
            with pytest.raises(InputError, match=r"--missing drop-units .* panelpipe test general"):
                load(data, **options)
    assert load(tmp_path / "store", missing="drop-units").n_units == 5


@pytest.mark.parametrize("n_rows", [3, 4, 5])
def test_a_repeated_row_stops_whatever_the_number_of_rows(n_rows, tmp_path, either_size):
    table = frame().query("town != 'Cork' or year < 2003")
    pd.concat([table, *[table.loc[[9]]] * (n_rows - 2)]).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="'Cork' has more than one row for period 2002"):
        load(tmp_path / "a.csv", edges(), True)


def test_a_unit_under_two_spellings_is_noted():
    table = frame()
    table.loc[[4, 39], "town"] = ["bern", "Jena."]
    assert "('bern', 'Bern', 'Jena', 'Jena.')" in load(table, None, True).notes[0]


def test_a_period_without_rows_leaves_an_uneven_calendar():
    assert "2001 to 2003" in load(holed().query("year != 2002"), None, True).time_gap


def test_an_update_appends_a_period_with_gaps(tmp_path, either_size):
    actions = []
    for table in (holed().query("year < 2004"), holed(), holed()):
        table.to_csv(tmp_path / "a.csv", index=False)
        actions.append(update_store(tmp_path / "a.csv", tmp_path / "store", edges(), KEYS | {"missing": "keep"}).action)
    assert actions == ["created", "appended", "unchanged"]
    check_holes(load(tmp_path / "store", None, True), holed())


def test_rows_that_vanish_between_the_passes_are_not_taken_for_gaps(tmp_path, large, monkeypatch):
    holed().to_csv(tmp_path / "a.csv")
    scatter = shuffle._scatter
    monkeypatch.setattr(shuffle, "_scatter", lambda target, k, *rest: {} if k == 1 else scatter(target, k, *rest))
    with pytest.raises(InputError, match="changed while it was being read"):
        load(tmp_path / "a.csv", None, True)


def test_row_numbers_as_units_are_not_laid_out(large):
    with pytest.raises(InputError, match="only 40 rows for 40 units and 40 periods"):
        load(frame().assign(town=range(40), year=range(40)), None, True)


@pytest.mark.parametrize("stored", [None, "keep", "whole"])
def test_gaps_outside_the_chosen_periods_do_not_count(tmp_path, stored):
    data = whole = frame(seed=1)
    if stored != "whole":
        data = whole[(whole.year > 2001) | (whole.town != "Cork")]
    if stored:
        ingest(data, data := tmp_path / "panel.zarr", weights=edges(), **KEYS, missing="keep")
    panel = load(data, *[None] * bool(stored), periods="2002:2003")
    expected = whole.pivot(index="year", columns="town", values="y").loc[2002:2003, panel.read_unit_ids()]
    assert (panel.periods, panel.time_gap, panel.has_gaps) == (("2002", "2003"), None, False)
    assert np.array_equal(panel.variables["y"].values.read(), expected)


def test_a_pair_of_periods_is_refused_with_the_form_to_use():
    with pytest.raises(InputError, match='takes text such as "1980:1989", not tuple'):
        load(holed(), periods=(2002, 2003))


def test_a_gap_within_the_chosen_periods_is_named():
    with pytest.raises(InputError, match=r"no row for 3 of its 20 unit-periods: unit '.*' in 2003"):
        load(holed().query("town != 'Hull' or year != 2003"), periods="2003:")
