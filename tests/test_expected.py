"""Commands on real data, against rows computed by dense implementations written apart from this project."""

import json
import shlex

import pytest

from tests.conftest import SHARED

EXPECTED = SHARED / "expected.json"
CASES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [{"command": "panelpipe test without data"}]


def identity(row):
    return (*(tuple(sorted(row[field])) for field in ("tested", "estimated", "adjusted_for")), row["method"])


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
