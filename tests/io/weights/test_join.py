"""The situations in which weights meet data, each on a file of a few lines."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.align import align
from panelpipe.io.weights.order import take
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.summary import island_notes
from panelpipe.io.weights.weights import Weights, resolve
from tests.io.weights.helpers import advised, dense, join, refusal, write

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def path_gal(folder, a, b, c, header="3"):
    return write(folder, "w.gal", f"{header}\n{b} 2\n{a} {c}\n{c} 1\n{b}\n{a} 1\n{b}\n")


def test_units_in_another_order_are_joined_by_id(tmp_path):
    gal = path_gal(tmp_path, *"abc")
    assert dense(gal, "a b c") == PATH
    assert dense(gal, "c a b") == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]


def test_differing_ids_stop_with_counts_examples_and_near_matches(tmp_path):
    gal = path_gal(tmp_path, "Ohio", "Kentucky", "Tennesse")
    message = refusal(gal, "Utah Kentucky Tennessee Ohio")
    assert "2 units only in the data ('Utah', 'Tennessee') and 1 unit only in the weights ('Tennesse')" in message
    assert "'Tennesse' ~ 'Tennessee'" in message
    assert "--unmatched drop" in message
    matrix, kept, notes, _ = join(gal, "Utah Kentucky Tennessee Ohio", unmatched="drop")
    assert (matrix.toarray().tolist(), list(kept)) == ([[0, 1], [1, 0]], [1, 3])
    assert "Dropped 2 units only in the data" in notes[0]


def test_no_common_id_stops_even_when_dropping_is_allowed(tmp_path):
    assert "No id is in both" in refusal(path_gal(tmp_path, *"xyz"), unmatched="drop")


@pytest.mark.parametrize("spelling", ["9001", "9001.0"])
def test_ids_match_as_numbers_with_a_notice(tmp_path, spelling):
    matrix, _, notes, _ = join(path_gal(tmp_path, spelling, 10001, 10003), "09001 10001 10003")
    assert matrix.toarray().tolist() == PATH
    assert notes == [f"Ids were matched as numbers: '{spelling}' in the weights is '09001' in the data."]


def test_ids_do_not_match_as_numbers_unless_one_to_one(tmp_path):
    assert "'07' and '007' would be one unit" in refusal(path_gal(tmp_path, 7, 8, 9), "07 007 8 9", unmatched="drop")


@pytest.mark.parametrize("first", [0, 1])
def test_positions_are_never_guessed(tmp_path, first):
    gal = path_gal(tmp_path, first, first + 1, first + 2)
    assert f"--positions-from {first}" in refusal(gal, "z x y")
    assert dense(gal, "z x y", positions_from=first) == PATH
    assert "must lie between" in refusal(gal, "z x y", positions_from=1 - first)
    assert "positions cannot join" in refusal(gal, "z x y w", positions_from=first)


def test_a_one_field_header_still_means_ids(tmp_path):
    assert dense(path_gal(tmp_path, 1, 2, 3), "2 1 3") == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_dropping_cannot_turn_positions_into_a_join_that_is_off_by_one(tmp_path):
    assert "--positions-from 0" in refusal(path_gal(tmp_path, 0, 1, 2), "1 2 3", unmatched="drop")
    edges = write(tmp_path, "w.csv", "source,target\n0,1\n1,2\n2,1\n")
    assert "--positions-from 0" in refusal(edges, "1 2 3 4", unmatched="drop")
    assert dense(edges, "0 1 3 4", unmatched="drop")[0] == [0, 1, 0, 0]


def test_a_layer_name_may_have_spaces(tmp_path):
    assert dense(path_gal(tmp_path, *"abc", header="0 3 my 2 best counties FIPS"), "a b c") == PATH


def test_the_user_says_what_gwt_values_mean(tmp_path):
    gwt = write(tmp_path, "w.gwt", "0 2 layer id\na b 4\nb a 0.5\n")
    assert "--weights-values" in refusal(gwt, "a b")
    for choice, (ab, ba), word in (
        ("binary", (1, 1), "counts as 1"),
        ("given", (4, 0.5), "as given"),
        ("inverse", (0.25, 2), "inverses"),
    ):
        matrix, _, notes, _ = join(gwt, "a b", weights_values=choice)
        assert matrix.toarray().tolist() == [[0, ab], [ba, 0]]
        assert word in notes[0]


def test_a_distance_of_zero_is_a_link_without_an_inverse(tmp_path):
    gwt = write(tmp_path, "w.gwt", "0 2 layer id\na b 0\nb a 0\n")
    assert dense(gwt, "a b", weights_values="binary") == [[0, 1], [1, 0]]
    assert "distance zero" in refusal(gwt, "a b", weights_values="inverse")


def test_a_gwt_header_says_how_many_islands_there_can_be(tmp_path):
    gwt = write(tmp_path, "w.gwt", "0 3 layer id\na b 1\nb a 1\n")
    assert dense(gwt, "a c b") == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert "only in the data" in refusal(gwt, "a b c d")


def test_a_kernel_diagonal_goes_before_standardising(tmp_path):
    kwt = write(tmp_path, "w.kwt", "0 3 layer id\na a 1\na b 0.6\na c 0.2\nb b 1\nb a 0.6\nc c 1\nc a 0.2\n")
    matrix, _, notes, _ = join(kwt, "a b c")
    np.testing.assert_allclose(standardize(matrix)[0].toarray()[0], [0, 0.75, 0.25])
    assert "Dropped 3 self-links" in notes[0]


def test_an_edge_puts_the_target_in_the_lag_of_the_source_only(tmp_path):
    edges = write(tmp_path, "w.csv", "target,source,weight\nb,a,2\nc,b,3\nb,c,5\n")
    assert dense(edges, "a b c") == [[0, 2, 0], [0, 0, 3], [0, 5, 0]]


def test_islands_left_by_dropping_units_have_a_zero_lag(tmp_path):
    gal = write(tmp_path, "w.gal", "4\na 1\nb\nb 2\na c\nc 2\nb d\nd 1\nc\n")
    matrix = take(join(gal, "a b c d").matrix, np.array([0, 2, 3]))
    assert standardize(matrix)[0].toarray().tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    assert island_notes(matrix, np.array(["a", "c", "d"])) == ["The lag is zero for 1 unit with no neighbour ('a')."]


@pytest.mark.parametrize("island", ["", "c,c,0\n"])
def test_the_units_of_an_edge_list_come_from_the_data(tmp_path, island):
    matrix, kept, notes, _ = join(write(tmp_path, "w.csv", f"focal,neighbor,weight\na,b,1\nb,a,1\n{island}"), "c a b")
    assert (matrix.toarray().tolist(), list(kept), notes) == ([[0, 0, 0], [0, 0, 1], [0, 1, 0]], [0, 1, 2], [])


def test_ties_outside_the_sample_are_named_and_dropped_on_request(tmp_path):
    edges = write(tmp_path, "w.csv", "source,target\na,b\nb,a\nc,x\n")
    assert "1 tie with 1 unit outside the data (c -> x)" in refusal(edges)
    matrix, kept, notes, _ = join(edges, "a b c", unmatched="drop")
    assert (matrix.nnz, list(kept)) == (2, [0, 1, 2])
    assert "c -> x" in notes[0]


def test_repeated_ties_are_named_and_dropped_or_added_on_request(tmp_path):
    edges = write(tmp_path, "w.csv", "source,target,weight\nb,a,3\na,b,2\nb,a,3\n")
    assert "repeats 1 tie (b -> a)" in refusal(edges, "a b")
    assert dense(edges, "a b", repeated_ties="drop") == [[0, 2], [3, 0]]
    assert dense(edges, "a b", repeated_ties="sum") == [[0, 2], [6, 0]]
    unequal = write(tmp_path, "w.csv", "source,target,weight\nb,a,3\nb,a,4\n")
    assert "different weights" in refusal(unequal, "a b", repeated_ties="drop")


def test_ties_across_groups_are_named_and_dropped_on_request(tmp_path):
    gal, groups = path_gal(tmp_path, *"abc"), np.array(["x", "x", "y"])
    assert "2 ties across groups (b -> c, c -> b)" in refusal(gal, groups=groups)
    assert dense(gal, "a b c", groups=groups, cross_group_ties="drop") == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


def test_ties_listed_once_get_a_hint_and_an_option(tmp_path):
    edges = write(tmp_path, "w.csv", "source,target\na,b\nc,b\n")
    assert "--undirected" in join(edges, "a b c").notes[0]
    assert dense(edges, "a b c", undirected=True) == PATH
    unequal = write(tmp_path, "w.csv", "source,target,weight\na,b,1\nb,a,2\n")
    assert "in each direction" in refusal(unequal, undirected=True)


def test_a_matrix_without_ids_follows_only_a_dataset_unasked():
    matrix, ids = sparse.csr_array(np.array(PATH, float)), np.array([5, 3, 4])
    assert "--positions-from" in refusal(matrix)
    assert "3 rows" in refusal(matrix, "a b", positions_from=1)
    assert dense(matrix, "a b c", positions_from=0) == PATH
    assert np.shares_memory(align(resolve(matrix, {}), ids, {}, ordered=True).matrix.data, matrix.data)
    by_id = align(Weights(matrix, [3, 4, 5]), ids, {}, ordered=True)
    assert by_id.matrix.toarray().tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("value", "word"), [("-1", "negative"), ("NA", "missing"), ("", "missing"), ("inf", "infinite")]
)
def test_a_weight_that_is_no_weight_is_named(tmp_path, value, word):
    message = refusal(write(tmp_path, "w.csv", f"source,target,weight\na,b,1\nb,c,{value}\n"))
    assert f"1 {word}" in message
    assert "b -> c" in message


def test_weights_without_links_are_refused(tmp_path):
    with pytest.raises(InputError, match="no link"):
        standardize(join(write(tmp_path, "w.gal", "2\na 0\n\nb 0\n"), "a b").matrix)


def test_a_wrong_choice_is_not_taken_for_the_default(tmp_path):
    assert "one of binary, given, inverse" in refusal(path_gal(tmp_path, *"abc"), weights_values="invers")


def test_county_ids_and_positions_give_one_matrix(shared_data):
    ids = pd.read_csv(shared_data / "counties.csv", dtype=str, usecols=["FIPS"])["FIPS"].unique()
    by_id = join(shared_data / "counties_queen.gal", ids).matrix
    by_position = join(shared_data / "counties_positions.gal", ids, positions_from=0).matrix
    assert by_id.nnz == 18168
    assert (by_id != by_position).nnz == 0
    census = shared_data / "census_county_adjacency.txt"
    assert "2 units only in the data ('51560', '12025') and 151 units" in refusal(census, ids)


def test_raw_nominations_reduce_to_the_clean_edges(shared_data):
    ids = pd.read_csv(shared_data / "villages.csv", dtype=str)["uid"]
    raw = shared_data / "villages_nominations.csv"
    assert "382 ties" in refusal(raw, ids)
    assert (join(raw, ids, unmatched="drop").matrix != join(shared_data / "villages_edges.csv", ids).matrix).nnz == 0


NAMED = "id,Ohio,Utah,Iowa,Texas\nOhio,0,1,0,0\nUtah,2,0,3,0\nIowa,0,0,0,4\nTexas,5,0,0,0\n"
VALUES = [[0, 1, 0, 0], [2, 0, 3, 0], [0, 0, 0, 4], [5, 0, 0, 0]]


def test_a_named_matrix_joins_coded_data_by_order(tmp_path):
    path = write(tmp_path, "w.csv", NAMED)
    message = refusal(path, "39 49 19 48")
    matrix, _, notes, _ = join(path, "39 49 19 48", **advised(message, "--positions-from"))
    assert matrix.toarray().tolist() == VALUES
    assert all("'Ohio' is '39', 'Utah' is '49', 'Iowa' is '19'" in text for text in (message, notes[0]))
    assert dense(path, "OHIO Utah Iowa Texsa", positions_from=0) == VALUES
    assert dense(path_gal(tmp_path, 39, 49, 19), "b c a", positions_from=1) == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_order_is_neither_advised_nor_used_where_it_is_wrong(tmp_path):
    path, edges = write(tmp_path, "w.csv", NAMED), write(tmp_path, "e.csv", "i,j\na,b\nb,c\n")
    for source, ids, words in (
        (path, "IOWA OHIO TEXAS UTAH", "'Ohio' is unit 1 of the weights and unit 2 of the data"),
        (path, "39 49 19", "positions cannot join"),
        (Weights(PATH, ["X7", "X8", "X9"]), "9 8 7", "order cannot join"),
        (edges, "x y z", "not positions"),
    ):
        assert "--positions-from" not in refusal(source, ids)
        assert words in refusal(source, ids, positions_from=1)


@pytest.mark.parametrize("form", ["matrix", "edges"])
@pytest.mark.parametrize("first", [0, 1])
def test_positions_are_not_joined_to_codes_that_happen_to_match(form, first):
    codes = [1, 4, 5, 6, 8, 9, 10, 12, 13, 16, 17, 18]
    chain = np.eye(12, k=1) + np.eye(12, k=-1)
    chain[-1], chain[:, -1] = 0, 0
    source = Weights(chain, range(first, first + 12)) if form == "matrix" else pd.DataFrame(np.argwhere(chain) + first)
    message = refusal(source, codes, unmatched="drop")
    assert dense(source, codes, **advised(message, "--positions-from")) == chain.tolist()
    message = refusal(source, codes[2:], unmatched="drop")
    assert "by chance" in message
    assert "--positions-from" not in message


def test_ids_from_one_still_join_a_sample_of_their_units():
    weights = Weights(np.eye(12, k=1) + np.eye(12, k=-1), range(1, 13))
    assert dense(weights, [4, 5, 6], unmatched="drop") == dense(weights, [4, 5, 6, 99], unmatched="drop") == PATH
    few_ties = pd.DataFrame([(1, 2), (2, 1), (2, 3)])
    assert join(few_ties, [1, 2, *range(4, 30)], unmatched="drop").matrix.nnz == 2


def test_ties_to_units_cut_from_a_list_are_dropped_on_request(tmp_path):
    for name, text in (("w.gal", "3\na 2\nb x\nb 2\na c\nc 1\nb\n"), ("w.txt", "3\na b x\nb a c\nc b\n")):
        path = write(tmp_path, name, text)
        assert dense(path, "a b c", **advised(refusal(path), "--unmatched")) == PATH


def test_unequal_repeats_are_not_told_to_drop_alone(tmp_path):
    edges = write(tmp_path, "w.csv", "source,target,weight\nb,a,3\nb,a,4\n")
    message = refusal(edges, "a b")
    assert dense(edges, "a b", **advised(message, "--repeated-ties"))[1] == [7, 0]
    both = advised(message, "--repeated-ties", 1) | advised(message, "--weights-values")
    assert dense(edges, "a b", **both)[1] == [1, 0]
