"""What is too large is refused before the work that it would take."""

import pytest

import panelpipe as pp
from tests.limits import capped
from tests.pipeline.project import ring, table


def summed(count):
    return "+".join(f"v{number}" for number in range(count))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (f"({summed(10)})**(9)", "more than 1,000 columns"),
        (":".join(f"(a{number}+b{number})" for number in range(24)), "more than 1,000 columns"),
        (":".join(f"C(x1 > {number / 99})" for number in range(30)), "more than 1,000 columns"),
        ("(x1:x2)**999999999", "a power from 1 to 99"),
        (summed(600) + "-" + summed(600).replace("+", "-"), "too intricate"),
        ("I(" + "-" * 10_000 + "x1)", "nested too deeply"),
        ("I(x1" + "+x1" * 300 + ")", "nested too deeply"),
    ],
    ids=["power", "product", "categories", "exponent", "removals", "signs", "depth"],
)
def test_a_formula(terms, message):
    with capped(), pytest.raises(pp.InputError, match=message):
        pp.static_tests(f"y ~ {terms}", table(3), ring(1), unit="id", time="year")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"replications": 10**10, "process": {"units": 16}}, "batches, and the limit is"),
        ({"replications": 1, "process": {"units": 100_000, "periods": 10_000}}, "3,000,000,000 values"),
    ],
    ids=["replications", "sample"],
)
def test_an_experiment(tmp_path, keys, message):
    with capped(), pytest.raises(pp.InputError, match=message):
        pp.montecarlo({"family": "static", **keys}, tmp_path / "run")
    assert not (tmp_path / "run").exists()
