import re
import shlex

import pytest
from click.testing import CliRunner

from panelpipe.cli import ingest, inspect
from panelpipe.cli.main import main
from panelpipe.errors import InputError
from panelpipe.io.options import InputOptions
from tests.io.panels import check, edges, frame, load

KEYS = ["--unit", "town", "--time", "year"]


def run(module, *arguments):
    result = CliRunner().invoke(module.command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return re.sub(" +", " ", result.output)


@pytest.fixture(autouse=True)
def towns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame().to_csv("towns.csv", index=False)
    edges().query("source != 'Jena'").to_csv("edges.csv", index=False)


def test_every_input_option_is_a_flag():
    flags = {parameter.name for parameter in ingest.command.params}
    assert flags - set(InputOptions.__annotations__) == {
        "data",
        "store",
        "weights",
        "overwrite",
        "workers",
        "scheduler",
    }
    assert flags >= set(InputOptions.__annotations__)


def test_ingest_then_inspect_the_store(tmp_path):
    assert "units 10, periods 4, variables 3" in run(ingest, "towns.csv", "store", *KEYS, "-w", "edges.csv")
    check(load("store"), links=edges().query("source != 'Jena'"))
    output = run(inspect, "store")
    for fact in ("periods 4 (2001 to 2004)", "kind text, 3 categories", "islands 1 ('Jena')", "links 18"):
        assert fact in output
    (tmp_path / "store/x/c/3/0").write_bytes(b"")
    with pytest.raises(InputError, match="x/c/3/0"):
        run(inspect, "store")


def test_inspect_weights_and_a_bare_table():
    output = run(inspect, "edges.csv")
    for fact in ("neighbours 0 to 2, mean 1.80", "components 1,", "no, 2 one-way links"):
        assert fact in output
    assert "rows 40" in run(inspect, "towns.csv")


def test_inspect_lists_what_would_stop_a_test(either_size):
    table = frame([2001, 2002, 2004]).replace("Graz", "Gratz").drop(index=1)
    table.loc[5:6, "x"] = None
    table.to_csv("towns.csv", index=False)
    output = run(inspect, "towns.csv", *KEYS, "-w", "edges.csv")
    for fact in ("x numbers, 2 missing", "2002 to 2004", "unit 'Ávila' in 2002", "'Graz' ~ 'Gratz'", "balanced no"):
        assert fact in output


def test_data_in_place_of_a_family_gets_a_command_that_works():
    result = CliRunner().invoke(main, ["test", "towns.csv", *KEYS, "-w", "edges.csv", "-f", "y ~ x"], prog_name="pp")
    assert result.exit_code == 2
    advised = shlex.split(re.search("as in: pp (.*)", result.output)[1])
    assert advised[:3] == ["test", "static", "towns.csv"]
    frame().assign(y=[k**3 % 17 for k in range(40)], x=[k**2 % 7 for k in range(40)]).to_csv("towns.csv")
    assert CliRunner().invoke(main, advised).exit_code == 0
