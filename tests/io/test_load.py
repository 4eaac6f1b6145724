"""Joins, missing cells and Datasets, from what the user gives to the panel."""

import gc
import pickle
from itertools import pairwise

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.load import load_panel
from tests.io.panels import COLUMNS, KEYS, UNITS, YEARS, check, edges, frame, load, values


@pytest.fixture(params=["table", "store"])
def opened(request, tmp_path, either_size):
    """Loads a table from a file, directly or by way of a store that ingest made with the same options."""

    def run(table, weights=None, **options):
        table.to_csv(tmp_path / "a.csv", index=False)
        if request.param == "table":
            return load(tmp_path / "a.csv", weights, **options)
        ingest(tmp_path / "a.csv", tmp_path / "store", weights=weights, overwrite=True, **KEYS, **options)
        return load_panel(tmp_path / "store", None, COLUMNS, {})

    return run


def ring_gal(path, ids):
    lines = [f"{unit} 2\n{ids[k - 1]} {ids[(k + 1) % len(ids)]}" for k, unit in enumerate(ids)]
    path.write_text("\n".join([str(len(ids)), *lines]) + "\n")
    return path


def test_no_shuffle_of_either_file_changes_the_panel(opened):
    orders = set()
    for seed in range(2):
        check(panel := opened(frame(seed=seed), edges().sample(frac=1, random_state=seed)), links=edges())
        orders.add(tuple(panel.read_unit_ids()))
    assert orders == {tuple(load(frame(), edges()).read_unit_ids())}


def test_unmatched_ids_stop_or_go(opened, tmp_path):
    matrix = edges().replace("Graz", "Gratz").pivot(index="source", columns="target", values="weight").fillna(0)
    matrix.to_csv(path := tmp_path / "w.csv")
    table = frame().query("town != 'Graz' or year > 2001")
    with pytest.raises(InputError, match=r"'Gratz' ~ 'Graz'.*unmatched(=.| )drop"):
        opened(table, path)
    check(opened(table, path, unmatched="drop"), units=set(UNITS) - {"Graz"}, links=edges())


@pytest.mark.parametrize("written", ["{:05}", "{}.0"])
def test_ids_match_as_numbers_with_a_notice(written, tmp_path, either_size):
    ids = [written.format(9001 + 2 * k) for k in range(40)]
    pd.DataFrame({"fips": ids, "v": range(40)}).to_csv(tmp_path / "a.csv", index=False)
    weights = ring_gal(tmp_path / "w.gal", list(range(9001, 9081, 2)))
    panel = load_panel(tmp_path / "a.csv", weights, ["v"], {"unit": "fips"})
    assert list(panel.read_unit_ids()) == ids
    assert (panel.matrix("lag").rows.read() @ values(panel, "v")[0])[1:-1].tolist() == list(range(1, 39))
    assert "matched as numbers" in panel.notes[0]


def test_positions_follow_the_file_also_after_ingest(tmp_path, either_size):
    table, weights = frame(seed=3), ring_gal(tmp_path / "w.gal", list(range(10)))
    seen = list(table["town"].unique())
    links = pd.DataFrame([(town, seen[(k + side) % 10], 1) for k, town in enumerate(seen) for side in (-1, 1)])
    table.to_csv(tmp_path / "a.csv")
    ingest(tmp_path / "a.csv", tmp_path / "store", weights=edges(), **KEYS)
    for data in (tmp_path / "a.csv", tmp_path / "store"):
        with pytest.raises(InputError, match="--positions-from 0"):
            load(data, weights)
        check(load(data, weights, positions_from=0), links=links)


def test_positions_stop_when_a_late_unit_leaves_the_order_in_doubt(tmp_path, either_size):
    weights, path = ring_gal(tmp_path / "w.gal", list(range(10))), tmp_path / "a.csv"
    links = pd.DataFrame([(town, UNITS[(k + side) % 10], 1) for k, town in enumerate(UNITS) for side in (-1, 1)])
    late, early = (frame().query(f"town != 'Cork' or year != {year}") for year in (2001, 2004))
    late.sort_values("year", kind="stable").to_csv(path)
    with pytest.raises(InputError, match=r"'Cork' lacks some periods.*unit by unit"):
        load(path, weights, positions_from=0, missing="drop-units")
    ingest(path, tmp_path / "store", missing="keep", **KEYS)
    with pytest.raises(InputError, match="order was in doubt"):
        load(tmp_path / "store", weights, True, positions_from=0)
    for table in (late, early.sort_values("year", kind="stable")):
        table.to_csv(path)
        check(load(path, weights, positions_from=0, missing="drop-units"), units=set(UNITS) - {"Cork"}, links=links)


@pytest.mark.parametrize("spacing", [1, 10**9])
def test_integer_ids_keep_their_order_of_appearance(spacing, tmp_path, either_size):
    table = frame(seed=7).assign(town=lambda rows: [(UNITS.index(town) - 3) * spacing for town in rows["town"]])
    table.to_parquet(tmp_path / "a.parquet", row_group_size=7)
    panel = load(tmp_path / "a.parquet", sparse.eye_array(10, k=1), positions_from=0)
    ids, seen = panel.read_unit_ids().astype(int), table["town"].unique().tolist()
    sources, targets = panel.matrix("lag").rows.read().nonzero()
    assert set(zip(ids[sources], ids[targets], strict=True)) == set(pairwise(seen))
    np.testing.assert_array_equal(values(panel, "y"), table.pivot(index="year", columns="town", values="y")[ids])


def test_a_matrix_without_ids_is_not_joined_to_a_table():
    with pytest.raises(InputError, match="no ids"):
        load(frame(), sparse.eye_array(10, k=1))


def test_absent_rows(opened):
    table = frame(seed=4).query("not (town in ['Bern', 'De Pere'] and year == 2002)")
    with pytest.raises(InputError, match=r"no row for 2 of its 40.*unit 'Bern' in 2002.*drop 2 of 10 units.*1 of 4"):
        opened(table, edges())
    panel = opened(table, edges(), missing="drop-units")
    check(panel, units=set(UNITS) - {"Bern", "De Pere"}, links=edges())
    assert "Dropped 2 units ('Bern', 'De Pere')" in panel.notes[0]
    assert "no neighbour ('Cork')" in panel.notes[-1]
    panel = opened(table, edges(), missing="drop-periods")
    check(panel, years=[2001, 2003, 2004], links=edges())
    assert "between 2001 and 2003" in panel.time_gap


def test_missing_cells_count_only_in_the_columns_used(opened):
    table = frame(seed=5).assign(unused=np.nan)
    check(opened(table, edges()), links=edges())
    table.loc[(table["town"] == "Faro") & (table["year"] == 2001), "x"] = np.nan
    table.loc[(table["town"] == "Hull") & (table["year"] == 2001), "kind"] = None
    with pytest.raises(InputError, match=r"2 missing.*x for unit 'Faro' in 2001"):
        opened(table, edges())
    check(opened(table, edges(), missing="drop-units"), units=set(UNITS) - {"Faro", "Hull"}, links=edges())
    check(panel := opened(table, edges(), missing="drop-periods"), years=YEARS[1:], links=edges())
    assert panel.time_gap is None
    assert "Dropped 1 period ('2001')" in panel.notes[0]


def test_dropping_everything_is_refused():
    with pytest.raises(InputError, match="Nothing would be left"):
        load(frame().assign(x=np.nan), missing="drop-units")


@pytest.mark.parametrize("hides_a_gap", [False, True])
def test_a_repeated_row_stops(hides_a_gap, opened):
    table = frame()
    table.loc[8 if hides_a_gap else 40] = table.loc[9]
    with pytest.raises(InputError, match="'Cork' has more than one row for period 2002"):
        opened(table, edges(), missing="drop-units")


def test_a_panel_without_time_says_what_is_needed():
    with pytest.raises(InputError, match=r"more than one row.*--time"):
        load_panel(frame(), None, ["y"], {"unit": "town"})
    with pytest.raises(InputError, match="--unit"):
        load_panel(frame(), None, ["y"], {})


def test_groups(opened):
    table = frame(seed=6).assign(league=lambda rows: ["AB"[UNITS.index(town) % 2] for town in rows["town"]])
    with pytest.raises(InputError, match="across groups"):
        opened(table, edges(), group="league")
    check(panel := opened(table, edges(2), group="league"), links=edges(2))
    assert panel.provenance["group"] == "league"
    assert "".join("AB"[code] for code in panel.groups.codes) in ("AAAAABBBBB", "BBBBBAAAAA")
    table.loc[39, "league"] = "C"
    with pytest.raises(InputError, match="in two groups"):
        opened(table, edges(2), group="league")


def test_a_store_honours_other_settings(tmp_path, either_size):
    table = frame().assign(league=lambda rows: [UNITS.index(town) % 2 for town in rows["town"]])
    ingest(table, store := tmp_path / "store", weights=edges(2), error_weights=edges(4), **KEYS)
    check(load(store, standardize="none"), links=edges(2), standardize="none")
    check(panel := load(store, edges(3)), links=edges(3))
    assert set(panel.weights) == {"lag", "error"}
    check(panel := load(store, group="league"), links=edges(2))
    assert "".join(map(str, panel.groups.codes)) in ("0000011111", "1111100000")
    with pytest.raises(InputError, match="made with --unit 'town'"):
        load(store, unit="kind")


def test_the_unit_and_the_period_can_be_variables(tmp_path):
    ingest(frame(), tmp_path / "store", **KEYS)
    for data in (frame(), tmp_path / "store"):
        panel = load_panel(data, None, ["Year", "town"], KEYS)
        assert panel.variables["Year"].values.cut(slice(1, 3), slice(4, 7)).read().tolist() == [[2002] * 3, [2003] * 3]
        assert values(panel, "town").tolist() == [list(panel.read_unit_ids())] * 4


def test_weights_built_from_the_data(tmp_path, either_size):
    table = frame().assign(east=lambda rows: [1.5 * UNITS.index(town) for town in rows["town"]], north=0)
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    ingest(table, tmp_path / "store", **KEYS)
    line = pd.DataFrame([(a, b, 1) for k, a in enumerate(UNITS) for j, b in enumerate(UNITS) if abs(k - j) == 1])
    for data in (table, tmp_path / "a.csv", tmp_path / "store"):
        check(load(data, distance_band=2.0, coordinates="east,north"), links=line)


@pytest.mark.parametrize(
    "periods",
    [
        pd.period_range("2019Q4", periods=4, freq="Q"),
        pd.period_range("2019-12-20", periods=4, freq="W"),
        pd.date_range("2019-11-30", periods=4, freq="ME"),
        pd.date_range("2020-03-27", periods=4, freq="D", tz="Europe/Paris"),
        pd.CategoricalIndex(*[["spring", "summer", "autumn", "winter"]] * 2, ordered=True),
    ],
    ids=lambda periods: str(periods.dtype),
)
def test_typed_periods(periods, tmp_path):
    table = frame(seed=2)
    table["year"] = periods[table["year"] - YEARS[0]]
    check(panel := load(table))
    assert panel.time_gap is None
    if periods.dtype != "category":
        table.to_parquet(tmp_path / "a.parquet")
        assert load(tmp_path / "a.parquet").periods == panel.periods


def test_a_window_knows_its_own_gaps(either_size, tmp_path):
    frame([2001, 2003, 2004, 2005]).to_csv(tmp_path / "a.csv")
    panel = load(tmp_path / "a.csv", edges())
    assert "2001 to 2003" in panel.time_gap
    assert panel.window(slice(0, 3)).time_gap == panel.time_gap
    recent = panel.window(slice(-3, None))
    del panel
    check(recent, years=[2003, 2004, 2005], links=edges())
    assert (recent.time_gap, recent.periods) == (None, ("2003", "2004", "2005"))


@pytest.mark.parametrize("lazy", [False, True])
def test_missing_cells_of_a_dataset_are_listed_in_its_order_and_dropped(lazy, either_size):
    data = dataset().isel(town=slice(None, None, -1))
    data["x"].loc["Bern", 2002] = data["y"].loc["Hull", 2004] = np.nan
    data = data.chunk(town=3) if lazy else data
    with pytest.raises(InputError, match=r"The Dataset has 2 .* in y, x: y for unit 'Hull' in 2004; x for unit 'Bern'"):
        load(data, edges())
    check(panel := load(data, edges(), missing="drop-units"), units=set(UNITS) - {"Bern", "Hull"}, links=edges())
    assert not any(variable.has_gaps for variable in panel.variables.values())


def dataset():
    grid = frame().set_index(["town", "year"]).to_xarray()
    return grid.assign(kind=grid["kind"].astype(str)).isel(year=[2, 0, 3, 1])


@pytest.mark.parametrize("form", ["memory", "dask", "netcdf 3", "netcdf 4", "zarr 2"])
def test_datasets_with_other_dimension_names(form, tmp_path, either_size):
    data = {"memory": dataset(), "dask": dataset().chunk(town=3)}.get(form, tmp_path / "a.nc")
    if form.startswith("netcdf"):
        dataset().to_netcdf(data, engine="scipy" if form == "netcdf 3" else "h5netcdf")
    elif form == "zarr 2":
        dataset().to_zarr(data := tmp_path / "a.zarr", zarr_format=2, consolidated=False)
    check(load(data, edges()), links=edges())
    ingest(data, tmp_path / "store", weights=edges(), **KEYS)
    check(load(tmp_path / "store"), links=edges())


def test_a_lost_chunk_of_a_foreign_zarr_is_reported(tmp_path):
    counts = xr.Dataset({"n": (("time", "unit"), np.ones((2, 3), int))}, {"time": [1, 2], "unit": [1, 2, 3]})
    counts.chunk(time=1).to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "a.zarr/n/c/1/0").unlink()
    assert "1 chunk(s) of 'n'" in load_panel(tmp_path / "a.zarr", None, ["n"], {}).notes[0]


def test_a_zarr_that_claims_a_trillion_units_is_refused(tmp_path):
    zarr.create_group(tmp_path).create_array("y", shape=(10**12,), chunks=(1000,), dtype="f8", dimension_names=["unit"])
    with pytest.raises(InputError, match="claims 1,000,000,000,000 units"):
        load_panel(tmp_path, None, ["y"], {})


def test_a_dataset_with_a_scipy_matrix_is_not_copied():
    data = xr.Dataset({"y": (("time", "unit"), np.arange(300.0).reshape(3, 100)), "area": ("unit", np.arange(100))})
    panel = load_panel(data, sparse.eye_array(100, k=1) + sparse.eye_array(100, k=-1), ["y", "area"], {})
    assert np.shares_memory(values(panel, "y"), data["y"].values)
    assert values(panel, "area").tolist() == [list(range(100))] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(x=data["x"].expand_dims(height=2)), "also varies along 'height'"),
        (lambda data: data.assign_coords(year=[1, 2, 2, 3]), "period 2 twice"),
        (lambda data: data.assign_coords(town=["a"] * 10), "more than once"),
        (lambda data: data.assign(x=data["x"].where(data["x"] < 2.7)), "x for unit 'Jena' in 2004"),
    ],
)
def test_bad_datasets(change, message):
    with pytest.raises(InputError, match=message):
        load(change(dataset()))


def test_the_scratch_store_goes_with_the_panel(tmp_path, large):
    (scratch := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(scratch)}):
        panel = load(dataset().chunk(town=3), edges())
    assert len(list(scratch.iterdir())) == 1
    assert len(pickle.dumps(panel.variables["y"].values.cut(slice(0, 4), slice(0, 4)))) < 1000
    del panel
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"standardise": "row"}, "Did you mean 'standardize'"), ({"missing": "drop"}, "'drop-units' or 'drop-periods'")],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        load(frame(), **options)


def test_counties_join_alike_by_id_and_by_position(shared_data):
    keys, table = {"unit": "FIPS", "time": "YEAR"}, shared_data / "counties.csv"
    by_id = load_panel(table, shared_data / "counties_queen.gal", ["HR"], keys)
    by_position = load_panel(table, shared_data / "counties_positions.gal", ["HR"], keys | {"positions_from": 0})
    assert (by_id.n_units, by_id.n_periods) == (3085, 4)
    assert (by_id.matrix("lag").rows.read() != by_position.matrix("lag").rows.read()).nnz == 0
    np.testing.assert_array_equal(values(by_id, "HR"), values(by_position, "HR"))
