"""Random graphs, written by other code in every format, and the same files damaged."""

import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.scale import standardize
from tests.io.weights.helpers import join

VALUED = ["w.gwt", "w.kwt", "edges.csv", "matrix.csv", "full.txt", "w.net", "w.edgelist"]
BINARY = ["w.gal", "lists.txt"]
UNLABELLED = ["w.mtx", "symmetric.mtx", "dense.mtx", "w.npz", "w.npy", "w.mat", "dense.mat"]
FORMATS = VALUED + BINARY + UNLABELLED


def random_graph(rng, name):
    size = rng.integers(4, 12)
    matrix = rng.lognormal(0, 3, (size, size)) * (rng.random((size, size)) < rng.uniform(0.05, 0.7))
    matrix[0, 1] = 0.5
    np.fill_diagonal(matrix, 0)
    spelling = rng.choice(["{}", "{:05}", "u{}", "Åre-{}"])
    ids = np.array([spelling.format(k) for k in rng.choice(rng.choice([size, 10**4]), size, replace=False)], object)
    return (matrix > 0) * 1.0 if name in BINARY else matrix + matrix.T if name == "symmetric.mtx" else matrix, ids


def save(path, matrix, ids, rng):
    name, size = path.name, len(ids)
    if name.endswith(".mtx"):
        scipy.io.mmwrite(path, matrix if name == "dense.mtx" else sparse.coo_array(matrix))
    elif name.endswith(".mat"):
        content = {"W": matrix if name == "dense.mat" else sparse.csc_array(matrix), "n": size}
        scipy.io.savemat(path, content, do_compression=bool(rng.integers(2)))
    elif name == "w.npz":
        sparse.save_npz(path, sparse.coo_array(matrix).asformat(rng.choice(["csr", "csc", "coo"])))
    elif name == "w.npy":
        np.save(path, matrix)
    elif name in ("w.net", "w.edgelist"):
        graph = networkx.from_numpy_array(matrix, create_using=networkx.DiGraph, nodelist=list(map(str, ids)))
        (networkx.write_pajek if name == "w.net" else networkx.write_edgelist)(graph, path)
    else:
        order = rng.permutation(size)
        frame = pd.DataFrame(matrix, ids, ids).iloc[order, order]
        edges = frame.stack().rename_axis(["source", "target"]).rename("weight")
        edges = edges[edges > 0].sample(frac=1, random_state=rng)
        neighbours = {unit: list(row.index[row > 0]) for unit, row in frame.iterrows()}
        text = {
            "edges.csv": edges.to_csv,
            "matrix.csv": frame.iloc[rng.permutation(size)].to_csv,
            "full.txt": lambda: f"{size}\n" + frame.to_csv(sep=" ", header=False),
            "lists.txt": lambda: f"{size}\n" + "".join(f"{k} {' '.join(v)}\n" for k, v in neighbours.items()),
            "w.gal": lambda: f"{size}\n" + "".join(f"{k} {len(v)}\n{' '.join(v)}\n" for k, v in neighbours.items()),
        }.get(name, lambda: f"0 {size} layer id\n" + edges.to_csv(sep=" ", header=False))()
        path.write_text(text, "utf-8")


def read(path, ids):
    return join(path, ids, weights_values="given", positions_from=1 if path.name in UNLABELLED else None).matrix


def damaged(content, rng):
    start = rng.integers(len(content))
    stop = start + rng.integers(1, 9)
    junk = rng.choice([b"-", b" ", b"\n", b",", b'"', b"9" * 25, b"e999", b"nan", b"\xff\xfe", b"."])
    return [
        content[:start],
        content[:start] + content[stop:],
        content[:start] + junk + content[start:],
        content[:start] + rng.bytes(1) + content[start + 1 :],
        content[:start] + rng.bytes(stop - start) + content[stop:],
        content[:stop] + content[start // 2 :],
    ][rng.integers(6)]


@pytest.mark.parametrize("name", FORMATS)
def test_a_graph_survives_its_file(tmp_path, name):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix, ids = random_graph(rng, name)
        save(tmp_path / name, matrix, ids, rng)
        np.testing.assert_array_equal(read(tmp_path / name, ids).toarray(), matrix, f"seed {seed}")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_an_input_error_or_valid_weights(tmp_path, name, seeds=range(3)):
    path, refused = tmp_path / name, 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        matrix, ids = random_graph(rng, name)
        save(path, matrix, ids, rng)
        content = path.read_bytes()
        for _ in range(25):
            path.write_bytes(damaged(content, rng))
            try:
                found = standardize(read(path, ids), "none")[0].toarray()
            except InputError:
                refused += 1
                continue
            assert found.shape == matrix.shape
            assert np.isfinite(found).all() and found.min() == 0 and not found.diagonal().any()
    assert refused > 5 * len(seeds)
