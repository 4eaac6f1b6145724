"""Every format of both kinds of record, with names that mean something in HTML, LaTeX and spreadsheets."""

import csv
import io
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

from panelpipe.api import run_tests
from panelpipe.diagnosis.diagnose import run_diagnosis
from panelpipe.report.formats import cell, render
from panelpipe.report.latex import escape
from panelpipe.report.sections import p_value_text
from tests.diagnosis.samples import rook, sample

NAME = r"<b>R&D</b> 50% $_{x}^ #1 \alpha ~ é β 県"
PERIODS = ["<i>&amp;", r"$\frac{a}$", "県 50%"]
FORMULA = f"y ~ `{NAME}` + copy"


@pytest.fixture(scope="module", params=["tests", "diagnosis"])
def record(request):
    links = rook(6)
    data = sample(links, 3, spatial_lag=0.5).rename(x=NAME)
    data["copy"] = data[NAME]
    if request.param == "tests":
        found = run_tests("static", FORMULA, data, links, {}, {}, exhibits=True).to_dict()
    else:
        found = run_diagnosis(FORMULA, data, links, {}, {}, exhibits=True).to_dict()
    found["exhibits"]["by_period"]["periods"] = PERIODS
    found["notes"].append(f"[A note] about {NAME}")
    found["provenance"]["data"] = NAME
    return found


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def test_html_keeps_names_as_text_and_needs_no_other_file(record):
    text = render(record, "html")
    page = Page(text)
    assert not page.tags & {"b", "i", "script"}
    assert {FORMULA, NAME, *PERIODS} <= set(page.texts)
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert not re.search(r"://|@import|url\((?!#)", text)
    assert text.count("<svg") == 2 + ("verdict" in record)
    assert ("verdict" in record) == (record.get("verdict", {}).get("text") in page.texts)
    assert all(p_value_text(test["log10_p"]) in page.texts for test in record["tests"])
    by_estimate = {size["test"] for size in record.get("verdict", {}).get("sizes", ())}
    others = [test for place, test in enumerate(record["tests"]) if place not in by_estimate]
    assert all(f"{test['statistic']:.3f}" in page.texts for test in others)
    assert render(json.loads(render(record, "json")), "html") == text


def test_csv_has_a_line_for_each_test(record):
    rows = list(csv.DictReader(io.StringIO(render(record, "csv"))))
    assert [float(row["p_value"]) for row in rows] == [test["p_value"] for test in record["tests"]]
    assert ("family" in rows[0]) == ("verdict" in record)


def test_a_spreadsheet_does_not_run_a_name():
    assert [cell(value) for value in ("=A1", " +x", ["@a", "b"], -1.5)] == ["'=A1", "' +x", "'@a,b", -1.5]


def test_the_terminal_shows_names_as_they_are(record):
    assert f"[A note] about {NAME}" in render(record, "table")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("R&D_1 50% #2 $", r"R\&D\_1 50\% \#2 \$"),
        (r"\alpha{x}^~", r"\textbackslash{}alpha\{x\}\textasciicircum{}$\sim$"),
        ("a--b\n\n[c]", "a-{}-b {[}c{]}"),
        ("Doğan λ Σ", r"Doğan $\lambda$ $\Sigma$"),
        ("県", r"\textless{}U+770C\textgreater{}"),
    ],
)
def test_latex_escapes(text, expected):
    assert escape(text) == expected


def test_latex_sets_names_as_text_and_figures_as_mathematics(record):
    text = render(record, "latex")
    assert escape(FORMULA) in text
    assert NAME not in text
    assert f"${record['tests'][0]['statistic']:.3f}$" in text
    assert (r"$\mathrm{LM}_{\mathrm{j}}^{*}$" in text) == ("verdict" not in record)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_within_the_margins(record, tmp_path):
    every_letter = escape(" ".join(map(chr, range(0x500))))
    body = render(record, "latex") + rf"\raggedright {every_letter}"
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "-draftmode", "paper.tex"]
    run = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1000:]
    assert not re.search("Overfull|Float too large", run.stdout)


@pytest.mark.parametrize("style", ["table", "latex", "html"])
def test_a_stored_diagnosis_still_renders(style):
    stored = json.loads(Path(__file__).with_name("diagnosis_schema_1.json").read_text())
    assert "a spatial lag" in stored["verdict"]["text"]
    assert stored["verdict"]["text"] in " ".join(render(stored, style).split())


def test_the_test_command_plots_when_asked_for_html(cli):
    assert "Moran scatter of 768 least-squares residuals" in cli("demo", "--format", "html").stdout
