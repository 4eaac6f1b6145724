"""Matrices and lists of ties as people and other programs keep them. Each is the same small network."""

import networkx
import numpy as np
import pandas as pd
import pytest
import rdata

from panelpipe.io.weights.weights import Weights, resolve
from tests.io.weights.helpers import advised, dense, join, refusal, ties, write

GRAPH = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(3, 4))
GRID = networkx.to_numpy_array(GRAPH, dtype=int)
ONE_WAY = GRID * np.arange(1, 13)
CODES, LETTERS = list(range(101, 113)), list("ABCDEFGHIJKL")
NAMES = [f"Place {letter}" for letter in LETTERS]
EDGES = [(CODES[i], CODES[j]) for i, j in GRAPH.edges]


def matrix(columns=CODES, values=ONE_WAY, **labels):
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(values, columns=columns)], axis=1)


def saved(frame, folder, form):
    if form == "frame":
        return frame
    path = folder / f"w.{form}"
    if form == "parquet":
        frame.rename(columns=str).to_parquet(path, index=False)
    else:
        (frame.to_excel if form == "xlsx" else frame.to_csv)(path, index=False)
    return path


LAYOUTS = {
    "letters on both sides": (matrix(LETTERS, sector=LETTERS).iloc[::-1], LETTERS),
    "decimal codes above": (matrix([f"{k}.1" for k in CODES]), [f"{k}.1" for k in CODES]),
    "letters above": (matrix(LETTERS), LETTERS),
    "letters above row numbers": (matrix(LETTERS, **{"": range(1, 13)}), LETTERS),
    "code and name": (matrix(code=CODES, name=NAMES).iloc[::-1], CODES),
    "name and code": (matrix(name=NAMES, code=CODES).iloc[::-1], CODES),
    "names above": (matrix(NAMES, unit=CODES, name=NAMES).iloc[::-1], CODES),
    "name last": (matrix(code=CODES).assign(name=NAMES), CODES),
    "row number, code and R's names": (matrix([f"X{k}" for k in CODES], **{"": range(12), "id": CODES}), CODES),
    "counted from 0": (matrix(range(12), id=CODES), CODES),
    "counted from 1": (matrix(range(1, 13), id=CODES), CODES),
    "counted from 0 beside ids from 1": (matrix(range(12), id=range(1, 13)), range(1, 13)),
    "counted beside code and name": (matrix([f"v{k}" for k in range(1, 13)], code=CODES, name=NAMES), CODES),
    "blanks": (matrix(values=np.where(GRID, ONE_WAY, np.nan), id=CODES), CODES),
}


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "frame"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_alike_from_every_table(tmp_path, layout, form):
    frame, ids = LAYOUTS[layout]
    assert dense(saved(frame, tmp_path, form), list(ids)) == ONE_WAY.tolist()


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "frame"])
def test_truth_values(tmp_path, form):
    assert dense(saved(matrix(values=GRID > 0, id=CODES), tmp_path, form), CODES) == GRID.tolist()


def test_the_user_chooses_among_label_columns(tmp_path):
    path = saved(matrix(NAMES, name=NAMES, code=CODES), tmp_path, "csv")
    assert "--weights-id" in refusal(path, CODES)
    assert dense(path, CODES, weights_id="code") == dense(path, CODES, unit="code") == ONE_WAY.tolist()
    path = saved(matrix(code=CODES, name=NAMES), tmp_path, "csv")
    assert "--weights-id names another" in refusal(path, NAMES)
    assert dense(path, NAMES, weights_id="name") == ONE_WAY.tolist()


def test_two_rows_of_labels_and_labels_that_differ(tmp_path):
    text = matrix(code=CODES, name=NAMES).to_csv(index=False)
    assert dense(write(tmp_path, "w.csv", ",," + ",".join(LETTERS) + "\n" + text), CODES) == ONE_WAY.tolist()
    text = matrix(LETTERS, code=CODES, name=NAMES).to_csv(index=False)
    assert "delete the top row" in refusal(write(tmp_path, "w.csv", text), CODES)
    assert dense(write(tmp_path, "w.csv", text.partition("\n")[2]), CODES) == ONE_WAY.tolist()


def test_a_column_of_numbers_without_a_row_stops():
    assert "no row for its column 'Year'" in refusal(matrix(id=CODES).assign(Year=1998), CODES)
    assert "must be square" in refusal(matrix(id=CODES).iloc[1:], CODES)
    assert "must be square" in refusal(matrix(id=CODES).drop(columns=105), CODES)
    assert "must be square" in refusal(matrix(LETTERS, id=LETTERS).iloc[:3], LETTERS)
    assert "must be square" in refusal(matrix([f"v{k}" for k in range(1, 13)], id=CODES).iloc[1:], CODES)


@pytest.mark.parametrize("width", range(2, 7))
def test_a_header_alone_lists_no_ties(tmp_path, width):
    assert "lists no ties" in refusal(write(tmp_path, "w.csv", ",".join(NAMES[:width])), NAMES)


def test_blanks_beside_written_zeros_are_missing():
    values = ONE_WAY.astype(float)
    values[0, 1] = np.nan
    assert "1 missing (NaN) weight: 101 -> 102" in refusal(matrix(values=values, id=CODES), CODES)


@pytest.mark.parametrize("zero", [0, np.nan])
def test_one_triangle_is_not_taken_for_one_way_ties(tmp_path, zero):
    values = np.where(np.tri(12), np.where(GRID, 1, zero), np.nan)
    path = saved(matrix(values=values, id=CODES), tmp_path, "csv")
    assert "give --undirected" in refusal(path, CODES)
    assert dense(path, CODES, undirected=True) == GRID.tolist()
    assert "--undirected" in join(matrix(values=np.tril(GRID), id=CODES), CODES).notes[0]


def test_whole_distances_are_not_taken_for_labels(tmp_path):
    places = np.array([0, 50, 90, 120, 200])
    distances = abs(places[:, None] - places)
    path = write(tmp_path, "w.csv", pd.DataFrame(distances).to_csv(header=False, index=False))
    assert dense(path, "a b c d e", **advised(refusal(path, "a b c d e"), "--positions-from")) == distances.tolist()
    counted = pd.DataFrame(distances, columns=["V1", "V2", "V3", "V4", "V5"])
    assert dense(counted, "a b c d e", positions_from=1) == distances.tolist()


def test_a_short_edge_list_is_not_taken_for_a_matrix():
    frame = pd.DataFrame({"i": [1, 2, 3, 4], "j": [2, 3, 4, 1], "w": [5, 6, 7, 8], "year": 2020})
    assert ties(Weights.read(frame)) == {("1", "2"): 5, ("2", "3"): 6, ("3", "4"): 7, ("4", "1"): 8}
    assert len(ties(Weights.read(frame.iloc[:, :3].set_axis(range(3), axis=1)))) == 4


def edge_list(**columns):
    return pd.DataFrame(EDGES, columns=["Source", "Target"]).assign(**columns)


def test_gephi_says_which_ties_are_undirected(tmp_path):
    once = edge_list(Type="Undirected", Id=range(17), Label="")
    twice = pd.concat([once, once.rename(columns={"Source": "Target", "Target": "Source"})]).assign(Weight=1)
    for frame in (once, twice):
        assert dense(saved(frame, tmp_path, "csv"), CODES) == GRID.tolist()
    assert dense(once, CODES, edge_columns="Source,Target") == GRID.tolist()
    mixed = write(tmp_path, "w.csv", "Source,Target,Type,Weight\na,b,Undirected,2\nb,c,Directed,3\n")
    assert dense(mixed, "a b c") == [[0, 2, 0], [2, 0, 3], [0, 0, 0]]
    mixed.write_text(mixed.read_text() + "b,a,Directed,1\n")
    assert "different weight in each direction" in refusal(mixed)


@pytest.mark.parametrize("name", ["trade flow", ""])
@pytest.mark.parametrize("values", [np.arange(17) % 3 * 1.5, np.arange(17) % 2 == 0])
def test_a_column_that_may_be_the_weights_stops_among_others(tmp_path, name, values):
    path = saved(edge_list(year=2020, kind=list("xy" * 8 + "x"), **{name: values}), tmp_path, "csv")
    message = refusal(path, CODES)
    weighted = Weights.read(path, **advised(message, "--edge-columns"))
    assert ties(weighted) == {(str(i), str(j)): w for (i, j), w in zip(EDGES, values, strict=True) if w}
    assert dense(path, CODES, **advised(message, "--edge-columns", 1)) == np.triu(GRID).tolist()


def test_groups_ranks_and_words_are_no_weights(tmp_path):
    rows = "village,source,target,rank,kind\n1,a,b,1,kin\n1,a,c,2,work\n1,b,a,1,kin\n2,d,e,1,kin\n"
    aligned = join(write(tmp_path, "w.csv", rows), "a b c d e")
    assert aligned.matrix.data.tolist() == [1, 1, 1, 1]
    assert "Ignored the edge list's columns 'village', 'rank', 'kind'." in aligned.notes


def test_the_table_that_arcgis_exports(tmp_path):
    path = write(tmp_path, "w.csv", "Field1,MY_ID,NID,WEIGHT\n0,1,2,0.5\n0,2,1,1\n")
    assert dense(path, "1 2") == [[0, 0.5], [1, 0]]


@pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])
def test_nominations_side_by_side(tmp_path, form):
    frame = pd.DataFrame([[CODES[i], *(CODES[j] for j in GRAPH[i]), None, None][:5] for i in GRAPH])
    frame.columns = ["id", "friend1", "friend2", "friend3", "friend4"]
    assert dense(saved(frame, tmp_path, form), CODES) == GRID.tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_an_inla_graph_has_counts_before_its_neighbours(tmp_path, first):
    lines = [" ".join(map(str, [i + first, len(GRAPH[i]), *(j + first for j in GRAPH[i])])) for i in GRAPH]
    path = write(tmp_path, "map.adj", "\n".join(["13", *lines, f"{12 + first} 0"]))
    expected = np.pad(GRID, (0, 1)).tolist()
    assert dense(path, range(first, first + 13), repeated_ties="drop") == expected
    assert dense(path, [*NAMES, "Isle"], **advised(refusal(path, [*NAMES, "Isle"]), "--positions-from")) == expected
    path.write_text(path.read_text() + " 3")
    assert "Line 14" in refusal(path, repeated_ties="drop")


def test_statas_export_without_ids(tmp_path):
    path = write(tmp_path, "w.txt", "12\n" + pd.DataFrame(ONE_WAY).to_csv(sep=" ", header=False, index=False))
    assert dense(path, CODES, **advised(refusal(path, CODES), "--positions-from")) == ONE_WAY.tolist()


@pytest.mark.parametrize("kind", [networkx.Graph, networkx.DiGraph])
def test_files_that_networkx_writes(tmp_path, kind):
    values = GRID * 2.5 if kind is networkx.Graph else ONE_WAY
    graph = networkx.from_numpy_array(values, create_using=kind, nodelist=NAMES)
    networkx.write_pajek(graph, tmp_path / "w.net")
    assert dense(tmp_path / "w.net", NAMES) == values.tolist()
    graph = networkx.relabel_nodes(graph, dict(zip(NAMES, CODES, strict=True)))
    graph[101][102]["weight"] = np.float64(graph[101][102]["weight"])
    networkx.write_edgelist(graph, tmp_path / "w.edgelist")
    assert dense(tmp_path / "w.edgelist", CODES, undirected=kind is networkx.Graph) == values.tolist()


def test_an_attribute_of_another_name_is_used_on_request(tmp_path):
    graph = networkx.DiGraph([("a", "b", {"calls": 2}), ("b", "a", {"calls": 3})])
    networkx.write_edgelist(graph, path := tmp_path / "w.txt")
    option = advised(refusal(path), "--edge-columns")
    assert dense(path, "a b", **option) == dense(graph, "a b", **option) == [[0, 2], [3, 0]]
    assert "('calls')" in join(graph, "a b").notes[0]


@pytest.mark.parametrize(
    "body",
    [
        "*Arcs\n1 2 1 c Blue\n*Edges\n2 3\n1 3 1.0\n",
        "*Arcslist\n1 2\n*Edgeslist\n3 1 2\n",
        "*Matrix\n0 1 1\n0 0 1\n1 1 0\n",
    ],
)
def test_the_sections_of_a_pajek_file(tmp_path, body):
    path = write(tmp_path, "w.paj", f'% made by hand\n*Network one\n*Vertices 3\n1 "a" 0.1 0.2\n2 b\n{body}')
    assert dense(path, "a b 3") == [[0, 1, 1], [0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("w.swm", "anything", "Convert Spatial Weights Matrix to Table"),
        ("w.txt", "DL n=2\nformat = edgelist1\ndata:\n1 2\n", "UCINET"),
        ("w.##h", "anything", "UCINET"),
        ("w.txt", "list( num = c(1, 1),\nadj = c(2, 1))", "WinBUGS"),
        ("w.stswm", "anything", "spmatrix export"),
        ("w.net", "*Vertices 2\n*Arcs\n1 3\n", "from 1 to 2"),
        ("w.net", "*Vertices 2\n*Arcs\n1 2\n*Vertices 2\n", "one network"),
        ("w.net", "*Vertices 400000000\n*Arcs\n1 2\n", "Check its header"),
        ("w.txt", "a b {}\nb c {'weight': \n", "Line 2"),
    ],
)
def test_other_files_are_named(tmp_path, name, content, words):
    assert words in refusal(write(tmp_path, name, content))


def test_matrices_and_edge_lists_in_r_files(tmp_path):
    rdata.write_rda(path := tmp_path / "w.RData", {"W": ONE_WAY * 1.0, "ties": edge_list(), "n": 12})
    assert dense(path, CODES, positions_from=1) == ONE_WAY.tolist()
    assert dense(path, CODES, weights_layer="ties", undirected=True) == GRID.tolist()
    rdata.write_rds(path := tmp_path / "w.rds", matrix(NAMES).set_axis(pd.Index(NAMES, object)).iloc[::-1])
    assert dense(path, NAMES) == ONE_WAY.tolist()
    rdata.write_rds(path, [np.array([2]), np.array([1])])
    assert "write.nb.gal" in refusal(path)


def test_an_r_matrix_is_joined_by_its_names(tmp_path):
    def vector(kind, cells):
        return f"{kind}\n{len(cells)}\n" + "".join(f"{cell}\n" for cell in cells)

    def attribute(name):
        return f"1026\n1\n262153\n{len(name)}\n{name}\n"

    names = "".join(vector(16, [f"262153\n1\n{letter}" for letter in side]) for side in (LETTERS[::-1], LETTERS))
    body = vector(526, ONE_WAY[::-1].ravel("F")) + attribute("dim") + vector(13, [12, 12]) + attribute("dimnames")
    path = write(tmp_path, "w.rds", f"A\n2\n262914\n131840\n{body}19\n2\n{names}254\n")  # as saveRDS(ascii=TRUE)
    assert dense(path, LETTERS) == ONE_WAY.tolist()


@pytest.mark.parametrize(("rule", "words"), [("queen", "--contiguity queen"), ("Rook", "rook"), ("knn5", "--nearest")])
def test_a_rule_in_place_of_a_file(rule, words):
    assert words in refusal(rule)


@pytest.mark.parametrize("option", ["edge_columns", "weights_layer", "weights_id"])
def test_an_option_that_a_format_has_no_use_for_gets_a_note(tmp_path, option):
    for source in (write(tmp_path, "w.gal", "2\na 1\nb\nb 1\na\n"), Weights(1 - np.eye(2), ["a", "b"])):
        found, _, notes, _ = join(source, "a b", **{option: "x,y"})
        assert found.nnz == 2
        assert f"--{option.replace('_', '-')} does not apply" in notes[0]


def test_links_without_values_have_no_inverse(tmp_path):
    path = write(tmp_path, "w.gal", "2\na 1\nb\nb 1\na\n")
    assert "no values to invert" in refusal(path, weights_values="inverse")
    assert dense(path, "a b", weights_values="inverse", error_weights="w.gwt") == [[0, 1], [1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "gbk", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [("w.gal", "2\n北京\u30001\n天津\u200b\n天津\xa01\n北京\n"), ("w.csv", "i,j\n北京,天津\n天津,北京\n")],
)
def test_the_datas_encoding_is_not_forced_on_the_weights(tmp_path, name, text, encoding):
    path = write(
        tmp_path,
        name,
        text.replace("\xa0", " ").encode("gbk", "ignore") if encoding == "gbk" else text.encode(encoding),
    )
    assert ties(resolve(path, {}, {"encoding": "gbk"})) == {("北京", "天津"): 1, ("天津", "北京"): 1}
