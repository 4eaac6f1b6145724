"""The docstrings, the types that editors see, and the spelling of options in errors."""

import ast
import doctest
import inspect
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import panelpipe as pp
from panelpipe import api, example
from panelpipe.errors import Unreachable
from panelpipe.interface.options import INPUT_OPTIONS, OPTIONS
from panelpipe.interface.spelling import errors_in, respelled
from panelpipe.io.options import InputOptions
from tests.conftest import SLOW

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = {name: getattr(pp, name) for name in pp.__all__}
PUBLIC["Weights.read"] = pp.Weights.read


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_describes_every_option(name):
    text, keys = inspect.getdoc(PUBLIC[name]), set()
    for key, parameter in inspect.signature(PUBLIC[name]).parameters.items():
        keys |= set(get_args(parameter.annotation)[0].__annotations__) if key == "options" else {key}
    assert keys <= set(re.findall(r"^\**(\w+) : .+\n    \S", text, re.MULTILINE))
    assert "Parameters\n---" in text
    assert "Returns\n---" in text or inspect.isclass(PUBLIC[name])
    assert not re.search(r"--[a-z]", text)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert tried and not failed


def test_the_types_and_the_descriptions_have_the_same_options():
    assert set(INPUT_OPTIONS) == {"weights", *InputOptions.__annotations__}
    for key, kind in api.TestOptions.__annotations__.items():
        choices = [one for one in get_args(kind) if isinstance(one, str)] if get_origin(kind) is Literal else []
        assert list(OPTIONS[key].choices) == choices, key


def test_a_type_checker_sees_every_public_name():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(pp))) if isinstance(node, ast.ImportFrom)]
    assert set(pp.__all__) <= {alias.name for node in imports for alias in node.names}
    assert Path(pp.__file__).with_name("py.typed").exists()


@pytest.mark.parametrize(
    ("flags", "keywords", "keys"),
    [
        ("give --missing keep.", 'give missing="keep".', 'give `missing = "keep"`.'),
        ("--missing drop-units to drop", 'missing="drop-units" to drop', '`missing = "drop-units"` to drop'),
        ("the data's --unit and --time.", "the data's unit= and time=.", "the data's `unit` and `time`."),
        ("--date-order dmy or mdy", 'date_order="dmy" or "mdy"', '`date_order = "dmy"` or `date_order = "mdy"`'),
        ("--nearest 5 --lonlat A,B", 'nearest=5, lonlat="A,B"', '`nearest = 5`, `lonlat = "A,B"`'),
        ("--na-values '--unit';", "na_values='--unit';", "`na_values = '--unit'`;"),
        ("--no-conditional", "conditional=False", "`conditional = false`"),
        ("Give -w.", "Give weights=.", "Give `weights.NAME.source`."),
        ("use panelpipe test general.", "use general_tests.", 'use family = "general".'),
    ],
)
def test_flags_are_respelled(flags, keywords, keys):
    assert (respelled(flags, "keywords"), respelled(flags, "keys")) == (keywords, keys)


@pytest.mark.parametrize(
    "text",
    ["the weights' column 'a --unit b'", '"it\'s --time now"', "/x/--unit/a--time", "--unit.csv", "--other -wide"],
)
def test_the_users_own_text_is_not(text):
    assert respelled(text, "keywords") == text


def test_nor_is_a_path_with_a_flag_in_it(tmp_path):
    path = tmp_path / "by --time only.csv"
    path.write_bytes(example.DATA.read_bytes())
    with pytest.raises(pp.InputError, match=r"by --time only\.csv.* with unit="):
        pp.static_tests(example.FORMULA, path, example.WEIGHTS)


def test_one_mistake_in_python_and_on_the_command_line(tmp_path, cli):
    store = tmp_path / "states.zarr"
    pp.ingest(example.DATA, store, unit="state", time="year")
    assert "Give --overwrite to" in cli("ingest", example.DATA, store, "--unit", "state", "--time", "year").stderr
    with pytest.raises(pp.InputError, match="Give overwrite=True to"):
        pp.ingest(example.DATA, store, unit="state", time="year")


def test_an_error_keeps_its_class():
    with pytest.raises(Unreachable, match="storage_options="), errors_in("keywords"):
        raise Unreachable("Check --storage-options.")


def test_every_flag_in_a_message_is_known():
    for path in (ROOT / "panelpipe").rglob("*.py"):
        if not {"cli", "interface"} & set(path.relative_to(ROOT).parts):
            for flag in re.findall(r"(?<=[ \"'(])--[a-z][a-z-]*", path.read_text()):
                assert respelled(flag, "keywords") != flag, path


@pytest.mark.parametrize("name", SLOW)
def test_a_test_that_is_listed_as_slow_exists(name):
    path, _, test = name.partition("::")
    assert (ROOT / path).exists()
    assert not test or f"def {test.partition('[')[0]}(" in (ROOT / path).read_text()
