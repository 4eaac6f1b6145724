"""The pipeline file is checked before any work."""

import pytest

import panelpipe as pp
from panelpipe.pipeline.settings import ModelSection, Pipeline
from tests.pipeline.project import INPUTS, ROOT, WHOLE, Project, snapshot

MISTAKES = [
    ("[data]", "[dtaa]", "no key 'dtaa'. Did you mean 'data'?"),
    ("time =", "tmie =", "In data: There is no key 'tmie'. Did you mean 'time'?"),
    ('"ring.csv"', '"ring.csv"\nstandardise = "row"', "Did you mean 'standardize'?"),
    ("formula =", "fromula =", "Did you mean 'formula'?"),
    ("length =", "lenght =", "In models.rolling.window: There is no key 'lenght'. Did you mean 'length'?"),
    ('"dynamic"', '"dinamic"', "Did you mean 'dynamic'?"),
    ('"lm"', '"sandwitch"', "Did you mean 'sandwich'?"),
    ('method = "lm"', 'tested = "time_lags"', "Did you mean 'time_lag'?"),
    ('method = "lm"', 'approach = "direkt"', "Did you mean 'direct'?"),
    ('method = "lm"', 'weights = "rign"', "There is no [weights.rign]. Did you mean 'ring'?"),
    ('method = "lm"', 'fixed_effects = "unit"', "'fixed_effects' does not apply to family = 'dynamic'"),
    ('method = "lm"', "method = 3", "Give a name or a list of names"),
    ('family = "dynamic"', "", "'method' does not apply to family = 'diagnose'"),
    ("length = 5", "length = 0", "greater than or equal to 1"),
    ("length = 5", "length = true", "valid integer"),
    ('time = "year"', 'missing = "drop"', "'drop-units' or 'drop-periods', not 'drop'"),
    ("x1 + x2", "x1 + + (", "Cannot read the formula"),
    ("x1 + x2", "x1 + spar", "no column 'spar'. Did you mean 'spare'?"),
    ('"year"', '"yaer"', "no column 'yaer'. Did you mean 'year'?"),
    ('"ring.csv"', '"gone.csv"', "gone.csv does not exist"),
    ('"ring.csv"', '"maps\\new.csv"', "Write / for \\"),
    ('"panel.csv"', '"."', "which the pipeline writes"),
    ('source = "panel.csv"', "", "'data.source' is missing"),
    ('source = "ring.csv"', "", "The tests need weights"),
    ("[weights.ring]", "[weights]", "as in [weights.borders]"),
    ("[models.whole]", '[models."../up"]', "will name a folder"),
    ("[models.whole]", "[models.Rolling]", "differ only in case"),
    ("[data]", "version = 2\nfuture = 1\n[data]", "has version 2, and this panelpipe reads version 1"),
    ("[data]", '[output]\nformats = ["htm"]\n[data]', "Did you mean 'html'?"),
    ("[data]", '[output]\nfolder = "memory://results"\n[data]', "published to a local folder"),
    ("[data]", "[output]\nlevel = 5\n[data]", "less than 1"),
    ("[data]", '[cluster]\nworkers = 2\nscheduler = "tcp://127.0.0.1:1"\n[data]', "not both"),
    ("[data]", "[data", "not valid TOML"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_is_named_before_any_work(project, cli, old, new, message):
    project.edit(old, new)
    before = snapshot(project.folder)
    for flags in (["--dry-run"], []):
        result = cli("run", project.file, *flags)
        assert (result.exit_code, result.stdout) == (2, "")
        assert message in result.stderr
    assert snapshot(project.folder) == before


def test_every_option_of_the_test_functions_is_a_key():
    for family in ("dynamic", "short", "static", "cross-section", "network"):
        assert set(ModelSection(formula="y ~ x", family=family).own) <= set(ModelSection.model_fields)


def test_a_message_that_names_a_flag_says_how_to_write_it(project):
    (project.folder / "ring.csv").write_text((project.folder / "ring.csv").read_text() + "u00,u01\n")
    with pytest.raises(pp.InputError, match=r'weights\.ring: .* `repeated_ties = "drop"`'):
        project.run()
    project.edit('"ring.csv"', '"ring.csv"\nrepeated_ties = "drop"')
    assert project.run().status == "published"


def test_paths_follow_the_file_and_the_output_flag_follows_the_shell(tmp_path, monkeypatch, cli):
    project = Project(tmp_path / "with space", INPUTS + WHOLE + '[output]\nfolder = "../results"\n')
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert cli("run", "../with space/pipeline.toml").exit_code == 0
    assert (tmp_path / "results/latest/whole/ring/all.txt").is_file()
    assert cli("run", project.file, "-o", "here").exit_code == 0
    assert (tmp_path / "elsewhere/here/latest/whole/ring/all.txt").is_file()


def test_a_cluster_given_to_the_command_replaces_the_files(project, cli):
    project.add('[cluster]\nscheduler = "tcp://127.0.0.1:1"\n')
    assert "Work on tcp://127.0.0.1:1." in cli("run", project.file, "--dry-run").stdout
    assert "Work on 3 local workers." in cli("run", project.file, "--dry-run", "--workers", 3).stdout
    assert "not both" in cli("run", project.file, "--workers", 3, "--scheduler", "tcp://127.0.0.1:1").stderr


def test_a_dry_run_shows_the_plan_and_writes_nothing(project, cli):
    plan = cli("run", project.file, "--dry-run").stdout
    assert f"Store ring: create {project.store}." in plan
    assert "Model rolling with ring (dynamic, windows of 5 periods, 1 apart): compute." in plan
    assert not project.output.parent.exists()

    project.run()
    assert project.run(dry_run=True).status == "unchanged"
    project.edit("length = 5", "length = 4")
    before = snapshot(project.folder)
    plan = str(project.run(dry_run=True))
    assert "Store ring: keep" in plan
    assert "all periods): compute 0, reuse 1." in plan
    assert "4 periods, 1 apart): compute 3, reuse 0." in plan
    assert "settings changed (models)" in plan
    assert snapshot(project.folder) == before


def test_a_file_of_version_1_with_every_table_is_read():
    pipeline = Pipeline.read(ROOT / "tests/pipeline/fixtures/every_table.toml")
    settings = pipeline.settings
    assert pipeline.stores == "s3://bucket/stores"
    assert pipeline.output == str(ROOT / "tests/pipeline/fixtures/results")
    assert pipeline.weights_in_use == ["borders", "near"]
    assert settings.data.options(["na_values", "decimal"]) == {"na_values": ["(D)"], "decimal": ","}
    assert settings.weights["near"].nearest == 5
    assert settings.models["peers"].own == {"contextual": ["x1"], "held": {"spatial_lag": 0.3}, "traces": "exact"}
    assert settings.models["equal"].own["restrictions"] == [{"spatial_lag": 1, "spatial_error": -1}]
    assert (settings.models["verdict"].window.step, settings.output.level, settings.cluster.workers) == (12, 0.01, 4)
