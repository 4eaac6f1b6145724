"""The page of a pipeline's run."""

from urllib.parse import unquote

import pandas as pd
import pytest

from tests.pipeline.project import FORMULA, INPUTS, ROLLING, WHOLE, Project, table
from tests.report.test_formats import Page


@pytest.mark.parametrize(("formats", "ending"), [('["html", "csv"]', ".html"), ('["table"]', ".txt")])
def test_the_index_links_each_result_and_says_what_it_found(tmp_path, formats, ending):
    models = f'{WHOLE}[models.chosen]\nformula = "{FORMULA}"\n[output]\nformats = {formats}\n'
    project = Project(tmp_path / "<b>", INPUTS + models)
    project.run()
    page = Page((project.latest / "index.html").read_text())
    links, text = [unquote(link) for link in page.addresses if link != "data:,"], " ".join(page.texts)
    assert all((project.latest / link).is_file() for link in links)
    assert [link for link in links if link.startswith("whole")][:2] == [f"whole/ring/all{ending}"] * 2
    assert project.read("chosen/ring/all.json")["verdict"]["text"] in text
    decisions = pd.read_csv(project.latest / "summary.csv").query("model == 'whole'").conclusion
    verb = {"rejected": "rejects", "not rejected": "does not reject"}[decisions.iloc[0]]
    assert f"(lm) {verb} at 5%. Rejections: {(decisions == 'rejected').sum()} of 7 tests." in text


def test_a_changed_conclusion_stands_beside_its_result(tmp_path):
    project = Project(tmp_path / "project", INPUTS + ROLLING)
    project.run()
    frame = table(6)
    frame.loc[frame.year == 2006, "y"] += 30 * (frame.id < "u06")
    project.save(frame)
    changes = project.run().changes
    rows = (project.latest / "index.html").read_text().split("<tbody>")[1:]
    assert [row.count("Changed:") for row in rows] == [0, len(changes)] != [0, 0]
