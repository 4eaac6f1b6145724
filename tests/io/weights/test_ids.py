import numpy as np
import pandas as pd
import pytest

from panelpipe.errors import InputError
from panelpipe.panel.ids import as_ids, ascending, encode, match, near_matches


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([9001.0, 2.0, np.nan]), ["9001", "2", ""]),
        (np.array([1.5, 2.0], np.float32), ["1.5", "2"]),
        (np.array([2**63 + 1], np.uint64), ["9223372036854775809"]),
        ([" 09001 ", "9001.0", None], ["09001", "9001.0", ""]),
        (np.array(["a", 7, 8.0, None], object), ["a", "7", "8", ""]),
        (np.array([b"ab", b"c"]), ["ab", "c"]),
        (pd.Series([3, None], dtype="Int64"), ["3", ""]),
        (pd.Series(["b", None, "a"], dtype="category"), ["b", "", "a"]),
        ([(0, 1), (2, 3)], ["(0, 1)", "(2, 3)"]),
        (range(2), ["0", "1"]),
        ([], []),
    ],
)
def test_ids_become_text(values, expected):
    assert list(as_ids(values)) == expected


@pytest.mark.parametrize("values", [np.array([2.0**60]), np.array([360610001], np.float32)])
def test_a_float_too_short_for_its_id_is_refused(values):
    with pytest.raises(InputError, match="last digits"):
        as_ids(values)


@pytest.mark.parametrize(
    "ordered", [["2", "10", "100"], ["-3", "002", "10.0"], ["01", "1", "2"], ["10", "2", "a"], [2, 10, 100]]
)
def test_ascending_is_numeric_only_when_every_id_is_an_integer(ordered):
    for shuffle in ([2, 0, 1], [1, 2, 0], [2, 1, 0]):
        ids = np.array(ordered)[shuffle]
        assert list(ids[ascending(ids)]) == ordered


@pytest.mark.parametrize("columns", [([3, 1], [1, 2]), ([10**15, -4], [-4]), (["1", "01"], [1]), (["a"], [])])
def test_codes_lead_back_to_the_ids(columns, monkeypatch):
    monkeypatch.setattr("panelpipe.panel.ids._PIECE", 1)
    codes, ids = encode(*columns)
    assert len(set(ids)) == len(ids)
    assert [list(as_ids(ids[part])) for part in codes] == [[str(value) for value in column] for column in columns]


def test_exact_text_outranks_numbers():
    found = match(["1", "01"], ["01", "1"])
    assert (list(found.positions), found.as_numbers) == ([1, 0], None)


def test_long_ids_keep_every_digit_when_matched_as_numbers():
    found = match(["012345678901234567890123", "012345678901234567890124"], ["12345678901234567890124"])
    assert list(found.positions) == [-1, 0]


def test_two_encodings_of_an_accent_are_one_id():
    found = match(["A\u030are", "Are"], ["Are", "\u00c5re"])
    assert (list(found.positions), found.as_numbers) == ([1, 0], None)


def test_a_round_id_as_r_writes_it_matches_but_a_spreadsheets_rounded_one_does_not():
    assert list(match(["1e+05", "3.6E+10"], [36 * 10**9, 100_000]).positions) == [1, -1]


def test_near_matches_are_spellings_and_not_nearby_numbers():
    ours, theirs = np.array(["TENNESSE", "new york", "480012"]), np.array(["NEW_YORK", "Tennessee", "480013"])
    assert near_matches(ours, theirs) == [("TENNESSE", "Tennessee"), ("new york", "NEW_YORK")]
