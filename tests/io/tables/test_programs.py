"""The data files of other programs."""

import numpy as np
import pandas as pd
import pytest

from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.load import load_panel
from tests.io.panels import KEYS, UNITS, check, edges, frame, load, values

KINDS = {1: "rural", 2: "urban", 5: "coast"}
TOWNS = dict(enumerate(UNITS, 101))


def coded(labels, column):
    return frame(seed=1)[column].map({label: code for code, label in labels.items()})


@pytest.fixture(params=["a.dta", "a.sav"])
def labelled(request, tmp_path):
    def write(table, **labels):
        if request.param == "a.dta":
            table.to_stata(tmp_path / "a.dta", write_index=False, version=118, value_labels=labels)
        else:
            pytest.importorskip("pyreadstat").write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
        return tmp_path / request.param

    return write


def test_labelled_values_are_categories_unless_the_user_says_not(labelled, either_size):
    path = labelled(frame(seed=1).assign(kind=coded(KINDS, "kind")), kind=KINDS)
    check(panel := load(path))
    assert "Read kind as categories" in panel.notes[0]
    assert set(values(load(path, value_labels="ignore"), "kind").ravel()) == set(KINDS)


def test_dummies_and_partly_labelled_numbers_stay_numbers(labelled):
    table = pd.DataFrame({"id": [1, 2, 3], "yes": [0, 1, 1], "age": [30, -9, 41], "twins": [1, 2, 3]})
    path = labelled(table, yes={0: "no", 1: "yes"}, age={-9: "refused"}, twins={1: "a", 2: "a", 3: "b"})
    panel = load_panel(path, None, ["yes", "age", "twins"], {"unit": "id"})
    assert [values(panel, name)[0].tolist() for name in panel.variables] == [
        [0, 1, 1],
        [30, -9, 41],
        ["1 a", "2 a", "3 b"],
    ]
    assert "-9 is 'refused'. Give --na-values" in panel.notes[1]
    panel = load_panel(path, None, ["age"], {"unit": "id", "na_values": ["-9"], "missing": "drop-units"})
    assert (values(panel, "age").tolist(), len(panel.notes)) == ([[30, 41]], 1)


def test_weights_know_labelled_units_by_label_or_by_code(labelled, tmp_path, either_size):
    path = labelled(frame(seed=1).assign(town=coded(TOWNS, "town")), town=TOWNS)
    check(load(path, edges()), links=edges())
    ingest(path, tmp_path / "store", weights=edges(), **KEYS)
    check(load(tmp_path / "store"), links=edges())
    by_code = load(path, edges().replace({label: code for code, label in TOWNS.items()}))
    assert values(by_code, "y")[0].tolist() == [1000.25 * (int(code) - 100) + 1 for code in by_code.read_unit_ids()]


@pytest.mark.parametrize(
    "labels",
    [{3: "Nov 2019", 1: "Dec 2019", 4: "Jan 2020", 2: "Feb 2020"}, {1: "one", 2: "two", 3: "three", 4: "four"}],
)
def test_labelled_periods_go_by_their_labels_if_those_tell_the_time(labels, labelled):
    table = frame().assign(year=lambda rows: np.array(list(labels))[rows["year"] - 2001])
    check(panel := load(labelled(table, year=labels)))
    assert panel.time_gap is None


def test_an_old_stata_file_takes_the_encoding(tmp_path):
    raw = [name.encode("gbk").decode("latin-1") for name in ("北京", "上海")]
    pd.DataFrame({"id": raw, "v": [1, 2]}).to_stata(tmp_path / "a.dta", version=114)
    assert set(load_panel(tmp_path / "a.dta", None, ["v"], {"unit": "id", "encoding": "gbk"}).read_unit_ids()) == {
        "北京",
        "上海",
    }


def test_r_files(tmp_path, either_size):
    rdata = pytest.importorskip("rdata")
    table = frame(seed=1).astype({"town": "category", "kind": object, "year": "int32"})
    rdata.write_rds(tmp_path / "a.rds", table, compression="xz")
    check(load(tmp_path / "a.rds"))
    rdata.write_rda(path := tmp_path / "a.RData", {"w": np.eye(2), "towns": table, "other": table[["y"]]})
    check(load(path))
    rdata.write_rda(path, {"now": table, "then": table.assign(y=0.0)})
    with pytest.raises(InputError, match=r"now, then.*--sheet"):
        load(path)
    check(load(path, sheet="now"))
    rdata.write_rds(tmp_path / "a.rds", np.eye(2))
    with pytest.raises(InputError, match="holds no data frame"):
        load(tmp_path / "a.rds")


def test_r_dates_and_missing_integers(tmp_path):
    pytest.importorskip("rdata")

    def texts(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    dates = f"782 3 18262 18293 18322 {attribute('class', texts('Date'))} 254"
    about = [("names", texts("id", "day", "n")), ("class", texts("data.frame")), ("row.names", "13 2 NA -3")]
    saved = (
        f"A 2 262913 131840 787 3 13 3 1 1 1 {dates} 13 3 7 NA 9 {' '.join(attribute(*pair) for pair in about)} 254 "
    )
    (tmp_path / "a.rds").write_text(saved.replace(" ", "\n"), newline="\n")
    panel = load_panel(tmp_path / "a.rds", None, ["n"], {"unit": "id", "time": "day"}, keeps_gaps=True)
    assert (panel.periods, panel.time_gap) == (("2020-01-01", "2020-02-01", "2020-03-01"), None)
    np.testing.assert_array_equal(values(panel, "n"), [[7], [np.nan], [9]])


def test_sas_transport(tmp_path):
    table = frame().assign(x=lambda rows: rows["x"].where(rows["town"] != "Bern", 0))
    pytest.importorskip("pyreadstat").write_xport(table, tmp_path / "a.xpt", file_format_version=5)
    panel = load(tmp_path / "a.xpt")
    for name in ("y", "x", "kind"):
        expected = table.pivot(index="year", columns="town", values=name)[panel.read_unit_ids()]
        assert values(panel, name).tolist() == expected.to_numpy().tolist()


def test_xls(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet, table = book.add_sheet("Towns"), frame(seed=1)
    for number, row in enumerate([["Towns of Europe"], table.columns, *table.to_numpy().tolist(), ["Source: none"]]):
        for place, cell in enumerate(row):
            sheet.write(number, place, cell)
    book.save(tmp_path / "a.xls")
    check(load(tmp_path / "a.xls"))


@pytest.mark.parametrize(
    ("name", "message"), [("a.mat", "MATLAB.*writetable"), ("a.wf1", "EViews"), ("a.bin", "not a table in a format")]
)
def test_other_formats_are_named(name, message, tmp_path):
    (tmp_path / name).write_bytes(b"\x01\0\0\0\0\xd8\0\xd8" * 50)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name)
