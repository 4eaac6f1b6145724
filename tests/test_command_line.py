import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from panelpipe import example

MUNNELL = pd.read_csv(example.DATA)
INPUTS = ("--unit", "state", "--time", "year", "-w", example.WEIGHTS)
DYNAMIC = ("test", "dynamic", example.DATA, "-f", example.FORMULA, *INPUTS)


def test_demo_prints_the_table_in_words(cli):
    result = cli("demo")
    assert result.exit_code == 0
    assert "time lag, allowing for a spatial lag and a space-time lag" in result.stdout
    assert result.stdout.index("The data supports") < result.stdout.index("Impacts") < result.stdout.index("498.779")
    assert "498.779" in result.stdout  # Leiluo's Table 23


def test_help_imports_no_scientific_library():
    script = (
        "import sys; from panelpipe.cli.main import main\n"
        "for words in (['--help'], ['test', 'static', '--help']): main(words, standalone_mode=False)\n"
        "print('loaded:', *sorted({'numpy', 'scipy', 'pandas', 'dask', 'zarr', 'xarray', 'numba'} & set(sys.modules)))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--fixed-effects" in printed
    assert printed.endswith("loaded:\n")


def test_every_format_holds_the_same_numbers(cli, tmp_path):
    results = pp.dynamic_tests(example.FORMULA, MUNNELL, example.WEIGHTS, unit="state", time="year")
    frame = results.to_frame()
    assert cli(*DYNAMIC, "-o", tmp_path / "out.json").stdout == ""
    record = json.loads((tmp_path / "out.json").read_text())
    assert (record["schema"], record["family"], record["n_units"], record["n_periods"]) == (1, "dynamic", 48, 17)
    assert [row["statistic"] for row in record["tests"]] == pytest.approx(frame.statistic.tolist(), rel=1e-12)
    from_csv = pd.read_csv(io.StringIO(cli(*DYNAMIC, "--format", "csv").stdout))
    assert from_csv.tested.tolist() == frame.tested.tolist()
    assert from_csv.log10_p.tolist() == pytest.approx(frame.log10_p.tolist(), rel=1e-12)
    assert all(f"{value:.3f}" in str(results) and f"{value:.3f}" in results._repr_html_() for value in frame.statistic)


def test_a_tiny_p_value_survives_as_its_logarithm(cli):
    words = (
        "test",
        "static",
        example.DATA,
        "-f",
        example.FORMULA,
        *INPUTS,
        "--tested",
        "random_effects",
        "--method",
        "lm",
    )
    row = json.loads(cli(*words, "--format", "json").stdout)["tests"][0]
    leading_term = -row["statistic"] / 2 - np.log(np.pi * row["statistic"] / 2) / 2
    assert row["p_value"] == 0
    assert row["log10_p"] == pytest.approx(leading_term / np.log(10), abs=1e-3)
    assert f"e{int(np.floor(row['log10_p']))}" in cli(*words).stdout


def test_a_store_needs_no_other_input(cli, tmp_path):
    assert cli("ingest", example.DATA, tmp_path / "store", *INPUTS).exit_code == 0
    assert cli("test", "dynamic", tmp_path / "store", "-f", example.FORMULA).stdout == cli(*DYNAMIC).stdout


def refused(result, message):
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.count("Error:") == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.rename(columns={"unemp": "unempl"}), "unempl"),
        (lambda data: data.drop(index=20), "--missing"),
        (lambda data: data.assign(gsp=data.gsp.where(data.index != 20)), "--missing"),
        (lambda data: pd.concat([data, data[:1]]), "1970"),
        (lambda data: data.replace({"state": {data.state[0]: "Atlantis"}}), "Atlantis"),
        (lambda data: data[data.year < 1972], "Too few periods"),
        (lambda data: data[data.year != 1975], "consecutive"),
        (lambda data: data.assign(pc=data.pc.where(data.index != 20, 0)), "log(pc) is not a finite number"),
        (lambda data: data.assign(gsp=data.pc**2), "perfect fit"),
    ],
)
def test_bad_data_exits_with_one_message(cli, tmp_path, change, message):
    change(MUNNELL).to_csv(tmp_path / "data.csv", index=False)
    refused(cli("test", "dynamic", tmp_path / "data.csv", "-f", example.FORMULA, *INPUTS), message)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--method", "sandwhich"], "Did you mean 'sandwich'"),
        (["--tested", "spatial_error"], "time_lag, spacetime_lag, spatial_lag"),
        (["--tested", "time_lag", "--estimated", "spatial_lag"], "--adjusted-for"),
        (["--tested", "time_lag", "--adjusted-for", "time_lag"], "only one of"),
        (["--adjusted-for", "time_lag"], "need --tested"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        (["--tested", "time_lag", "--tested", "spatial_lag"], "--tested is given twice"),
        (["-o", "results.xlsx"], "cannot be written as .xlsx"),
        (["-o", example.DATA], "would be lost"),
        (["-o", "no/such/folder/out.csv"], "folder that exists"),
    ],
)
def test_bad_options_exit_with_one_message(cli, words, message):
    refused(cli(*DYNAMIC, *words), message)


def test_a_panel_is_not_a_cross_section_and_tests_need_weights(cli):
    refused(cli("test", "cross-section", *DYNAMIC[2:]), "has one period")
    refused(cli(*DYNAMIC[:-2]), "weights")


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(pp.InputError, match="Did you mean 'method'"):
        pp.static_tests(example.FORMULA, MUNNELL, example.WEIGHTS, unit="state", time="year", methods="lm")
