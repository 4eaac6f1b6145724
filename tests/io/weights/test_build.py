import sys
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from panelpipe.io.weights.weights import Weights
from tests.io.weights.helpers import dense, join, refusal, ties, write

EXAMPLES = Path(libpysal.__file__).parent / "examples"


def squares(crs=3857):
    boxes = [shapely.box(x, y, x + 1, y + 1) for y in (0, 1) for x in (0, 1)]
    return geopandas.GeoDataFrame({"name": list("abcd")}, geometry=boxes, crs=crs).iloc[[2, 0, 3, 1]]


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_rook_and_queen_from_each_map_format(tmp_path, suffix):
    squares().to_file(path := tmp_path / f"map.{suffix}")
    rook = [[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]
    assert dense(path, "a b c d", contiguity="rook", unit="name") == rook
    assert dense(path, "a b c d", contiguity="queen", weights_id="NAME") == (1 - np.eye(4)).tolist()
    assert "--contiguity" in refusal(path)
    assert "--weights-id" in refusal(path, contiguity="rook", unit="fips")


def test_real_borders_equal_the_published_file():
    built = Weights.read(EXAMPLES / "virginia/virginia.shp", contiguity="rook", weights_id="POLY_ID")
    assert ties(built) == ties(Weights.read(EXAMPLES / "virginia/virginia_rook.gal"))


def test_polygons_meet_without_a_shared_vertex_and_an_island_stays():
    boxes = [shapely.box(0, 0, 2, 1), shapely.box(1, 1, 3, 2), shapely.box(8, 8, 9, 9)]
    wall = geopandas.GeoDataFrame({"unit": list("abc")}, geometry=boxes)
    assert dense(pd.concat([wall, wall]), "a b c", contiguity="rook") == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert "different polygons under one id: 'a'" in refusal(wall.assign(unit=list("aba")), contiguity="rook")
    assert "no polygon" in refusal(wall.set_geometry(wall.centroid), contiguity="rook")


@pytest.mark.parametrize("rule", ["rook", "queen"])
def test_a_sliver_of_overlap_is_a_border(rule):
    boxes = [shapely.box(0, 0, 1, 1), shapely.box(0.999, 0.1, 2, 0.9)]
    matrix, _, notes, _ = join(geopandas.GeoDataFrame({"unit": list("ab")}, geometry=boxes), "a b", contiguity=rule)
    assert matrix.nnz == 2
    assert "1 pair of polygons that overlap" in notes[1]


def test_a_map_says_whether_it_is_in_degrees():
    assert "great-circle" in join(squares(4326), "a b c d", distance_band=112, unit="name").notes[0]
    assert np.sum(dense(squares(4326), "a b c d", distance_band=112, unit="name")) == 8
    assert np.sum(dense(squares(), "a b c d", distance_band=112, unit="name")) == 12
    assert "may or may not be degrees" in refusal(squares(None), nearest=1, unit="name")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert "panelpipe[geo]" in refusal(write(tmp_path, "map.gpkg", ""), contiguity="rook")


def test_a_damaged_map_is_an_input_error(tmp_path):
    assert "Cannot read map.shp" in refusal(write(tmp_path, "map.shp", "not a map"), contiguity="rook")


@pytest.mark.parametrize("option", ["coordinates", "lonlat"])
def test_neighbours_equal_a_search_of_all_distances(option):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"unit": range(60), "x": rng.uniform(-180, 180, 60), "y": rng.uniform(-90, 90, 60)})
    x, y = (np.repeat(frame[[axis]].to_numpy(), 60, axis=1) for axis in "xy")
    if option == "lonlat":
        distances = pyproj.Geod(a=6371008.8, f=0).inv(x, y, x.T, y.T)[2] / 1000
    else:
        distances = np.hypot(x - x.T, y - y.T)
    np.fill_diagonal(distances, np.inf)
    panel, options = pd.concat([frame, frame]).sample(frac=1, random_state=0), {option: "x,y"}
    nearest = distances <= np.sort(distances)[:, [2]]
    assert (nearest != nearest.T).any()
    np.testing.assert_array_equal(dense(panel, range(60), nearest=3, **options), nearest)
    band = float(np.quantile(distances, 0.2)) * 1.001
    found = dense(panel, range(60), distance_band=band, weights_values="inverse", **options)
    np.testing.assert_allclose(found, (distances <= band) / distances, rtol=1e-10)
    dataset = xr.Dataset.from_dataframe(frame.set_index("unit"))
    np.testing.assert_array_equal(dense(dataset, range(60), nearest=3, **options), nearest)


@pytest.mark.parametrize("count", [1, 2, 5, 29])
def test_the_lowest_id_settles_equal_distances_in_any_row_order(count):
    points = np.array([(k % 5, k // 5 % 3) for k in range(30)])
    squared = ((points[:, None] - points) ** 2).sum(axis=2) + 99 * np.eye(30)
    expected = np.argsort(np.argsort(squared, kind="stable")) < count
    frame = pd.DataFrame(points * 0.1, columns=["x", "y"]).rename_axis("unit").sample(frac=1, random_state=count)
    np.testing.assert_array_equal(dense(frame, range(30), nearest=count, coordinates="x,y", unit="unit"), expected)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("", {"nearest": 3, "coordinates": "x,y"}, "from 1 to 2"),
        ("", {"nearest": 1}, "--coordinates X,Y or --lonlat"),
        ("", {"coordinates": "x,y"}, "add --nearest"),
        ("", {"nearest": 1, "distance_band": 2, "coordinates": "x,y"}, "give one of"),
        ("", {"distance_band": 0.1, "coordinates": "x,y"}, "Widen"),
        ("", {"distance_band": -1, "coordinates": "x,y"}, "positive"),
        ("", {"contiguity": "rook"}, "needs polygons"),
        ("a,5,5\n", {"nearest": 1, "coordinates": "x,y"}, "'a' more than one place"),
        ("d,NA,5\n", {"nearest": 1, "coordinates": "x,y"}, "no coordinates for 'd'"),
        ("d,40,-100\n", {"nearest": 1, "lonlat": "x,y"}, "longitude first"),
    ],
)
def test_what_cannot_be_built_is_explained(tmp_path, rows, options, words):
    assert words in refusal(write(tmp_path, "places.csv", f"unit,x,y\na,0,0\nb,1,0\nc,3,0\n{rows}"), **options)


@pytest.mark.parametrize("options", [{"distance_band": 1e6}, {"nearest": 15_000}])
def test_too_many_links_are_refused_before_they_are_built(options):
    line = pd.DataFrame({"unit": range(20_000), "x": range(20_000), "y": 0})
    assert "the limit is" in refusal(line, coordinates="x,y", **options)


def test_a_crowd_at_one_place_is_refused_before_the_search():
    crowd = pd.DataFrame({"unit": range(100_000), "x": 0, "y": 0})
    assert "100,000 units are at (0, 0)" in refusal(crowd, lonlat="x,y", nearest=1)
