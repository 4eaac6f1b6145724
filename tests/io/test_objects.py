"""What Python users hold: indexed frames, other libraries' frames and Datasets on a grid."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.join import from_table
from panelpipe.io.load import load_panel
from tests.io.panels import COLUMNS, KEYS, UNITS, check, edges, frame, load, values


@pytest.mark.parametrize(
    ("levels", "names", "options"),
    [
        (["town", "year"], ["town", "year"], {}),
        (["town", "year"], [None, None], {}),
        (["year", "town"], ["Year", "town"], {}),
        (["year", "town"], ["a", "b"], {"unit": "b"}),
        (["year", "town"], ["a", None], {"time": "a"}),
    ],
)
def test_an_index_of_two_levels_names_the_unit_and_the_period(levels, names, options):
    table = frame(seed=1).set_index(levels).rename_axis(names)
    check(load_panel(table, edges(), COLUMNS, options), links=edges())


def test_a_level_of_dates_is_the_period():
    table = frame().assign(year=lambda rows: pd.to_datetime(rows["year"].astype(str))).set_index(["year", "town"])
    check(panel := load_panel(table.rename_axis([None, None]), None, COLUMNS, {}))
    assert "second level" in panel.notes[0]


def test_polars():
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(frame(seed=1)).cast({"kind": polars.Categorical})
    for data in (table, table.lazy(), table.to_arrow()):
        check(load(data, edges()), links=edges())


def test_a_dask_frame_is_read_partition_by_partition(tmp_path, monkeypatch):
    monkeypatch.setattr(from_table, "read_batches", None)
    monkeypatch.setattr(dd.DataFrame, "compute", None)
    table = pd.concat([frame([1999]), frame(seed=1)], ignore_index=True)
    data = dd.from_pandas(table, chunksize=7).query("year > 2000")
    check(panel := load(data, edges()), links=edges())
    assert panel.scratch is not None
    check(load(data.set_index("town"), edges()), links=edges())
    ingest(data, tmp_path / "store", weights=edges(), **KEYS)
    check(load(tmp_path / "store"), links=edges())


def test_a_wide_dask_frame_with_coordinates():
    table = frame().pivot(index="town", columns="year").loc[UNITS]
    table = table.set_axis([f"{name}_{year}" for name, year in table.columns], axis=1).assign(east=range(10), north=0)
    long = frame().assign(east=lambda rows: rows["town"].map(UNITS.index), north=0)
    line = pd.DataFrame([(a, b, 1) for k, a in enumerate(UNITS) for j, b in enumerate(UNITS) if abs(k - j) == 1])
    for data, options in ((table.reset_index(), {"wide": COLUMNS}), (long, {})):
        check(load(dd.from_pandas(data, 3), distance_band=1.0, coordinates="east,north", **options), links=line)


def grid(lon):
    """Each value tells its period, row and column. Two cells are sea, where only the altitude is known."""
    heat = np.add.outer(np.add.outer([0.0, 1000], 100 * np.arange(3)), np.arange(len(lon)))
    heat[:, 1, 1] = heat[:, 0, 3] = np.nan
    variables = {"heat": (("time", "lat", "lon"), heat), "altitude": (("lon", "lat"), np.ones((len(lon), 3)))}
    return xr.Dataset(variables, {"time": [2001, 2002], "lat": [50, 40, 30], "lon": lon})


@pytest.mark.parametrize("rule", ["rook", "queen"])
@pytest.mark.parametrize("lon", [[0, 10, 20, 30], [0, 90, 180, 270], [0, 10, 340, 350], [170, 180, -170, -160]])
def test_a_grid_gives_its_own_neighbours(rule, lon):
    panel = load_panel(grid(lon), None, ["heat", "altitude"], {"contiguity": rule, "standardize": "none"})
    rows, columns = np.divmod(panel.read_unit_ids().astype(int), 4)
    assert panel.n_units == 10
    assert "less 2 cells" in panel.notes[0]
    np.testing.assert_array_equal(values(panel, "heat"), [100 * rows + columns, 1000 + 100 * rows + columns])
    east = np.array(lon)[columns]
    down, across = abs(rows[:, None] - rows), abs((east[:, None] - east + 180) % 360 - 180) / (lon[1] - lon[0])
    apart = down + across if rule == "rook" else np.maximum(down, across)
    np.testing.assert_array_equal(panel.matrix("lag").rows.read().toarray(), apart == 1)


def test_a_grid_in_chunks_in_a_file_and_in_a_store(tmp_path, either_size):
    data, options = grid([0, 10, 20, 30]), {"contiguity": "rook"}
    data["heat"][0, 2, 2] = np.nan
    expected = load_panel(data, None, ["heat"], options, keeps_gaps=True)
    assert (expected.n_units, np.isnan(values(expected, "heat")).sum()) == (10, 1)
    data.assign(lat_bnds=(("lat", "side"), np.ones((3, 2)))).to_netcdf(tmp_path / "a.nc", engine="scipy")
    ingest(tmp_path / "a.nc", tmp_path / "store", **options)
    chunked = data.transpose("lat", "time", "lon").chunk(lat=2, lon=3)
    for source, settings in ((chunked, options), (tmp_path / "a.nc", options), (tmp_path / "store", {})):
        panel = load_panel(source, None, ["heat"], settings, keeps_gaps=True)
        np.testing.assert_array_equal(values(panel, "heat"), values(expected, "heat"))
        assert (panel.matrix("lag").rows.read() != expected.matrix("lag").rows.read()).nnz == 0


def test_a_grid_serves_distances_too():
    panel = load_panel(grid([0, 10, 20, 30]), None, ["heat"], {"distance_band": 1000, "lonlat": "lon,lat"})
    assert panel.matrix("lag").rows.read().nnz == 2 * (2 + 1 + 3)  # only east and west, 715 to 963 km


def test_two_other_dimensions_are_no_grid():
    with pytest.raises(InputError, match="--unit"):
        load_panel(frame().set_index(["town", "year"]).to_xarray(), None, ["y"], {})
