"""Real data, against published numbers and rows computed by dense implementations written apart from this project."""

import json
import shlex

import pytest

import panelpipe as pp
from panelpipe import example
from tests.conftest import SHARED
from tests.published import COLUMBUS_LM, LEILUO_TABLE_23

EXPECTED = SHARED / "expected.json"
CASES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [{"command": "panelpipe test without data"}]


def identity(row):
    return (*(tuple(sorted(row[field])) for field in ("tested", "estimated", "adjusted_for")), row["method"])


def assert_rows(results, published, **tolerance):
    found = {identity(row): row["statistic"] for row in results.to_dict()["tests"]}
    for tested, adjusted_for, value in published:
        row = {"tested": tested, "estimated": [], "adjusted_for": adjusted_for, "method": "lm"}
        assert found[identity(row)] == pytest.approx(value, **tolerance), row


def test_leiluos_table_23_to_every_digit():
    options = {"unit": "state", "time": "year", "approach": "direct"}
    assert_rows(pp.dynamic_tests(example.FORMULA, example.DATA, example.WEIGHTS, **options), LEILUO_TABLE_23, abs=5e-4)


def test_columbus_as_in_spreg(columbus_files):
    results = pp.cross_section_tests("CRIME ~ INC + HOVAL", *columbus_files, unit="POLYID", conditional=False)
    assert_rows(results, COLUMBUS_LM, rel=1e-6)


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(case["command"].split()[2:4]))
def test_command_prints_its_rows(case, shared_data, cli, monkeypatch):
    monkeypatch.chdir(shared_data)
    result = cli(*shlex.split(case["command"])[1:], "--format", "json")
    assert result.exit_code == 0, result.stderr
    tests = json.loads(result.stdout)["tests"]
    rows = {identity(row): row for row in tests}
    assert len(rows) == len(tests)
    for expected in case["tests"]:
        row = rows[identity(expected)]
        tolerance = {"rel": 1e-4, "abs": 1e-4} if expected["estimated"] else {"rel": 1e-6}
        assert row["statistic"] == pytest.approx(expected["statistic"], **tolerance), expected
        assert row["df"] == expected["df"]
        assert row["label"] == expected.get("label", row["label"])
