import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import panelpipe as pp
from panelpipe.errors import InputError
from tests.families.network.samples import irregular, regular
from tests.oracles import network as oracle

FORMULA = "y ~ x0 + x1"
OPTIONS = {"contextual": ["x0"], "group": "g", "standardize": "none", "conditional": False}


def table_of(sample):
    ids = [f"m{number}" for number in range(len(sample.y))]
    return pd.DataFrame({"id": ids, "g": sample.groups, "y": sample.y, "x0": sample.X[:, 0], "x1": sample.X[:, 1]})


def edges_of(weights):
    rows, columns = np.nonzero(weights)
    names = {"source": [f"m{row}" for row in rows], "target": [f"m{column}" for column in columns]}
    return pd.DataFrame(names | {"weight": weights[rows, columns]})


def assert_rows(record, sample, count):
    rows = [row for row in record["tests"] if row["method"] != "f" and row["statistic"] is not None]
    assert len(rows) == count
    for row in rows:
        request = {key: row[key] for key in ("tested", "estimated", "adjusted_for", "method")}
        assert (row["statistic"], row["df"]) == pytest.approx(oracle.statistic(*sample.dense, **request), rel=1e-6)


@pytest.mark.parametrize("kind", ["edges", "networkx", "scipy"])
def test_every_kind_of_network(kind):
    sample = irregular()
    table, edges = table_of(sample), edges_of(sample.W)
    if kind == "scipy":
        data = xr.Dataset.from_dataframe(table.rename(columns={"id": "unit"}).set_index("unit"))
        results = pp.network_tests(FORMULA, data, sparse.csr_array(sample.W), **OPTIONS)
    else:
        graph = nx.from_pandas_edgelist(edges, edge_attr="weight", create_using=nx.DiGraph)
        graph.add_nodes_from(table["id"])
        shuffled = table.sample(frac=1, random_state=0)
        results = pp.network_tests(FORMULA, shuffled, edges if kind == "edges" else graph, unit="id", **OPTIONS)
    assert_rows(results.to_dict(), sample, 7)


def test_files_with_error_weights_and_a_store(cli, tmp_path, monkeypatch):
    sample = regular(two_matrices=True)
    monkeypatch.chdir(tmp_path)
    for name, frame in (("data", table_of(sample)), ("w", edges_of(sample.W)), ("m", edges_of(sample.M))):
        frame.to_csv(f"{name}.csv", index=False)
    inputs = ("--unit", "id", "--group", "g", "-w", "w.csv", "--error-weights", "m.csv")
    assert cli("ingest", "data.csv", "store", *inputs).exit_code == 0
    for source in (("data.csv", *inputs), ("store",)):
        result = cli(
            "test", "network", *source, "-f", FORMULA, "--contextual", "x0", "--no-conditional", "--format=json"
        )
        assert_rows(json.loads(result.stdout), sample, 14)


def test_a_contextual_term_need_not_be_a_regressor():
    sample = regular()
    arguments = ("y ~ x1", table_of(sample), edges_of(sample.W))
    results = pp.network_tests(*arguments, unit="id", group="g", contextual="exp(x0)", tested="contextual")
    dense = (sample.y, sample.X[:, 1:], np.exp(sample.X[:, :1]), sample.groups, sample.W)
    expected = [oracle.statistic(*dense, tested=["contextual"], method=method)[0] for method in ("lm", "gmm")]
    assert list(results.to_frame()["statistic"]) == pytest.approx([*expected, oracle.f_test(*dense)[0]])


def test_several_periods_are_refused():
    sample = regular()
    table = pd.concat([table_of(sample).assign(year=year) for year in (1, 2)])
    with pytest.raises(InputError, match="one period"):
        pp.network_tests(FORMULA, table, edges_of(sample.W), unit="id", time="year")
