"""Seeded random input for the parsers that we wrote. Each must give a sound result or an InputError, and soon."""

import random
import re

import numpy as np
import pytest

from panelpipe.errors import InputError
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.periods import parse_periods
from tests.io.weights.test_properties import FORMATS, random_graph, save
from tests.limits import LONG, capped
from tests.panel.test_formula import FRAME, design
from tests.panel.test_periods import IN_ORDER

pytestmark = pytest.mark.long
ROUNDS = 50 if LONG else 1
NUMBERS = [
    "0",
    "1",
    "2",
    "-1",
    "00",
    "0.5",
    "13",
    "60",
    "9999",
    "1e9",
    "1e999",
    "1e-999",
    "2147483648",
    "9" * 18,
    "9" * 5000,
]
JUNK = [*NUMBERS, *" \t\n\r\0,;:.-+/*^~|'\"`\\%()[]{}#²٣é\u2028", "", "nan", "inf", "**", "%in%", "()", "``"]


def mutated(text, choose):
    """Words, numbers and marks are replaced, dropped, moved or repeated."""
    parts = re.findall(r"(?s)\d+|[^\W\d]+|.", text)
    for _ in range(choose.randint(1, 3)):
        place = choose.randrange(len(parts))
        others = NUMBERS if parts[place].isdigit() and choose.random() < 0.7 else choose.choice([JUNK, parts])
        own, other = parts[place], choose.choice(others)
        parts[place] = choose.choice([other, other, other, own + other, "", own * choose.choice([2, 2, 300])])
    return "".join(parts)


def survive(inputs, check):
    """Both outcomes must occur, or the inputs have missed their mark."""
    outcomes = set()
    for given in inputs:
        try:
            with capped():
                check(given)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
        except BaseException as error:
            error.add_note(f"The input was {given!r:.1500}")
            raise
    assert outcomes == {"read", "refused"}


def formula(choose, depth, marks=("+", "+", "-", "*", ":", "/")):
    if depth == 0:
        return choose.choice(["a", "b", "a", "b", "wave", "zone", "pop.total", "`net income`", "1", "2"])
    left, right = (formula(choose, choose.randrange(depth)) for _ in range(2))
    function = choose.choice(["I", "log", "C", "scale", "center", "np.exp", "lag", "diff", "W", ""])
    forms = [f"{left} {choose.choice(marks)} {right}"] * 4 + [f"{function}({left})"] * 2
    return choose.choice([*forms, f"({left})**2", f"poly({left}, 2)", f"I({left} > {right})", "I(zone == 'east')"])


def test_formulas():
    def check(text):
        if set(parse_formula(text).columns) <= set(FRAME):
            assert np.isfinite(design(text)).all()

    choose = random.Random(0)
    texts = (f"y ~ {formula(choose, choose.randint(1, 5))}" for _ in range(150 * ROUNDS))
    survive((mutated(text, choose) if choose.random() < 0.6 else text for text in texts), check)


def test_periods():
    def check(given):
        periods, places = parse_periods(given[0], "t", given[1])
        assert set(places) == set(range(len(periods)))
        assert periods.gap() != ""
        backwards = parse_periods(given[0][::-1], "t", given[1])[0]
        assert (backwards.labels, backwards.gap()) == (periods.labels, periods.gap())

    choose = random.Random(0)
    labels = (mutated(text, choose).split("|") for text in IN_ORDER * 20 * ROUNDS)
    survive(((some[: choose.randint(1, 6)], choose.choice([None, "dmy", "mdy", "ymd"])) for some in labels), check)


@pytest.mark.parametrize("name", [name for name in FORMATS if not name.endswith((".npz", ".npy", ".mat"))])
def test_weights(tmp_path, name):
    """Their own tests damage the bytes of every format."""

    def files():
        for seed in range(-(-ROUNDS // 2)):
            generator, choose = np.random.default_rng(seed), random.Random(seed)
            save(tmp_path / name, *random_graph(generator, name), generator)
            yield (text := (tmp_path / name).read_text())
            yield from (mutated(text[: choose.choice([40, None, None])], choose) for _ in range(12))

    def check(text):
        (tmp_path / name).write_text(text)
        weights = Weights.read(tmp_path / name, weights_values="given")
        matrix = weights.matrix
        matrix.check_format()
        assert (
            matrix.shape[0]
            == matrix.shape[1]
            == len(range(matrix.shape[0]) if weights.ids is None else set(weights.ids))
        )
        assert np.isfinite(matrix.data).all() and (matrix.data > 0).all() and not matrix.diagonal().any()

    survive(files(), check)
