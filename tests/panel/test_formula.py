import formulaic
import numpy as np
import pandas as pd
import pytest

import panelpipe as pp
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import MemoryGrid
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Variable
from tests.samples import directed, panel_of

RANDOM = np.random.default_rng(0)
SHAPE = (4, 12)
LEVELS = ("south", "east", "north")
# Whole tiles lack some levels.
CODES = np.broadcast_to(np.repeat(np.arange(3, dtype=np.int32), 4), SHAPE)
NUMBERS = {name: RANDOM.uniform(1, 3, SHAPE) for name in ("y", "a", "b", "pop.total", "net income")}
NUMBERS["wave"] = np.indices(SHAPE)[0] // 2 * 5.0
FRAME = pd.DataFrame({name: v.ravel() for name, v in NUMBERS.items()} | {"zone": np.array(LEVELS)[CODES.ravel()]})


def design(text):
    panel = panel_of(NUMBERS, directed(12, 0), tile=(2, 3))
    panel.variables["zone"] = Variable(MemoryGrid(CODES), LEVELS)
    panel.variables["day"] = Variable(MemoryGrid(CODES), ("2020-01-01", "2020-01-02", "2020-01-03"))
    model = Specification.of(parse_formula(text), panel)
    columns = [model.outcome, *model.design.regressors]
    values = np.concatenate(model.engine.compute(*model.engine.by_unit(columns, np.stack)), axis=-1)
    return values.reshape(len(columns), -1).T


@pytest.mark.parametrize(
    "text",
    [
        "log(y) ~ log(a) + I(b**2) + np.sqrt(a)",
        "y ~ a * b",
        "y ~ (a + b + wave)**2 - a:b",
        "y ~ zone + a",
        "y ~ 0 + zone",
        "y ~ -1 + zone + a * b - b",
        "y ~ C(zone) * a",
        "y ~ zone:a",
        "y ~ C(wave) * zone",
        "y ~ C(wave):zone",
        "y ~ center(a):scale(b)",
        "I(y / a) ~ `net income` + log(`net income`)",
        "y ~ {a + 2 * b}",
    ],
)
def test_columns_across_tiles_are_formulaics_on_the_whole_table(text):
    outcome, regressors = formulaic.model_matrix(text, FRAME)
    expected = np.hstack([outcome, regressors.drop(columns="Intercept", errors="ignore")]).astype(float)
    np.testing.assert_allclose(design(text), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a^2 + 1)", FRAME.a**2 + 1),
        ("I(a^(b + 1))", FRAME.a ** (FRAME.b + 1)),
        ("log(pop.total)", np.log(FRAME["pop.total"])),
        ("I(a > 2)", FRAME.a > 2),
        ("I(zone == 'east')", FRAME.zone == "east"),
    ],
)
def test_terms_as_r_users_write_them(term, expected):
    np.testing.assert_allclose(design(f"y ~ {term}")[:, 1], expected.astype(float))


def test_poly_spans_the_powers():
    columns = np.column_stack([np.ones(48), design("y ~ poly(a, 3)")[:, 1:]])
    powers = np.vander(FRAME.a, 4)
    np.testing.assert_allclose(columns @ np.linalg.lstsq(columns, powers)[0], powers)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a**2", r"Write I\(x\*\*2\)"),
        ("y ~ log(a)^2", r"Write I\(x\*\*2\)"),
        ("y ~ .", "Name the regressors"),
        ("a + b", "needs an outcome"),
        ("y + a ~ b", "exactly one outcome"),
        ("~ a", "outcome"),
        ("y ~ a | b", "needs an outcome"),
        ("y ~ (a + b", "Cannot read"),
        ("y ~ a b", "Cannot read"),
        ("y ~ log(``)", "Cannot read"),
        ("", "outcome"),
        ("y ~ lg(a)", "Did you mean 'log'"),
        ("y ~ log(a, 2)", "one argument"),
        ("y ~ log(zone)", "'zone' holds text"),
        ("zone ~ a", "'zone' holds text"),
        ("y ~ day", r"Write C\(day\)"),
        ("log(y) - log(a) ~ b", "exactly one outcome"),
        ("y ~ a + b-c", "'c' is not in the model"),
        ("y ~ -a + b", "'a' is not in the model"),
        ("y ~ lag(y, 2)", "not exogenous"),
        ("y ~ a:lag(y)", "not exogenous"),
        ("y ~ diff(y)", "not exogenous"),
        ("y ~ W(W(y))", "not exogenous"),
        ("y ~ lag(a, 0)", "whole number from 1"),
        ("y ~ lag(a, -1)", "whole number from 1"),
        ("y ~ lag(a, b)", "whole number from 1"),
        ("y ~ lag(a, 4)", "use up 4 periods, and the data has only 4"),
        ("y ~ diff(a, 2)", "one argument"),
        ("y ~ diff(zone)", "'zone' holds text"),
        ("y ~ W(zone)", "'zone' holds text"),
        ("y ~ shift(a)", "Write lag"),
        ("y ~ log(lag(wave))", r"not a finite number for unit \d+ in period [12], where lag\(wave, 1\) = 0"),
        ("y ~ W(log(wave))", "not a finite number"),
        ("y ~ I(zone == 'est')", "Did you mean 'east'"),
        ("y ~ log(C(wave))", "stand on its own"),
        ("y ~ poly(a, b)", "whole number"),
        ("y ~ I(1 + 2)", "uses no column"),
        ("y ~ log(wave)", r"log\(wave\) is not a finite number for unit \d+ in period [01], where wave = 0"),
        ("y ~ I(a * 9**9**9**9)", "not a finite number"),
        ("y ~ " + "*".join(f"v{number}" for number in range(40)), "more than 1,000 columns"),
        ("y ~ (" + "+".join(f"v{number}" for number in range(40)) + ")**40", "more than 1,000 columns"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(pp.InputError, match=message):
        design(text)


@pytest.mark.parametrize(
    "term",
    [
        "open('{}', 'w')",
        "I(a.tofile('{}'))",
        "np.save('{}', a)",
        "{{[open('{}', 'w') for _ in a]}}",
        "I((lambda: open('{}', 'w'))())",
    ],
)
def test_a_formula_runs_no_python(term, tmp_path):
    with pytest.raises(pp.InputError):
        design("y ~ " + term.format(tmp_path / "written"))
    assert not list(tmp_path.iterdir())


def test_a_categorical_term_with_a_million_levels_is_refused():
    from scipy import sparse

    values = np.arange(1e6)[None]
    panel = panel_of({"y": values, "code": values}, sparse.eye_array(10**6, k=1))
    with pytest.raises(pp.InputError, match="more than 1,000 levels"):
        Specification.of(parse_formula("y ~ C(code)"), panel)
