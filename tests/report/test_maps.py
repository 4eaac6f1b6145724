"""Each unit keeps its own point from the weights to the map, and a map does not grow with the units."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelpipe as pp
from panelpipe.io.load import load_panel
from panelpipe.io.store.reader import Store
from panelpipe.io.update import update_store
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.report import maps
from panelpipe.report.exhibits import exhibits_of

KEYS = {"unit": "unit", "time": "time"}
BUILT = {**KEYS, "coordinates": "east,north", "nearest": 3}


def towns(n_units=40, n_periods=3, corner=(0, 0), size=(2, 1)):
    """In shuffled rows, so that neither the order of the ids nor that of the rows is the order of the places."""
    random = np.random.default_rng(1)
    units = pd.DataFrame(corner + size * random.random((n_units, 2)), columns=["east", "north"])
    table = units.assign(unit=random.permutation(n_units)).merge(pd.DataFrame({"time": range(n_periods)}), "cross")
    table[["x", "y"]] = random.standard_normal((len(table), 2))
    return table.sample(frac=1, random_state=1, ignore_index=True)


def assert_placed(panel, table):
    expected = table.groupby("unit")[["east", "north"]].first().loc[panel.read_unit_ids().astype(int)]
    assert panel.places.read() == pytest.approx(expected.to_numpy())


def mapped(table, options=BUILT, tile=None):
    panel = load_panel(table, None, ["x", "y"], options, keeps_gaps=True)
    model = Specification.of(parse_formula("y ~ x"), replace(panel, tile=tile or panel.tile))
    return exhibits_of(model.absorbing(Absorbed.named("unit")))["maps"], panel


def expected_residuals(table, period):
    """East, north and the standardised residual of each unit that has one."""
    table = table.dropna()
    x, y = (table[name] - table.groupby("unit")[name].transform("mean") for name in "xy")
    errors = y - x * (x @ y) / (x @ x)
    return table.assign(error=errors / errors.std(ddof=0)).query(f"time == {period}")[["east", "north", "error"]]


def on_sheet(points, table):
    places = table[["east", "north"]].to_numpy()
    return (points - places.min(axis=0)) / np.ptp(places, axis=0).max()


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("n_units", [40, 3000])
def test_places_follow_the_units_through_reordering_and_dropping(tmp_path, n_units, stored):
    table = towns(n_units)
    table.loc[table.unit == 7, "y"] = np.nan
    data, weights = table[table.unit != 3].drop(columns=["east", "north"]), table[table.unit != 5]
    options = {**BUILT, "unmatched": "drop"}
    if stored:
        pp.ingest(data, tmp_path / "s", weights=weights, **options)
        data, weights, options = tmp_path / "s", None, {}
        assert_placed(load_panel(data, None, ["x"], {}), table)
    panel = load_panel(data, weights, ["y"], {**options, "missing": "drop-units"})
    assert panel.n_units == n_units - 3
    assert (np.diff(panel.read_unit_ids().astype(int)) < 0).any() == (n_units > 40)
    assert_placed(panel, table)


def test_a_store_keeps_its_places_under_other_weights(tmp_path):
    table = towns()
    pp.ingest(table, tmp_path / "s", **BUILT)
    ring = pp.Weights(np.roll(np.eye(30), 1, axis=1), np.arange(39, 9, -1))
    assert_placed(load_panel(tmp_path / "s", ring, ["y"], {"unmatched": "drop"}), table)
    stored = xr.open_zarr(tmp_path / "s", group="weights/places", consolidated=False)
    assert sorted(stored.x.values) == sorted(set(table.east))


def test_weights_that_were_read_beforehand_keep_their_places():
    table = towns()
    weights = pp.Weights.read(table, coordinates="east,north", nearest=3)
    assert_placed(load_panel(table, weights, ["y"], {**KEYS, "undirected": True}), table)


def test_polygons_give_their_centroids():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    table = towns(12, 1).assign(east=lambda t: t.unit * 5 % 12 + 0.5, north=0.5)
    shapes = geopandas.GeoDataFrame(table, geometry=shapely.box(table.east - 0.5, 0, table.east + 0.5, 1), crs=4326)
    panel = load_panel(table, shapes, ["y"], {**KEYS, "contiguity": "rook"})
    assert_placed(panel, table)
    assert panel.places.in_degrees


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_a_grid_gives_its_cells_coordinates(dims):
    grid = xr.Dataset(coords={"lat": [50, 40, 30], "lon": [0, 10, 20, 30]})
    grid["code"] = (1000.0 * grid.lon + grid.lat).where(grid.lon + grid.lat != 50).transpose(*dims)
    panel = load_panel(grid, None, ["code"], {"contiguity": "rook"})
    assert (panel.places.read() @ (1000, 1)).tolist() == panel.variables["code"].values.read()[0].tolist()
    assert panel.places.in_degrees


def test_an_update_appends_periods_and_rewrites_places_that_moved(tmp_path):
    table, store = towns(), tmp_path / "s"
    plain = pp.Weights.read(table, coordinates="east,north", nearest=3)
    plain = pp.Weights(plain.matrix, plain.ids)
    update_store(table[table.time < 1], store, plain, KEYS)
    assert "places" not in Store.open(store).manifest
    assert "coordinates" in str(update_store(table[table.time < 2], store, None, BUILT))
    assert update_store(table, store, None, BUILT).action == "appended"
    assert_placed(load_panel(store, None, ["y"], {}), table)
    update_store(table, store, plain, KEYS)
    assert not (store / "weights" / "places").exists()


@pytest.mark.parametrize("tile", [None, (2, 15)])
def test_the_maps_show_the_latest_residuals_and_every_link(tile):
    table = towns()
    found, panel = mapped(table, tile=tile)
    expected = expected_residuals(table, 2).sort_values("east").to_numpy()
    order = np.argsort(np.array(found["points"])[:, 0])
    assert found["period"] == "2"
    assert np.array(found["points"])[order] == pytest.approx(on_sheet(expected[:, :2], table), abs=6e-5)
    assert np.array(found["residuals"])[order] == pytest.approx(expected[:, 2], abs=6e-3)

    points, ends = list(map(tuple, found["points"])), zip(*panel.matrix("lag").rows.read().nonzero(), strict=True)
    pairs = {frozenset((points[one], points[other])) for one, other in ends}
    assert {frozenset((tuple(line[:2]), tuple(line[2:]))) for line in found["lines"]} == pairs
    assert found["pairs"] == len(found["lines"]) == len(pairs)


def test_a_last_period_that_is_mostly_empty_is_passed_over():
    table = towns(n_periods=4)
    table.loc[((table.time == 3) & (table.unit > 9)) | ((table.time == 2) & (table.unit == 0)), "y"] = np.nan
    found, _ = mapped(table)
    assert (found["period"], found["residuals"].count(None)) == ("2", 1)
    shown = sorted(value for value in found["residuals"] if value is not None)
    assert shown == pytest.approx(sorted(expected_residuals(table, 2).error), abs=6e-3)


def test_many_units_are_binned_and_their_links_thinned(monkeypatch):
    for name, most in {"MOST_UNITS": 100, "MOST_SQUARES": 8, "MOST_LINES": 50}.items():
        monkeypatch.setattr(maps, name, most)
    table = towns(900)
    found, _ = mapped(table, tile=(2, 300))
    expected = expected_residuals(table, 2).to_numpy()
    across, up = on_sheet(expected[:, :2], table).T
    edges = np.arange(len(found["squares"]) + 1) / 8, np.arange(9) / 8
    sums, counts = (np.histogram2d(up, across, edges, weights=weights)[0] for weights in (expected[:, 2], None))
    with np.errstate(invalid="ignore"):
        assert np.array(found["squares"], float) == pytest.approx(sums / np.sqrt(counts), abs=6e-3, nan_ok=True)
    assert counts.sum() == 900
    assert abs(len(found["lines"]) - 50) <= 2
    assert len(json.dumps(found)) < 3000


def test_degrees_keep_their_shape_across_the_date_line():
    table = towns(corner=(170, 55), size=(20, 10))
    wide, high = np.ptp(table[["east", "north"]].to_numpy(), axis=0)
    shrinking = np.cos(np.radians(table.north.min() + high / 2))
    table["east"] = (table.east + 180) % 360 - 180
    found, _ = mapped(table, {**KEYS, "lonlat": "east,north", "nearest": 3})
    assert found["size"][0] / found["size"][1] == pytest.approx(wide * shrinking / high, abs=1e-3)


@pytest.mark.parametrize("size", [(1, 0), (0, 1), (0, 0)])
def test_units_on_a_line_or_at_one_place_are_drawn(size):
    page = pp.fit("y ~ x", towns(size=size), **BUILT).to_html()
    assert "residuals-caption" in page
    assert "links-caption" in page
