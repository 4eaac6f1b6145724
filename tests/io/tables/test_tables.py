"""A table as people save it gives the clean table's values, or a message that names the cause."""

import gzip
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest

from panelpipe.errors import InputError
from panelpipe.io.load import load_panel
from panelpipe.io.tables import columns
from panelpipe.io.tables.reader import read_table
from tests.io.panels import UNITS, YEARS, check, frame, load, values

CLEAN = frame().to_csv(index=False, lineterminator="\n")


def csv(**settings):
    return frame().to_csv(index=False, lineterminator="\n", **settings)


def grouped(thousands, decimal, delimiter):
    table = frame()
    marks = str.maketrans({",": thousands, ".": decimal})
    table["y"] = [f"{value:,.2f}".translate(marks) for value in table["y"]]
    return table.to_csv(index=False, sep=delimiter, decimal=decimal)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "declared delimiter": "sep=|\n" + csv(sep="|"),
    "spaces": csv(sep=" "),
    "aligned with spaces": csv(sep=" ").replace(" 2", "    2"),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "thousands spaces": grouped("\u202f", ",", "\t"),
    "titles": 'Towns of Europe,,,,\n"Made up, for a test"\n\n' + CLEAN,
    "footnote": CLEAN + "\nSource: made up,,,,\n",
    "blank rows and columns": "\n,,,,,,\n".join(f",{line}," for line in CLEAN.splitlines()) + "\n\n",
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "space before quotes": csv(quoting=1).replace('","', '", "'),
    "capital headers": CLEAN.replace("town,year,y,x,kind", "TOWN,Year,Y,X,Kind"),
    "R's row names": frame().to_csv(index_label=False),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "line breaks in cells": frame().assign(remark="one\n" * 30 + "two").to_csv(index=False),
    "gzip without its ending": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_as_people_save_it(way, tmp_path, either_size):
    content = SAVED[way]
    (path := tmp_path / "towns.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    check(load(path))


WRITERS = {
    "a.tsv": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "a.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "a.csv.bz2": lambda table, path: table.to_csv(path, index=False),
    "a.csv.xz": lambda table, path: table.to_csv(path, index=False),
    "a.zip": lambda table, path: table.to_csv(path, index=False),
    "a.parquet": lambda table, path: table.to_parquet(path, row_group_size=9),
    "indexed.parquet": lambda table, path: table.set_index(["town", "year"]).to_parquet(path),
    "partitioned": lambda table, path: table.to_parquet(path, partition_cols=["year"]),
    "a.feather": lambda table, path: table.to_feather(path),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "a.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "a.dbf": lambda table, path: pytest.importorskip("pyogrio").write_dataframe(table, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path, either_size):
    WRITERS[name](frame(seed=1), tmp_path / name)
    check(load(tmp_path / name))


def test_a_pattern_stacks_files_whatever_their_column_order(tmp_path, either_size):
    frame(YEARS[:2]).to_csv(tmp_path / "part1.csv", index=False)
    frame(YEARS[2:]).iloc[:, ::-1].to_csv(tmp_path / "part2.csv", index=False)
    check(load(tmp_path / "part*.csv"))
    frame().drop(columns="x").to_csv(tmp_path / "part3.csv", index=False)
    with pytest.raises(InputError, match=r"part3\.csv have different columns: x"):
        load(tmp_path / "part*.csv")


def test_a_workbook_of_several_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["towns"], "by": ["us"]}).to_excel(book, sheet_name="Read me")
        frame().to_excel(book, sheet_name="Now", index=False)
    check(load(path))
    with pd.ExcelWriter(path, mode="a") as book:
        frame([1991, 1992]).to_excel(book, sheet_name="Then", index=False)
    with pytest.raises(InputError, match="--sheet"):
        load(path)
    check(load(path, sheet="Then"), years=[1991, 1992])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    frame().to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"panelpipe\[excel\]"):
        load(tmp_path / "a.xlsx")


def test_wide_form(tmp_path, either_size):
    table = frame().pivot(index="town", columns="year")
    table.columns = [f"{name}_{year}" for name, year in table.columns]
    table.iloc[:, ::-1].assign(yield_class=1).to_csv(tmp_path / "wide.csv")
    check(load(tmp_path / "wide.csv", wide="y,x,kind"))


def test_wide_form_with_bare_periods():
    table = frame().pivot(index="town", columns="year", values="y").assign(area=range(10))
    panel = load_panel(table, None, ["output", "area"], {"unit": "town", "wide": ["output"]})
    assert panel.periods == ("2001", "2002", "2003", "2004")
    np.testing.assert_array_equal(values(panel, "output"), table[YEARS].T)
    np.testing.assert_array_equal(values(panel, "area"), [range(10)] * 4)


def column(tmp_path, cells, delimiter="\t", beside="1", **options):
    rows = [("id", "v", "other"), *((str(k), cell, beside) for k, cell in enumerate(cells))]
    (path := tmp_path / "column.txt").write_text("\n".join(delimiter.join(row) for row in rows), encoding="utf-8")
    return values(load_panel(path, None, ["v"], {"unit": "id", **options}), "v")[0].tolist()


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["1,234", "12"], {"decimal": "."}, [1234, 12]),
        (["1,234", "12"], {"decimal": ","}, [1.234, 12]),
        (["1,234", "12"], {"beside": "0.5"}, [1234, 12]),
        (["1.234", "12"], {"beside": "0,5", "delimiter": ";"}, [1234, 12]),
        (["1.234", "12.000"], {}, [1.234, 12]),
        (["1.234", "12", "2.5"], {}, [1.234, 12, 2.5]),
        (["1.234", "12"], {"beside": "0.5"}, [1.234, 12]),
        (["1,234", "1,234,567", "12,34,567"], {}, [1234, 1234567, 1234567]),
        (["0,234", "1,234"], {}, [0.234, 1.234]),
        (["$1,200.50", "($3.00)", "0"], {}, [1200.5, -3, 0]),
        (["１２．５", "－３"], {}, [12.5, -3]),
        (["4.5%", "12 %"], {}, [4.5, 12]),
        (["1,5E-3", "+2", ",5"], {}, [0.0015, 2, 0.5]),
        (["1", "2", "3+"], {"categorical": "v"}, ["1", "2", "3+"]),
        (["NA", "EU"], {"categorical": "v"}, ["NA", "EU"]),
        (["é", unicodedata.normalize("NFD", "é"), "None"], {}, ["é", "é", "None"]),
        (["1", "-999", "(D)", "2"], {"na_values": ["-999", "(D)"], "missing": "drop-units"}, [1, 2]),
        (["1", "NA", "n/a", ".", "..", "#DIV/0!", "-", "", "NULL", "inf"], {"missing": "drop-units"}, [1]),
    ],
)
def test_cells(cells, settings, expected, tmp_path):
    assert column(tmp_path, cells, **settings) == expected


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (["1,234", "12"], {}, "'1,234' may have a decimal mark or a thousands.*--decimal"),
        (["1.234", "12"], {"delimiter": ";"}, "'1.234' may have"),
        (["1,5", "2.5"], {}, "different decimal marks"),
        (["1.5", "2.5"], {"decimal": ","}, "against --decimal"),
        (["1", "2", "<5"], {}, "mixes numbers with text such as '<5'.*--na-values"),
        (["1", "2", "(D)", "(D)", "(D)"], {}, "mixes numbers with text"),
        (["4.5%", "0.045"], {}, "one unit"),
        (["rural", "Rural", "urban"], {}, "both 'Rural' and 'rural'"),
    ],
)
def test_doubtful_cells_stop(cells, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        column(tmp_path, cells, **settings)


def test_a_decimal_mark_proved_in_a_late_part_holds_for_the_early_ones(tmp_path, large):
    assert column(tmp_path, ["1.234"] * 90 + ["2,5"]) == [1234] * 90 + [2.5]


def test_an_inferred_thousands_separator_is_reported():
    panel = load_panel(pd.DataFrame({"id": [1, 2], "v": ["1.234", "2,5"]}), None, ["v"], {"unit": "id"})
    assert "thousands separators were read in '1.234' in v" in panel.notes[0]


def test_a_true_number_among_text_keeps_its_point():
    table = pd.DataFrame({"id": [1, 2], "v": [1.234, "2,5"]})
    with pytest.raises(InputError, match="different decimal marks"):
        load_panel(table, None, ["v"], {"unit": "id"})


def test_a_categorical_of_numbers_stays_categorical():
    table = pd.DataFrame({"id": [1, 2, 3], "v": pd.Categorical([10, 20, 10])})
    assert load_panel(table, None, ["v"], {"unit": "id"}).variables["v"].levels == ("10", "20")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("town,year,y,x,kind\n", "no rows"),
        (CLEAN.replace("Graz,2002", "Graz,Styria,2002"), "stray delimiter"),
        (CLEAN.replace("Graz,2002", '"Graz,2002'), "never closed"),
        (CLEAN.replace("Graz,2002", ",2002"), "no unit in 'town'"),
        (CLEAN.replace("Graz,2002", "Graz,"), "no period in 'year'"),
        (CLEAN.replace("y,x,kind", "y,y,kind"), "more than one column named 'y'"),
        (CLEAN.replace("kind", "kinds"), "no column 'kind'. Did you mean 'kinds'"),
        (CLEAN + "Total,,1,1,\n", "looks like a total"),
        (CLEAN.encode().replace(b"Graz,2002", b"Gr\xe4z,2002"), "--encoding"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_broken_text(content, message, tmp_path, either_size):
    (path := tmp_path / "towns.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=message):
        load(path)


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("id,v\nŁódź,1\nKraków,2\n".encode("cp1250"))
    assert "read as cp1252" in load_panel(path, None, ["v"], {"unit": "id"}).notes[0]
    assert list(read_table(path, {"encoding": "cp1250"})["id"]) == ["Łódź", "Kraków"]


def test_too_many_categories(monkeypatch):
    monkeypatch.setattr(columns, "MOST_LEVELS", 9)
    with pytest.raises(InputError, match="more than 9 different texts"):
        load_panel(pd.DataFrame({"id": range(10), "name": UNITS}), None, ["name"], {"unit": "id"})


def test_read_table_keeps_text_and_can_keep_the_header(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,v\n 09001 ,1.50\nNA,\n")
    assert read_table(path, {}).to_dict("list") == {"id": ["09001", "NA"], "v": ["1.50", ""]}
    cells = read_table(path, {}, header=False).to_numpy().tolist()
    assert cells == [["id", "v"], ["09001", "1.50"], ["NA", ""]]


@pytest.mark.parametrize("name", ["a.tsv", "a.csv.gz", "a.zip", "a.parquet", "a.feather", "a.xlsx", "a.dta", "a.dbf"])
def test_a_damaged_file_loads_or_gives_an_input_error(name, tmp_path):
    WRITERS[name](frame(), path := tmp_path / name)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(24):
        content, place = bytearray(whole), int(random.integers(len(whole)))
        content[place : None if trial % 3 == 0 else place + 4] = random.bytes(4 * (trial % 3 == 1))
        path.write_bytes(content)
        try:
            assert np.isfinite(values(load(path), "y")).all()
        except InputError:
            refused += 1
    assert refused >= 8
