"""Tables as agencies publish them: marks on numbers, notes, packed columns, odd headers and other scripts."""

import gzip
import re
import shlex
import unicodedata

import pandas as pd
import pytest

from panelpipe.errors import InputError
from panelpipe.io.load import load_panel
from tests.io.panels import UNITS, YEARS, check, edges, frame, load, values, y
from tests.io.tables.test_tables import CLEAN, column


def advised(error, flag):
    """The value that a message gives to a flag."""
    return shlex.split(re.search(rf"{flag} ('[^']*'|\w+)", str(error.value))[1])[0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["6.5 e", "7.1 e", "5.2 bp", "4.0"], [6.5, 7.1, 5.2, 4]),
        (["6.5e", "7.25p", "1e2"], [6.5, 7.25, 100]),
        (["12 e", "13 e", "1 400 p", "250r"], [12, 13, 1400, 250]),
        (["6,5*", "−7,1**", "1.200,5†"], [6.5, -7.1, 1200.5]),
        (["6.5(p)", "7 (1)", "8.5[a]", "9²"], [6.5, 7, 8.5, 9]),
        (["6.5% e", "7.5% provisional"], [6.5, 7.5]),
    ],
)
def test_flags_stop_until_they_are_named(cells, expected, tmp_path, either_size):
    with pytest.raises(InputError, match="flags on its numbers") as error:
        column(tmp_path, cells * 30)
    assert column(tmp_path, cells * 30, flags=advised(error, "--flags")) == expected * 30


def test_a_flag_that_was_not_named_still_stops(tmp_path):
    with pytest.raises(InputError, match=r"'1.2 M'.*--flags 'e,M'"):
        column(tmp_path, ["6.5 e", "1.2 M"], flags="e")
    with pytest.raises(InputError, match="text such as 'secret'"):
        column(tmp_path, ["6.5 e", "7.5 e", "secret"], flags="e")


@pytest.mark.parametrize(
    "cells", [["5a", "5b", "6a"], ["1st", "2nd"], ["18-24", "25-34", "65+"], ["0.5 to 1.0", "1.0 to 1.5"], ["3 stars"]]
)
def test_categories_that_begin_with_a_number_stay_categories(cells, tmp_path):
    assert column(tmp_path, cells) == cells


@pytest.mark.parametrize("written", ["R$ {},5", "*{}.5", "[{}.5]", "{}.5 (0.3)", "<{}.5", "{}.5D+03"])
def test_decimals_in_any_wrapping_are_not_taken_for_categories(written, tmp_path):
    cells = [written.format(k) for k in range(12)]
    with pytest.raises(InputError, match="numbers within text") as error:
        column(tmp_path, cells)
    assert column(tmp_path, cells, categorical=advised(error, "--categorical")) == cells


def test_brackets_have_three_readings(tmp_path, either_size):
    cells = ["6.5"] * 90 + ["(1)"]
    with pytest.raises(InputError, match=r"--brackets negative.*--brackets positive") as error:
        column(tmp_path, cells)
    assert column(tmp_path, cells, na_values=[advised(error, "--na-values")], missing="drop-units") == [6.5] * 90
    assert column(tmp_path, cells, brackets="negative")[-1] == -1
    assert column(tmp_path, ["(1,200.5)", "3"], brackets="positive") == [1200.5, 3]


@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_a_point_before_three_digits_beside_whole_numbers_is_in_doubt(delimiter, tmp_path, either_size):
    cells = ["1.512"] * 90 + ["987"]
    with pytest.raises(InputError, match=r"'1.512'.*--decimal"):
        column(tmp_path, cells, delimiter)
    assert column(tmp_path, cells, delimiter, decimal=",")[-2:] == [1512, 987]
    assert column(tmp_path, cells, delimiter, decimal=".")[-2:] == [1.512, 987]


NOTES = {
    "legend": 'Legend / Footnotes:\n"1/ Midyear estimates, revised."\n(D) Not shown\nBureau of Towns\n',
    "bare heading": 'Notes\n"Figures are made up."\n',
    "unquoted commas": "\nSOURCE: Bureau, Division of Towns\nApril 19, 2024\n",
    "padded": ",,,,\nData from database: Towns,,,,\nLast Updated: 12/16/2024,,,,\n",
    "flags": "\nSpecial value,,,,\n:,not available,,,\ne,estimated,,,\n",
    "Chinese": "注：数字为虚构。\n来源：示例\n",
}


@pytest.mark.parametrize("kind", NOTES)
def test_notes_under_a_table_are_skipped(kind, tmp_path, either_size):
    (path := tmp_path / "a.csv").write_text(CLEAN + NOTES[kind], encoding="utf-8")
    check(panel := load(path))
    assert "as footnotes" in panel.notes[0]


@pytest.mark.parametrize("last", ["De Pere", "De Pere,2005", "Kiel", "New Town,2004,1.5"])
def test_a_row_cut_short_is_no_note(last, tmp_path, either_size):
    (path := tmp_path / "a.csv").write_text(CLEAN + last + "\n", encoding="utf-8")
    with pytest.raises(InputError, match="stray delimiter"):
        load(path, None, True)


def wide():
    return frame().pivot(index="town", columns="year", values="y").rename(columns=str)


def check_y(panel):
    assert values(panel, "y").tolist() == [[y(town, year) for town in panel.read_unit_ids()] for year in YEARS]


def test_eurostat(tmp_path, either_size):
    lines = ["freq,unit,geo\\TIME_PERIOD\t" + "\t".join(f"{year} " for year in YEARS)]
    lines += [
        f"A,PC,{town}\t" + "\t".join(f"{y(town, year)} {'e' * (year > 2003)}" for year in YEARS) for town in UNITS
    ]
    (path := tmp_path / "a.tsv.gz").write_bytes(
        gzip.compress("\n".join([*lines, "A,PC,Kiel\t: \t: c\t:\t: @C"]).encode())
    )
    options = {"unit": "geo", "wide": "y", "flags": "e", "missing": "drop-units"}
    check_y(panel := load_panel(path, None, ["y"], options))
    assert panel.n_units == 10
    path.write_bytes(gzip.compress("\n".join([*lines, "A,Kiel\t1\t2\t3\t4"]).encode()))
    with pytest.raises(InputError, match="'A,Kiel' does not have a part for each"):
        load_panel(path, None, ["y"], options)


@pytest.mark.parametrize(
    ("prefix", "last"),
    [
        ("y_", "y_2004_est"),
        ("y_", "y_est_2004"),
        ("y_", "est 2004 y"),
        ("y_", "2004"),
        ("", "2004 (est)"),
        ("", "2004*"),
    ],
)
def test_wide_stops_at_a_column_that_may_be_a_period(prefix, last):
    table = wide().add_prefix(prefix)
    with pytest.raises(InputError, match=re.escape(repr(last))):
        load_panel(table.rename(columns={f"{prefix}2004": last}), None, ["y"], {"unit": "town", "wide": "y"})


@pytest.mark.parametrize("written", ["y_{}", "y_t{}", "{}"])
def test_wide_keeps_the_sign_of_a_period(written):
    table = wide().rename(columns=lambda year: written.format(int(year) - 2005))
    check_y(load_panel(table, None, ["y"], {"unit": "town", "wide": "y"}))


def test_wide_passes_over_other_variables():
    table = wide().add_prefix("y_").assign(y_pc_2001=1, y_2004_error=1, yield_1990=1, pop2000=1, y_mean=1)
    check_y(load_panel(table, None, ["y"], {"unit": "town", "wide": "y"}))


def test_every_file_has_its_own_encoding(tmp_path, either_size):
    names = dict(zip(UNITS, "北京 天津 河北 山西 内蒙古 辽宁 吉林 黑龙江 上海 江苏".split(), strict=True))  # noqa: SIM905
    padded = {town: " ".join(name) for town, name in names.items()}
    frame().replace(padded).to_csv(data := tmp_path / "a.csv", encoding="gbk")
    edges().replace(names).to_csv(weights := tmp_path / "w.csv", index=False)
    with pytest.raises(InputError, match="read as cp1252; --encoding"):
        load(data, weights)
    panel = load(data, weights, encoding="gbk")
    assert dict(zip(panel.read_unit_ids(), values(panel, "y")[0], strict=True)) == {
        padded[town]: y(town, 2001) for town in UNITS
    }
    assert panel.matrix("lag").rows.read().nnz == 20


def test_what_looks_alike_is_one_unit_one_period_and_one_category(tmp_path, either_size):
    text = CLEAN.replace("De Pere,2002", "De\u00a0Pere,\u200e2002").replace("Bern,2003", "\ufeffBe\u00adrn\u3000,2003")
    text = text.replace("Ávila,2004", unicodedata.normalize("NFD", "Ávila,2004")).replace("urban", "urban\u2060", 3)
    (path := tmp_path / "a.csv").write_text(text.replace("year", "year\u200b"), encoding="utf-8")
    check(load(path, edges().replace("De Pere", "De\u2009 Pere"), True), links=edges())


def test_ids_that_differ_only_in_spaces_stay_apart():
    table = pd.DataFrame({"id": ["1 11", "11 1", "2"], "v": [1, 2, 3]})
    with pytest.raises(InputError, match="do not match"):
        load_panel(table, pd.DataFrame({"source": ["111"], "target": ["2"]}), ["v"], {"unit": "id"})
