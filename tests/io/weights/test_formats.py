import gzip
import subprocess
import sys
import warnings
from pathlib import Path

import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.weights import Weights
from tests.io.weights.helpers import dense, join, refusal, ties, write

EXAMPLES = Path(libpysal.__file__).parent / "examples"
LISTS = sorted(path for path in EXAMPLES.rglob("*") if path.suffix in (".gal", ".gwt", ".kwt"))
MATRIX = [[0, 2, 0, 0], [1, 0, 3, 0], [0, 0, 0, 5], [7, 0, 0, 0]]
ROWS = ["0,2,0,0", "1,0,3,0", "0,0,0,5", "7,0,0,0"]


def their_ties(path, form=None):
    with warnings.catch_warnings(action="ignore"):
        file = libpysal.io.open(str(path), "r", form)
        graph = file.read()
        file.close()
    pairs = ((i, j, w) for i in graph.neighbors for j, w in zip(graph.neighbors[i], graph.weights[i], strict=True))
    text = {unit: str(unit).removesuffix(".0") for unit in graph.neighbors}  # libpysal reads a .dat's ids as floats
    return {(text[i], text[j]): w for i, j, w in pairs if i != j and w}, set(text.values())


def test_libpysal_has_examples_of_each_kind():
    assert {path.suffix for path in LISTS} == {".gal", ".gwt", ".kwt"}


@pytest.mark.parametrize(
    ("path", "form"),
    [
        *((path, None) for path in LISTS),
        (EXAMPLES / "wmat/stata_sparse.txt", "stata_text"),
        (EXAMPLES / "wmat/stata_full.txt", "stata_text"),
        (EXAMPLES / "virginia/virginia_queen.txt", "stata_text"),
        (EXAMPLES / "virginia/virginia_queen.dat", None),
        (EXAMPLES / "arcgis/arcgis_txt.txt", "arcgis_text"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_examples_read_as_libpysal_reads_them(path, form):
    weights = Weights.read(path, weights_values="given")
    assert (ties(weights), set(weights.ids)) == their_ties(path, form)


@pytest.mark.parametrize(
    "name",
    [
        "wmat/wmat.mtx",
        "wmat/wmat.dat",
        "wmat/spat-sym-us.mat",
        "virginia/virginia_queen.mtx",
        "virginia/virginia_queen.mat",
    ],
)
def test_example_matrices_read_as_libpysal_reads_them(name):
    expected, units = their_ties(EXAMPLES / name)
    matrix = join(EXAMPLES / name, [f"u{k}" for k in range(len(units))], positions_from=1).matrix.todok()
    first = min(map(int, units))
    assert {(i + first, j + first): w for (i, j), w in matrix.items()} == {
        (float(i), float(j)): w for (i, j), w in expected.items()
    }


@pytest.mark.parametrize(
    "content",
    [
        "4\n0 2\n1 2\n1 2\n2 0\n2 1\n0\n3 0\n\n",
        "0 4 layer id\r\n3 0\r\n1 2\r\n2 0\r\n0 2\r\n1\t2  \r\n2 1\r\n0",
        "4\r0 2\r1\r2\r\r1 2\r2 0\r2 1\r0\r3 0\r\x1a",
        "4\n0 2\n1 2\n1 2\n2 0\n2 1\n0\n3 0\n".encode("utf-16"),
        gzip.compress("\ufeff4\n0 2\n1 2\n1 2\n2 0\n2 1\n0\n3 0\n".encode()),
    ],
    ids=["plain", "windows", "wrapped", "utf-16", "gzip"],
)
def test_gal_dialects(tmp_path, content):
    assert dense(write(tmp_path, "w.GAL", content), "0 1 2 3") == [[0, 1, 1, 0], [1, 0, 1, 0], [1, 0, 0, 0], [0] * 4]


def labelled(header, labels):
    return "\n".join([header, *(f"{label},{row}" for label, row in zip(labels, ROWS, strict=True))]) + "\n"


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        (labelled("id,a,b,c,d", "abcd"), "a b c d"),
        (labelled(",9,8,7,6", "9876"), "9 8 7 6"),
        (labelled("0,9,8,7,6", "9876"), "9 8 7 6"),
        (labelled("a,b,c,d", "abcd").replace(",", " "), "a b c d"),
        (labelled("id,X9,X8,X7,X6", "9876"), "9 8 7 6"),
        (labelled("id,a.a,b,c,d", ["a-a", *"bcd"]), "a-a b c d"),
        (labelled("id,v1,v2,v3,v4", "abcd"), "a b c d"),
        (labelled("", "abcd"), "a b c d"),
        ("\n".join(["a,b,c,d", *ROWS]), "a b c d"),
        ("id,d,c,b,a\nb,0,3,0,1\na,0,0,2,0\nc,5,0,0,0\nd,0,0,0,7\n", "a b c d"),
        ("Borders\n\nid;a;b;c;d\na;;2,0;0;0\nb;1;;3;0\nc;0;0;;5\nd;7;0;0;\n", "a b c d"),
        ("a b 2\nb a 1\nb c 3\nc d 5\nd a 7\n", "a b c d"),
        ("Ends,,Values\nsource,target,weight\na,b,2\nb,a,1\nb,c,3\nc,d,5\nd,a,7\n", "a b c d"),
        ("pupil,friend,weight\na,b,2\nb,a,1\nb,c,3\nc,d,5\nd,a,7\n", "a b c d"),
        (",From,To,Weight\n0,1,2.0,2\n1,2,1.0,1\n2,2,3.0,3\n3,3,4.0,5\n4,4,1.0,7\n5,4,,\n", "1 2 3 4"),
    ],
)
def test_layouts_of_a_table(tmp_path, content, ids):
    assert dense(write(tmp_path, "w.csv", content), ids) == MATRIX


@pytest.mark.parametrize("header", [[], ["V1,V2,V3,V4"]])
def test_a_table_without_labels_needs_positions(tmp_path, header):
    path = write(tmp_path, "w.csv", "\n".join(header + ROWS))
    assert "--positions-from" in refusal(path, "1 2 3 4")
    assert dense(path, "a b c d", positions_from=1) == MATRIX


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet", "tsv", "csv.gz"])
@pytest.mark.parametrize("shape", ["matrix", "edges"])
def test_matrices_and_edge_lists_in_every_table_format(tmp_path, suffix, shape):
    frame = pd.DataFrame(MATRIX, pd.Index(list("abcd"), name="id"), list("abcd")).iloc[::-1]
    if shape == "edges":
        frame = frame.stack().rename_axis(["source", "target"]).rename("weight").to_frame()
    path = tmp_path / f"w.{suffix}"
    if suffix == "xlsx":
        frame.to_excel(path, merge_cells=False)
    elif suffix in ("dta", "parquet"):
        (frame.to_stata if suffix == "dta" else frame.to_parquet)(path)
    else:
        frame.to_csv(path, sep="\t" if suffix == "tsv" else ",")
    assert dense(path, "a b c d") == dense(frame, "a b c d") == dense(frame.reset_index(), "a b c d") == MATRIX


def test_a_sheet_or_variable_is_chosen_by_name(tmp_path):
    frame = pd.DataFrame(MATRIX, list("abcd"), list("abcd"))
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        frame.T.to_excel(book, sheet_name="M")
        frame.to_excel(book, sheet_name="W")
    scipy.io.savemat(tmp_path / "w.mat", {"M": frame.T.to_numpy(), "W": frame.to_numpy()})
    for path, options in ((tmp_path / "w.xlsx", {}), (tmp_path / "w.mat", {"positions_from": 1})):
        assert "--weights-layer" in refusal(path)
        assert dense(path, "a b c d", weights_layer="W", **options) == MATRIX


def test_an_unknown_column_is_not_taken_for_the_weights(tmp_path):
    path = write(tmp_path, "w.csv", "source,target,rank\na,b,2\nb,a,3\n")
    assert "--edge-columns source,target,rank" in refusal(path)
    assert dense(path, "a b", edge_columns="source,target") == [[0, 1], [1, 0]]
    assert dense(path, "a b", edge_columns=["target", "source", "RANK"]) == [[0, 3], [2, 0]]


@pytest.mark.parametrize(
    "content",
    [
        '"A County, AL"\t01001\t"A County, AL"\t01001\n\t\t"Do\xf1a, NM"\t35013\n\t35013\t"A County, AL"\t01001\n',
        "County Name|County GEOID|Neighbor Name|Neighbor GEOID\nA, AL|01001|Do\xf1a, NM|35013\nD|35013|A, AL|01001\n",
    ],
)
def test_census_adjacency_of_both_editions(tmp_path, content):
    path = write(tmp_path, "county_adjacency.txt", content.encode("latin-1"))
    assert dense(path, "35013 01001") == [[0, 1], [1, 0]]
    assert "only in the data" in refusal(path, "35013 01001 12025")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("w.gal", "", "is empty"),
        ("w.gal", "1000000000000\na 0\n", "the limit is"),
        ("w.gal", "3\na 1\nb\nb 1\na\n", "claims 3 units"),
        ("w.gal", "2\na 2\nb\nb 1\na\n", "Line 2 of w.gal ('a 2') is followed by a different number"),
        ("w.gal", "2\na 1\nc\nb 1\na\n", "no entry of their own: 'c'"),
        ("w.gal", "2\na 0\na 0\n", "more than one entry for 'a'"),
        ("w.gal", "2\nNew York 0\nb 0\n", "Line 2"),
        ("w.gwt", "0 1000000000000 layer id\na b 1\n", "the limit is"),
        ("w.gwt", "0 2 layer id\na b 1\nb a\n", "Line 3"),
        ("w.gwt", "0 2 layer id\na b 1\nb c 1\n", "claims 2 units"),
        ("w.gwt", "0 2 layer id\na b far\n", "'far' where a number"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n1000000000000 1000000000000 1\n1 2 1\n", "limit"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n400000000 400000000 1\n1 2 1\n", "only 1 entries"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n3 3 1000000000000\n1 2 1\n", "but has 1"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n3 3 1\n0 2 1\n", "between 1 and 3"),
        ("w.mtx", "%%MatrixMarket matrix array real general\n100000 100000\n1\n", "dense matrix"),
        ("w.csv", "0," * 30_000 + "0\n", "dense matrix"),
        ("w.csv", "source,target\n", "no ties"),
        ("w.csv", "source,target\na,b\n,a\n", "no source"),
        ("w.csv", 'source,target,weight\na,b,"1,234"\n', "--decimal"),
        ("w.csv", labelled("id,a,b,c,e", "abcd"), "only columns have 'e' and only rows have 'd'"),
        ("w.csv", labelled("id,a,b,c,d", "abcd").rpartition("d,7")[0], "must be square"),
        ("w.csv", labelled("id,v1,v2,v3,v4", "2134"), "by position or by id"),
        ("w.csv", labelled("id,v1,v2,v3,v4", "abca"), "more than once"),
        ("w.csv", "\n".join(["a,b,c,d", *ROWS[::-1]]).replace("0,0,0,5", "0,1,0,5"), "one side only"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, content, words):
    assert words in refusal(write(tmp_path, name, content))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_logical_matlab_matrix_among_other_variables(tmp_path, form):
    linked = np.array(MATRIX) > 0
    scipy.io.savemat(tmp_path / "w.mat", {"about": {"k": 1}, "title": "text", "W": form(linked), "y": np.ones(4)})
    assert dense(tmp_path / "w.mat", "a b c d", positions_from=1) == linked.tolist()


def test_archives_are_not_trusted(tmp_path):
    np.save(tmp_path / "w.npy", np.array([[{}, {}], [{}, {}]]), allow_pickle=True)
    assert "not a matrix" in refusal(tmp_path / "w.npy")
    np.savez(tmp_path / "w.npz", format="csr", shape=[2, 2], data=[1.0], indices=[10**6], indptr=[0, 1, 1])
    assert "damaged" in refusal(tmp_path / "w.npz")
    np.savez(tmp_path / "w.npz", format="coo", shape=[10**12] * 2, data=[1.0], row=[0], col=[1])
    assert "the limit is" in refusal(tmp_path / "w.npz")


def test_objects_are_joined_by_id():
    edges = {("a", "b"): 2, ("b", "a"): 1, ("b", "c"): 3, ("c", "d"): 5, ("d", "a"): 7}
    rows = [(*ends, value) for ends, value in edges.items()][::-1]
    old = libpysal.weights.W(
        {unit: [j for i, j in edges if i == unit] for unit in "dcbae"},
        {unit: [w for (i, _), w in edges.items() if i == unit] for unit in "dcbae"},
        id_order=list("cebda"),
        silence_warnings=True,
    )
    graph, directed = libpysal.graph.Graph.from_W(old), networkx.DiGraph()
    directed.add_weighted_edges_from(rows)
    expected = np.pad(MATRIX, (0, 1)).tolist()
    labelled_matrix = Weights(sparse.coo_matrix(expected), list("abcde"))
    for source in (old, old.to_WSP(), graph, graph.adjacency, directed, pd.DataFrame(rows), labelled_matrix):
        assert dense(source, "a b c d e") == expected


def test_undirected_and_parallel_networkx_edges():
    assert dense(networkx.path_graph([3, 1, 2]), "1 2 3") == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    assert "repeats 2 ties" in refusal(networkx.MultiGraph([("a", "b"), ("b", "a")]))


def test_weights_leave_the_callers_matrix_alone():
    matrix = sparse.csr_array(([1.0, 2.0, 0.0], [1, 0, 0], [0, 2, 3]), shape=(2, 2))
    weights = Weights(matrix, [7.0, 8.0])
    assert (ties(weights), repr(weights)) == ({("7", "8"): 1}, "<Weights: 2 units, 1 link>")
    assert (list(matrix.data), list(matrix.indices)) == ([1, 2, 0], [1, 0, 0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Weights(np.ones((2, 3))), "square"),
        (lambda: Weights(np.ones((2, 2)) * 1j), "real"),
        (lambda: Weights(np.ones((2, 2)), ["a"]), "1 ids"),
        (lambda: Weights(np.ones((2, 2)), ["a", "a"]), "more than once"),
        (lambda: Weights(np.ones((2, 2)), {"a", "b"}), "not a set"),
        (lambda: Weights(np.broadcast_to(0.0, (10**5, 10**5))), "dense"),
        (lambda: Weights.read({"a": ["b"]}), "cannot be a dict"),
        (lambda: Weights.read("no-such.gal"), "does not exist"),
        (lambda: Weights.read("w.gal", neerest=2), "Did you mean 'nearest'"),
        (lambda: Weights.read("w.gal", standardize="none"), "Give it to the test"),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_reading_a_gal_file_imports_nothing_heavy():
    code = (
        "import sys; from panelpipe import example; from panelpipe.io.weights.weights import resolve;"
        "resolve(example.WEIGHTS, {});"
        "print([m for m in ('geopandas', 'libpysal', 'networkx', 'scipy.spatial', 'scipy.io') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
