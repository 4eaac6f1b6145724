"""Unit order, standardisation and summaries."""

import numpy as np
import pytest
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.order import take, unit_order
from panelpipe.io.weights.scale import standardize
from panelpipe.io.weights.summary import describe


def lattice(side):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(path, path))


def bandwidth(matrix):
    rows, columns = matrix.nonzero()
    return np.abs(rows - columns).max()


def test_take_equals_dense_indexing():
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((30, 30), density=0.2, format="csr", rng=rng)
    for units in (rng.permutation(30), rng.permutation(30)[:11], rng.random(30) < 0.5):
        taken = take(matrix, units)
        np.testing.assert_array_equal(taken.toarray(), matrix.toarray()[units][:, units])
        assert taken.has_canonical_format and taken.data.all()


def test_ascending_ids_are_kept_when_their_halos_are_thin():
    matrix, shuffle = lattice(40), np.random.default_rng(0).permutation(1600)
    assert unit_order([matrix], np.arange(1600)) is None
    assert list(shuffle[unit_order([take(matrix, shuffle)], shuffle.astype(str))]) == list(range(1600))


@pytest.mark.parametrize("grouped", [False, True])
def test_scattered_ids_get_thin_halos_whatever_the_order_of_the_files(grouped):
    rng = np.random.default_rng(1)
    matrix, ids = sparse.block_diag([lattice(30)] * 2, format="csr"), rng.permutation(1800)
    matrix, found = sparse.csr_array(matrix), []
    for labels in (["x", "y"], [9, 2]):
        shuffle = rng.permutation(1800)
        shuffled, groups = take(matrix, shuffle), np.repeat(labels, 900)[shuffle]
        order = unit_order([shuffled, shuffled * rng.random()], ids[shuffle], groups if grouped else None)
        assert bandwidth(take(shuffled, order)) <= 60
        assert np.count_nonzero(groups[order][1:] != groups[order][:-1]) == 1
        found.append(ids[shuffle][order])
    np.testing.assert_array_equal(*found)


def test_groups_are_contiguous_without_links_to_hold_them():
    assert list(unit_order([sparse.csr_array((4, 4))], np.arange(4), np.array(list("baba")))) == [0, 2, 1, 3]


def test_a_hub_does_not_spoil_the_order_of_the_rest():
    matrix = sparse.block_array([[lattice(40), np.ones((1600, 1))], [np.ones((1, 1600)), None]], format="csr")
    order = unit_order([matrix], np.random.default_rng(2).permutation(1601))
    assert bandwidth(take(matrix, order[order != 1600])) <= 80


@pytest.mark.parametrize("size", [20, 400])
@pytest.mark.parametrize("symmetric", [False, True])
def test_each_standardisation_equals_its_dense_form(size, symmetric):
    rng = np.random.default_rng(size)
    given = rng.random((size, size)) * (rng.random((size, size)) < 4 / size) * (1 - np.eye(size))
    given = given + given.T * symmetric
    given[0] = given[:, 0] = 0
    sums = given.sum(axis=1)
    matrix = sparse.csr_array(given)
    for how, expected in (
        ("row", sums + (sums == 0)),
        ("spectral", np.abs(np.linalg.eigvals(given)).max()),
        ("none", 1),
    ):
        scaled, divisors = standardize(matrix, how)
        np.testing.assert_allclose(divisors, np.broadcast_to(expected, size), rtol=1e-9)
        np.testing.assert_allclose(scaled.toarray() * divisors[:, None], given, rtol=1e-14)
    np.testing.assert_array_equal(matrix.toarray(), given)


def test_weights_with_no_cycle_have_no_eigenvalue_to_divide_by():
    with pytest.raises(InputError, match="every eigenvalue"):
        standardize(sparse.csr_array(np.triu(np.ones((4, 4)), 1)), "spectral")


def test_summary():
    matrix = sparse.csr_array([[0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0.0]])
    assert dict(describe(matrix, np.arange(4))) == {
        "units": "4",
        "links": "3",
        "neighbours": "0 to 2, mean 0.75",
        "islands": "2 ('2', '3')",
        "components": "2, the largest of 3 units",
        "symmetric": "no, 1 one-way links",
    }
    assert ("symmetric", "yes") in describe(lattice(3), np.arange(9))
