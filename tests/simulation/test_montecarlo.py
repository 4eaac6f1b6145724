import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import image

import panelpipe as pp
from benchmarks import montecarlo as benchmark
from panelpipe.families.cross_section import evaluate
from panelpipe.simulation import run_folder
from panelpipe.simulation.experiment import read_experiment
from panelpipe.simulation.sampling import World, draw, run_design
from tests.simulation.test_simulate import STATES

EXPERIMENTS = Path(__file__).parents[2] / "pipelines" / "experiments"
FIXTURE = Path(__file__).parent / "run-format-1"
SMALL = {
    "family": "cross-section",
    "replications": 30,
    "process": {"units": 16, "spatial_lag": [0.0, 0.5]},
    "tests": {"method": "lm", "hypotheses": [{"tested": "spatial_lag"}]},
}
FAMILIES = {
    "dynamic": ({"periods": 5, "regressors": ["arma", "smooth"], "fixed_effects": "both", "time_lag": 0.2}, {}),
    "short": ({"periods": 4, "regressors": ["arma", "normal"], "time_lag": 0.3}, {"fixed_effects": "unit"}),
    "static": ({"periods": 3, "error_weights": "rook", "random_effects": 0.5}, {}),
    "cross-section": ({"errors": "gamma"}, {}),
    "network": ({"weights": "network", "fixed_effects": "group"}, {"contextual": "x2"}),
}


def raw(folder, design="design-1"):
    return xr.open_zarr(folder / "statistics.zarr", group=design, consolidated=False).load()


def design_of(family, **more):
    process, tests = FAMILIES[family]
    experiment = {"family": family, "process": {"units": 50, "spatial_lag": 0.2, **process}, "tests": tests, **more}
    design = read_experiment(experiment).designs[0]
    return design, World.of(design, {})


@pytest.mark.parametrize("family", FAMILIES)
def test_a_replication_is_what_a_user_would_get_from_its_sample(family):
    design, world = design_of(family, fixed_regressors=family == "static")
    found = run_design(design, range(4), 4, world)
    sample = {name: (("time", "unit"), v[2] if v.ndim == 3 else v) for name, v in draw(design, world, range(4)).items()}
    data = xr.Dataset(sample, {"time": np.arange(design.process.periods), "unit": world.layout.ids})
    options = dict(design.settings) | ({"error_weights": world.layout.links["error"]} if family == "static" else {})
    tests = getattr(pp, f"{family.replace('-', '_')}_tests")
    alone = tests(design.formula, data, world.layout.links["lag"], **options).to_frame()
    assert list(alone.label) == [test.label for test in found.tests]
    np.testing.assert_allclose(found.statistic[2], alone.statistic, rtol=1e-7)
    np.testing.assert_allclose(np.exp(found.log_p[2]), alone.p_value, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_batch_size_changes_no_sample_and_only_the_rounding_of_a_statistic(family):
    design, world = design_of(family)
    assert np.array_equal(draw(design, world, range(6))["y"][3], draw(design, world, range(3, 4))["y"][0])
    in_threes, at_once = (run_design(design, range(6), size, world).statistic for size in (3, 6))
    np.testing.assert_allclose(in_threes, at_once, rtol=1e-9)
    assert np.array_equal(run_design(design, range(4, 5), 6, world).statistic, at_once[4:5], equal_nan=True)


def test_the_benchmarks_plain_loop_computes_the_same_tests():
    design = read_experiment(benchmark.EXPERIMENT).designs[0]
    world = World.of(design, {})
    sample = {name: values[0] for name, values in draw(design, world, range(1)).items()}
    plain = benchmark.PlainLoop().statistics(sample["y"], np.array([sample["x1"], sample["x2"]]))
    np.testing.assert_allclose(run_design(design, range(1), 1, world).statistic[0], plain, rtol=1e-9)


def test_the_quick_experiment_writes_rates_statistics_and_plots(tmp_path, cli):
    result = cli("montecarlo", EXPERIMENTS / "quick.toml", "-o", tmp_path, "--replications", 200)
    assert result.exit_code == 0
    rates = pd.read_csv(tmp_path / "rates.csv")
    assert len(rates) == 10 * 4 * 3
    for row in rates[rates.design == "quick-4"].itertuples():
        rejected = raw(tmp_path, row.design).p_value.sel(test=row.test) <= row.level
        assert row.rejection_rate == pytest.approx(float(rejected.mean()))
        assert row.standard_error == pytest.approx(float(rejected.std()) / 200**0.5)
    at_five = rates[rates.level == 0.05]
    assert (at_five.null_is_true == (at_five.spatial_lag == 0)).all()
    assert 0.02 < at_five[at_five.null_is_true].rejection_rate.mean() < 0.08
    assert at_five[at_five.spatial_lag.abs() == 0.2].rejection_rate.min() > 0.7
    for kind in ("size", "power"):
        assert image.imread(tmp_path / "plots" / f"quick-{kind}.png").std() > 0.05


@pytest.mark.parametrize("file", sorted(EXPERIMENTS.glob("*.toml")), ids=lambda file: file.stem)
def test_every_grid_of_the_shipped_experiments_runs(file):
    experiment = read_experiment(file)
    grids = {design.grid: design for design in reversed(experiment.designs)}
    distinct = {(design.formula, design.selection): design for design in grids.values()}
    for design in distinct.values():
        assert np.isfinite(run_design(design, range(2), 2, World.of(design, experiment.weights)).statistic).any()


@pytest.mark.usefixtures("no_plots")
class TestTheRunFolder:
    def test_more_replications_extend_a_run_and_fewer_reuse_it(self, tmp_path):
        first = pp.montecarlo(SMALL, tmp_path / "run")
        saved = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.npz")}
        extended = pp.montecarlo(SMALL, tmp_path / "run", replications=450)
        assert extended.equals(pp.montecarlo(SMALL, tmp_path / "whole", replications=450))
        xr.testing.assert_identical(raw(tmp_path / "run"), raw(tmp_path / "whole"))
        assert pp.montecarlo(SMALL, tmp_path / "run").equals(first)
        assert saved == {file: file.stat().st_mtime_ns for file in saved}

    @pytest.mark.parametrize(
        "change",
        [{"seed": 1}, {"fixed_regressors": True}, {"process": {"units": 16}}, {"tests": {"method": "qml"}}],
        ids=lambda change: next(iter(change)),
    )
    def test_a_changed_experiment_is_refused_and_nothing_is_touched(self, tmp_path, change):
        pp.montecarlo(SMALL, tmp_path)
        before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
        with pytest.raises(pp.InputError, match="has been changed or removed"):
            pp.montecarlo(SMALL | change, tmp_path)
        assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def test_designs_may_be_added_in_any_order(self, tmp_path):
        pp.montecarlo(SMALL, tmp_path)
        before = raw(tmp_path, "design-2").statistic
        pp.montecarlo(SMALL | {"process": {"units": 16, "spatial_lag": [0.5, 0.2, 0]}}, tmp_path)
        xr.testing.assert_equal(raw(tmp_path, "design-1").statistic, before)

    def test_changed_weights_are_noticed(self, tmp_path):
        shutil.copy(STATES, tmp_path / "map.gal")
        (tmp_path / "own.toml").write_text(
            'family = "cross-section"\ntests.method = "moran"\nprocess.weights = "map.gal"'
        )
        assert len(pp.montecarlo(tmp_path / "own.toml", tmp_path / "run", replications=5)) == 3
        (tmp_path / "map.gal").write_text("3\n1 1\n2\n2 2\n1 3\n3 1\n2\n")
        with pytest.raises(pp.InputError, match="has been changed"):
            pp.montecarlo(tmp_path / "own.toml", tmp_path / "run")

    def test_the_stored_format_opens_and_agrees_with_a_new_run(self, tmp_path):
        shutil.copytree(FIXTURE, tmp_path / "old")
        assert pp.montecarlo(SMALL, tmp_path / "old").equals(pp.montecarlo(SMALL, tmp_path / "new"))
        xr.testing.assert_allclose(raw(tmp_path / "old"), raw(tmp_path / "new"), rtol=1e-9)
        assert len(list((tmp_path / "old").rglob("*.npz"))) == len(list(FIXTURE.rglob("*.npz"))) == 2

    def test_another_version_may_read_a_run_but_not_add_to_it(self, tmp_path, monkeypatch):
        first = pp.montecarlo(SMALL, tmp_path)
        monkeypatch.setattr(run_folder, "__version__", "99")
        assert pp.montecarlo(SMALL, tmp_path).equals(first)
        with pytest.raises(pp.InputError, match="must not be mixed"):
            pp.montecarlo(SMALL, tmp_path, replications=31)
        monkeypatch.setattr(run_folder, "FORMAT", 0)
        with pytest.raises(pp.InputError, match="run of format 1"):
            pp.montecarlo(SMALL, tmp_path)

    def test_a_damaged_batch_is_named_and_can_be_redone(self, tmp_path):
        first, batch = pp.montecarlo(SMALL, tmp_path), next(tmp_path.rglob("*.npz"))
        batch.write_bytes(batch.read_bytes()[:-200])
        with pytest.raises(pp.InputError, match=f"{batch.name} is damaged"):
            pp.montecarlo(SMALL, tmp_path)
        batch.unlink()
        assert pp.montecarlo(SMALL, tmp_path).equals(first)

    def test_a_folder_of_other_files_or_in_use_is_refused(self, tmp_path):
        (tmp_path / "rates.csv").write_text("mine")
        with pytest.raises(pp.InputError, match="not a Monte Carlo run"):
            pp.montecarlo(SMALL, tmp_path)
        with run_folder.opened(tmp_path / "run", []), pytest.raises(pp.InputError, match="Another process"):
            pp.montecarlo(SMALL, tmp_path / "run")

    def test_a_design_that_could_not_run_can_be_corrected_in_place(self, tmp_path):
        with pytest.raises(pp.InputError, match="Design design-1: Too few periods"):
            pp.montecarlo({"family": "dynamic", "process": {"units": 16}}, tmp_path)
        assert len(pp.montecarlo(SMALL, tmp_path)) == 6


@pytest.mark.usefixtures("no_plots")
class TestFailures:
    def test_a_statistic_that_cannot_be_computed_is_counted_with_its_reason(self, tmp_path, caplog):
        caplog.set_level("WARNING")  # a running cluster has silenced the handlers
        tests = {"method": "cd,moran", "fixed_effects": "both"}
        experiment = {"family": "static", "process": {"units": 16, "periods": 3}, "tests": tests, "levels": [0.05]}
        rates = pp.montecarlo(experiment, tmp_path, replications=7).set_index("method")
        assert rates.failed.to_dict() == {"moran": 0, "cd": 7}
        assert np.isnan(rates.rejection_rate["cd"])
        assert "CD is not valid" in pd.read_csv(tmp_path / "failures.csv").reason.item()
        assert "7 of 14 statistics" in caplog.text

    def test_an_error_in_one_replication_spares_the_rest_of_its_batch(self, tmp_path, monkeypatch):
        pp.montecarlo(SMALL, tmp_path / "sound")
        design = read_experiment(SMALL).designs[0]
        marked = draw(design, World.of(design, {}), range(11, 12))["y"][0, 0, 0]

        def failing(model, selection):
            if marked in model.panel.variables["y"].values.read():
                raise np.linalg.LinAlgError("Singular matrix")
            return evaluate(model, selection)

        monkeypatch.setattr("panelpipe.families.cross_section.evaluate", failing)
        rates = pp.montecarlo(SMALL, tmp_path / "run")
        assert (rates.failed[0], rates.replications[0]) == (1, 29)
        assert pd.read_csv(tmp_path / "run" / "failures.csv").reason.item() == "LinAlgError: Singular matrix"
        expected = raw(tmp_path / "sound").statistic
        xr.testing.assert_allclose(raw(tmp_path / "run").statistic, expected.where(expected.replication != 11))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("famly = 'static'", "Did you mean 'family'"),
        ("process.units = 9", "Name the family"),
        ("family = ", "not valid TOML"),
        ("family = 'static'\nprocess.spatial_lg = [0.1]", "Did you mean 'spatial_lag'"),
        ("family = 'static'\nprocess.units = []", "from 1 to"),
        ("family = 'static'\nprocess.errors = 'cauchy'", "'student'"),
        ("family = 'static'\ntests.fixed_efects = 'unit'", "Did you mean 'fixed_effects'"),
        ("family = 'static'\ntests.formula = 'y ~ x3'", "makes only y, x1, x2"),
        ("family = 'static'\ntests.method = 3", "lists of names"),
        ("family = 'static'\nlevels = [5]", "levels[1] should be less than 1"),
        ("family = 'static'\n[[designs]]\nname = '../up'", "designs[1].name"),
        ("family = 'static'\n[[designs]]\nname = 'a'\n[[designs]]\nname = 'A'", "same name"),
        ("family = 'static'\n[[designs]]\nreplications = 5", "'designs[1].name' is missing"),
    ],
)
def test_a_bad_experiment_gets_one_message_before_anything_is_written(tmp_path, cli, text, message):
    (tmp_path / "bad.toml").write_text(text)
    result = cli("montecarlo", tmp_path / "bad.toml", "-o", tmp_path / "run")
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "run").exists()


def test_a_run_of_the_first_release_goes_on_unless_its_statistics_have_changed(tmp_path):
    shutil.copytree(FIXTURE, folder := tmp_path / "run")
    pp.montecarlo(SMALL | {"replications": 40}, folder)
    assert raw(folder).sizes["replication"] == 40

    process, tests = FAMILIES["short"]
    short = {"family": "short", "replications": 2, "process": {"units": 36, **process}, "tests": tests}
    pp.montecarlo(short, folder := tmp_path / "short")
    (folder / "run.json").write_text((folder / "run.json").read_text().replace(pp.__version__, "0.1.0"))
    with pytest.raises(pp.InputError, match="must not be mixed"):
        pp.montecarlo(short | {"replications": 3}, folder)
