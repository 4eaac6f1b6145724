"""A pipeline publishes what the functions give on the same files."""

import shlex
import shutil

import pandas as pd
import pytest

import panelpipe as pp
from panelpipe import example
from tests.pipeline.project import FORMULA, INPUTS, ROOT, WHOLE, Project, assert_same_tests, ring, snapshot, table

KEYS = {"unit": "id", "time": "year"}


def test_each_window_and_each_weights_matrix_has_its_own_result(project):
    project.save(frame := table(9))
    project.save(ring(1, 2), "wide.csv")
    project.edit("length = 5", "length = 5, step = 3")
    project.add('[weights.wide]\nsource = "wide.csv"\nstandardize = "spectral"\n')
    project.run()
    spans = {"whole/{}/all": (2001, 2009), "rolling/{}/2001_2005": (2001, 2005), "rolling/{}/2004_2008": (2004, 2008)}
    assert len(project.computed()) == 6
    for name, weights, how in (("ring", ring(1), "row"), ("wide", ring(1, 2), "spectral")):
        for path, span in spans.items():
            part = frame[frame.year.between(*span)]
            expected = pp.dynamic_tests(FORMULA, part, weights, method="lm", standardize=how, **KEYS)
            assert_same_tests(project.read(path.format(name) + ".json"), expected)
    summary = pd.read_csv(project.latest / "summary.csv")
    assert summary.statistic.tolist()[-7:] == pytest.approx(expected.to_frame().statistic.tolist())
    assert summary.iloc[-1, :4].tolist() == ["rolling", "wide", 2004, 2008]
    assert ((summary.conclusion == "rejected") == (summary.p_value <= 0.05)).all()


def test_a_family_takes_its_own_options_and_other_weights(tmp_path):
    models = f"""error_weights = "wide.csv"
        [models.fixed]
        formula = "{FORMULA}"
        family = "static"
        fixed_effects = "unit"
        tested = "spatial_error"
        adjusted_for = ["spatial_lag"]
        [models.yearly]
        formula = "{FORMULA}"
        family = "cross-section"
        conditional = false
        window = {{ length = 1, step = 5 }}
    """
    project = Project(tmp_path, INPUTS + models)
    project.save(ring(2, 3), "wide.csv")
    project.run()
    options = {"error_weights": ring(2, 3), "unit": "id"}
    own = {"fixed_effects": "unit", "tested": "spatial_error", "adjusted_for": "spatial_lag", "time": "year"}
    assert_same_tests(
        project.read("fixed/ring/all.json"), pp.static_tests(FORMULA, table(6), ring(1), **options, **own)
    )
    last = pp.cross_section_tests(FORMULA, table(6).query("year == 2006"), ring(1), conditional=False, **options)
    assert_same_tests(project.read("yearly/ring/2006.json"), last)


def test_a_store_with_weights_is_read_where_it_lies(tmp_path):
    project = Project(tmp_path, '[data]\nsource = "own.zarr"\n' + WHOLE)
    pp.ingest(table(6), tmp_path / "own.zarr", weights=ring(1), **KEYS)
    before = snapshot(tmp_path / "own.zarr")
    assert [project.run().status, project.run().status] == ["published", "unchanged"]
    assert snapshot(tmp_path / "own.zarr") == before
    assert not (project.output / "stores").exists()

    pp.ingest(table(7), tmp_path / "own.zarr", weights=ring(1), overwrite=True, **KEYS)
    project.add('[weights.own]\n[weights.other]\nsource = "other.csv"\n')
    project.save(ring(2), "other.csv")
    project.run()
    for name, weights in (("own", ring(1)), ("other", ring(2))):
        expected = pp.dynamic_tests(FORMULA, table(7), weights, method="lm", **KEYS)
        assert_same_tests(project.read(f"whole/{name}/all.json"), expected)


def test_the_example_runs_from_the_bundled_data(tmp_path, cli):
    result = cli("run", ROOT / "pipelines/example.toml", "-o", tmp_path)
    assert result.exit_code == 0
    expected = pp.diagnose(example.FORMULA, example.DATA, example.WEIGHTS, unit="state", time="year").to_dict()
    for suffix in ("html", "txt"):
        report = (tmp_path / f"latest/production/borders/all.{suffix}").read_text()
        assert expected["verdict"]["text"] in " ".join(report.split())
    assert (tmp_path / "latest/decades/borders/1976_1986.csv").is_file()


def test_the_county_pipeline_runs_as_its_first_lines_say_on_fewer_units(tmp_path, monkeypatch, cli):
    shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "pipelines/county.toml"
    file.write_text(file.read_text().replace("3136", "49").replace("240", "72").replace(', "html"', ""))
    commands = [shlex.split(line[1:])[1:] for line in file.read_text().splitlines() if line.startswith("#   panelpipe")]
    assert [cli(*words).exit_code for words in commands] == [0, 0]
    summary = pd.read_csv(tmp_path / "output/county/latest/summary.csv")
    assert set(summary.query("tested == 'time_lag'").conclusion) == {"rejected"}
    assert summary.query("model == 'rolling'").first_period.nunique() == 2


def test_general_tests_and_diagnoses_keep_gaps(tmp_path):
    models = f"""
        [models.general]
        formula = "{FORMULA}"
        family = "general"
        tested = "spatial_lag"
        estimated = "time_lag"
        factors = 1
        [models.verdict]
        formula = "{FORMULA}"
        window = {{ length = 8, step = 8 }}
    """
    project = Project(tmp_path, INPUTS.replace('time = "year"', 'time = "year"\nmissing = "keep"') + models)
    project.save(frame := table(10).drop([3, 40, 41]))
    project.run()
    expected = pp.general_tests(FORMULA, frame, ring(1), tested="spatial_lag", estimated="time_lag", factors=1, **KEYS)
    assert_same_tests(project.read("general/ring/all.json"), expected)
    window = project.read("verdict/ring/2001_2008.json")
    assert_same_tests(window, pp.diagnose(FORMULA, frame, ring(1), periods="2001:2008", **KEYS))
    assert "--periods 2001:2008" in window["verdict"]["command"]
