import numpy as np
import pandas as pd

from panelpipe import example
from panelpipe.io.weights.align import align
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.weights import resolve


def joined():
    panel = pd.read_csv(example.DATA)
    states = np.asarray(panel["state"].unique(), object)
    return panel, states, align(resolve(example.WEIGHTS, {}), states, {})


def test_the_example_is_balanced_and_joins_by_id():
    panel, states, aligned = joined()
    assert panel.groupby("state")["year"].apply(list).tolist() == [list(range(1970, 1987))] * 48
    assert aligned.notes == []
    borders = pd.DataFrame(aligned.matrix.toarray() > 0, states, states)
    assert list(states[borders.loc["ME"]]) == ["NH"]
    assert list(states[borders.loc["CA"]]) == ["AZ", "NV", "OR"]


def test_the_example_equals_the_copies_in_plm_and_splm(shared_data):
    panel, _, aligned = joined()
    theirs = pd.read_csv(shared_data / "produc.csv")
    columns = list(panel.columns[1:])
    np.testing.assert_array_equal(panel[columns], theirs[columns])
    matrix = pd.read_csv(shared_data / "produc_weights.csv", index_col=0)
    names = theirs["state"].unique()
    np.testing.assert_allclose(standardize(aligned.matrix)[0].toarray(), matrix.loc[names, names], atol=1e-14)
