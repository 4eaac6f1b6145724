"""What the page shows, and where."""

import copy
import pickle
import re

import pytest

import panelpipe as pp
from panelpipe.report import plots
from panelpipe.report.formats import render
from panelpipe.report.notes import MARK, Annotator, Note
from panelpipe.report.sections import Section
from tests.diagnosis.samples import rook, sample
from tests.report.test_formats import NAME, Page

ONE, TWO, THREE = (MARK.format(number) for number in (1, 2, 3))


@pytest.fixture(scope="module")
def data():
    return sample(rook(6), 8, spatial_lag=0.3, time_lag=0.3).rename(x=NAME)


@pytest.fixture(scope="module")
def fitted(data):
    return pp.fit(f"y ~ `{NAME}`", data, rook(6), effects="spatial_lag,time_lag")


def test_a_fit_draws_its_residuals_when_asked_for_a_page(fitted):
    page = fitted.to_html()
    assert page.startswith("<!DOCTYPE html>")
    assert "Fitted model" in Page(page[page.index("<h2>Residuals") :]).texts
    assert "exhibits" not in fitted.to_dict()
    without_data = pickle.loads(pickle.dumps(fitted)).to_html()
    assert (page.count("<svg"), without_data.count("<svg")) == (3, 1)


def test_the_impacts_are_plotted_with_their_intervals(fitted, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "_as_svg", lambda figure, name: drawn.extend(figure.axes) or "")
    render(fitted.to_dict(), "html")
    (axes,), impacts = drawn, fitted.impacts()
    labels = [label.get_text() for label in axes.get_yticklabels()]
    bars = {labels[round(line.get_ydata()[0])]: list(line.get_xdata()) for line in axes.lines[1::2]}
    assert bars == {f"{row.kind}, {row.horizon} run": [row.lower, row.upper] for row in impacts.itertuples()}


def test_names_of_terms_and_models_stay_text(fitted):
    page = Page(pp.compare({"<i>one</i>": fitted, "<script>": fitted}).to_html())
    assert not page.tags & {"b", "i", "script"}
    assert {NAME, "<i>one</i>", "<script>"} <= set(page.texts)


def test_impacts_that_are_the_coefficients_get_no_table(data, fitted):
    plain = pp.fit(f"y ~ `{NAME}`", data, rook(6), effects="spatial_error")
    assert [render(one.to_dict(), "html").count("<table") for one in (plain, fitted)] == [1, 2]


def test_a_note_stands_in_the_body_of_its_row():
    record = copy.deepcopy(pp.cross_section_tests("y ~ x", sample(rook(5)), rook(5), method="lm").to_dict())
    for test in record["tests"]:
        test["note"] = None
    record["tests"][1]["note"] = "Mind <this> [1]."
    page = render(record, "html")
    (body,) = [body for body in re.findall(r"(?s)<tbody>.*?</tbody>", page) if "Mind &lt;this&gt; [1]." in body]
    assert f"{record['tests'][1]['statistic']:.3f}" in body
    assert page.count("Mind") == 1
    assert not set(MARK.format("")) & set(page)


def test_shared_notes_head_the_table_and_long_ones_fold_when_repeated():
    long = "Long words. " * 20
    rows = [["a", "1", ONE + TWO], ["b", "2", ONE], ["c", "3", ONE + TWO]]
    table = Annotator(["All.", long, "Title."])(Section(f"Tests {THREE}", ["Test", "p", "Note"], rows))
    assert table.section == Section("Tests", ["Test", "p"], [row[:2] for row in rows])
    assert table.notes == [Note("Title."), Note("All.")]
    assert [[(note.text, bool(note.opening)) for note in own] for own in table.row_notes] == [
        [(long, False)],
        [],
        [(long, True)],
    ]


def test_a_note_on_a_model_names_its_column():
    table = Annotator(["Unstable."])(Section("Estimates", ["Term", "(1)", "(2)"], [["x", "1", "2"], ["Note", "", ONE]]))
    assert (table.section.rows, table.notes) == ([["x", "1", "2"]], [Note("(2): Unstable.")])


def test_a_comparison_shows_each_table_once():
    links = rook(7)
    data = sample(links, 6, spatial_lag=0.4)
    results = pp.diagnose("y ~ x", data, {"<b>near</b>": links, "far": links @ links})
    record, page = results.to_dict(), Page(results.to_html())
    assert "b" not in page.tags
    assert page.texts.count(record["verdict"]["command"]) == 1
    assert page.texts.count("Term") == 2  # the estimates and the impacts
    assert page.texts.count("<b>near</b>") == 3  # in those, and among the verdicts
    tried = {record["tests"][model["test"]]["statistic"] for model in record["verdict"]["models"]}
    others = Page(results.to_html().partition("<h2>Other tests")[2].partition("<h2>")[0]).texts
    assert others
    assert not {f"{statistic:.3f}" for statistic in tried} & set(others)
