"""Maps as they come: in every format and encoding, with gaps, broken rings and the edge of the world."""

import gzip
import zipfile

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

from panelpipe.io.weights.maps import is_map
from panelpipe.io.weights.weights import Weights, resolve
from tests.io.weights.helpers import advised, dense, join, refusal, write
from tests.io.weights.test_build import EXAMPLES

IDS = list("abcdefghi")
CELLS = np.array([(x, y) for y in range(3) for x in range(3)])
STEPS = abs(CELLS[:, None] - CELLS)
RULES = {"rook": (STEPS.sum(axis=2) == 1).tolist(), "queen": (STEPS.max(axis=2) == 1).tolist()}


def grid(shapes=None, crs=3857):
    shapes = shapely.box(*CELLS.T, *(CELLS + 1).T) if shapes is None else shapes
    return geopandas.GeoDataFrame({"unit": IDS[: len(shapes)]}, geometry=list(shapes), crs=crs)


def saved(frame, folder, name):
    path = folder / name
    if name.endswith("parquet"):
        frame.to_parquet(path)
    elif name.endswith(".zip"):
        frame.to_file(folder / "part.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in folder.glob("part.*"):
                archive.write(part, ("maps/" if "folder" in name else "") + part.name)
    elif name.endswith(".gz"):
        path.write_bytes(gzip.compress(saved(frame, folder, name[:-3]).read_bytes()))
    else:
        frame.to_file(path)
    return path


@pytest.mark.parametrize(
    "name", ["m.shp", "m.gpkg", "m.geojson", "m.geojson.gz", "m.fgb", "m.zip", "folder.zip", "m.parquet"]
)
def test_every_format_serves_every_builder(tmp_path, name):
    path = saved(grid(), tmp_path, name)
    assert is_map(path)
    assert "give one of --contiguity" in refusal(path)
    assert dense(path, IDS, contiguity="rook") == dense(path, IDS, distance_band=1) == RULES["rook"]
    assert dense(path, IDS, nearest=2) == dense(grid(), IDS, nearest=2)


def test_zipped_and_parquet_tables_are_no_maps(tmp_path):
    places = pd.DataFrame(CELLS, columns=["x", "y"]).assign(unit=IDS)
    places.to_csv(tmp_path / "p.zip")
    places.to_parquet(tmp_path / "p.parquet")
    for path in (tmp_path / "p.zip", tmp_path / "p.parquet"):
        assert not is_map(path)
        assert dense(path, IDS, distance_band=1, coordinates="x,y") == RULES["rook"]


@pytest.mark.parametrize("builder", [{"contiguity": "rook"}, {"distance_band": 1}])
def test_a_row_without_a_shape_or_an_id(builder):
    frame = pd.concat([grid(), geopandas.GeoDataFrame({"unit": ["z"]}, geometry=[None], crs=3857)])
    assert dense(frame, IDS, **builder) == RULES["rook"]
    message = refusal(frame, [*IDS, "z"], **builder)
    assert "no shape ('z')" in message
    assert dense(frame, [*IDS, "z"], **builder, **advised(message, "--unmatched")) == RULES["rook"]
    lake = pd.concat([grid(), grid([shapely.box(3, 0, 4, 1)]).assign(unit=None)])
    assert dense(lake, IDS, **builder, **advised(refusal(lake, IDS, **builder), "--unmatched")) == RULES["rook"]


def test_a_unit_without_coordinates_is_dropped_on_request(tmp_path):
    path, options = write(tmp_path, "p.csv", "unit,x,y\na,0,0\nb,,\nc,1,0\n"), {"nearest": 1, "coordinates": "x,y"}
    matrix, kept, _, _ = join(path, "a b c", **options, **advised(refusal(path, **options), "--unmatched"))
    assert (matrix.nnz, list(kept)) == (2, [0, 2])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("error", ["gaps", "overlaps", "noise"])
def test_rounding_neither_makes_nor_breaks_a_border(rule, error):
    shapes = np.asarray(grid().geometry)
    if error == "noise":
        rng = np.random.default_rng(0)
        noise = rng.uniform(-1e-9, 1e-9, (9, 4, 2))
        shapes = shapely.polygons(shapely.get_coordinates(shapes).reshape(9, 5, 2)[:, :4] + noise)
    else:
        shapes = shapely.buffer(shapes, -1e-9 if error == "gaps" else 1e-9, join_style="mitre")
    matrix, _, notes, _ = join(grid(shapes), IDS, contiguity=rule)
    assert matrix.toarray().tolist() == RULES[rule]
    assert "lie within 1e-05 map units" in notes[1]


def test_real_maps_with_gaps_and_with_crowded_corners():
    """Tokyo's polygons are up to 2 mm apart. Some of Chicago's corners have several vertices within an inch."""
    tokyo = Weights.read(EXAMPLES / "tokyo/tokyomet262.shp", contiguity="queen", weights_id="AreaID")
    shapes = np.asarray(geopandas.read_file(EXAMPLES / "tokyo/tokyomet262.shp").geometry)
    assert tokyo.matrix.nnz == shapely.STRtree(shapes).query(shapes, "dwithin", 0.002).shape[1] - 262 == 1390
    chicago = geopandas.read_file(EXAMPLES / "chicago/Chicago77.shp").assign(unit=range(77))
    shared = libpysal.graph.Graph.build_contiguity(chicago).sparse
    assert (Weights.read(chicago, contiguity="rook").matrix != shared).nnz == 0


def test_a_strait_is_no_border():
    assert not join(grid([shapely.box(0, 0, 1, 1), shapely.box(1.001, 0, 2, 1)]), "a b", contiguity="queen").matrix.nnz


def test_an_invalid_polygon_keeps_its_neighbours_and_its_centre():
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    with_line = shapely.GeometryCollection([shapely.box(3, 0, 4, 2), shapely.LineString([(8, 8), (9, 9)])])
    frame = grid([bow_tie, shapely.box(2, 0.5, 3, 1.5), with_line])
    matrix, _, notes, _ = join(frame, "a b c", contiguity="rook")
    assert matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert "Repaired 2 invalid polygons" in notes[1]
    assert dense(frame, "a b c", distance_band=9, weights_values="given")[0] == pytest.approx([0, 1.5, 2.5])


@pytest.mark.parametrize("cut", ["between units", "in two parts", "within a ring"])
def test_the_edge_of_the_world_changes_nothing(cut):
    west = 179 if cut == "between units" else 178.5
    shapes = shapely.transform(np.asarray(grid().geometry), lambda points: points + np.array([west, 60]))
    if cut == "within a ring":
        moved = shapely.transform(shapes, lambda points: np.where(points > 180, points - 360, points))
    else:
        left, right = (shapely.clip_by_rect(shapes, x, 0, x + 90, 90) for x in (90, 180))
        moved = shapely.union(left, shapely.transform(right, lambda points: points - np.array([360, 0])))
    for rule, expected in RULES.items():
        assert dense(grid(moved, 4326), IDS, contiguity=rule) == expected
    options = {"distance_band": 500, "weights_values": "given"}
    elsewhere = grid(shapely.transform(shapes, lambda points: points - np.array([100, 0])), 4326)
    np.testing.assert_allclose(dense(grid(moved, 4326), IDS, **options), dense(elsewhere, IDS, **options), rtol=1e-9)


def test_a_cap_is_centred_on_its_pole():
    frame = grid([shapely.box(-180, -90, 180, -70), shapely.box(10, -1, 12, 1)], 4326)
    assert dense(frame, "a b", nearest=1, weights_values="given")[0][1] == pytest.approx(6371.0088 * np.pi / 2)


@pytest.mark.parametrize(
    ("names", "encoding", "declared"),
    [
        ("北京 天津", "gbk", False),
        ("北京 天津", "utf-8", False),
        ("Åsa Mölle", "utf-8", True),
        ("Åsa Mölle", "cp1252", True),
    ],
)
def test_a_shapefile_has_its_own_encoding(tmp_path, names, encoding, declared):
    frame = grid().iloc[:2].assign(unit=names.split()).rename(columns={"unit": names[:2]})
    frame.to_file(path := tmp_path / "m.shp", encoding=encoding)
    if not declared:
        path.with_suffix(".cpg").unlink()
    weights = resolve(path, {"contiguity": "rook", "weights_id": names[:2]}, {"encoding": "gbk"})
    assert set(weights.ids) == set(names.split())


def test_the_layers_of_an_archive(tmp_path):
    path = saved(grid(), tmp_path, "m.zip")
    with zipfile.ZipFile(path, "a") as archive:
        archive.write(saved(grid().iloc[:2], tmp_path, "few.geojson"), "few.geojson")
    assert "--weights-layer" in refusal(path, contiguity="rook")
    assert len(Weights.read(path, contiguity="rook", weights_layer="few").ids) == 2
