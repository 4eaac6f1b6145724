"""The approximate traces against the exact ones."""

from dataclasses import replace

import numpy as np
import pytest

from panelpipe.api import results_on
from panelpipe.engine.traces import inverses
from panelpipe.families.selection import Selection
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.panel.formula import parse_formula
from tests.samples import FORMULA, directed, draw, lattice, panel_of, row_standardised, run, statistics


def both_ways(family, panel, *hypotheses, **settings):
    """The largest gap between the paths' roots, after checking that each is within its reported error."""
    exact, approximate = (
        results_on(
            panel, family, parse_formula(FORMULA), Selection(hypotheses, ("lm",)), settings | {"traces": mode}
        ).to_dict()
        for mode in ("exact", "approximate")
    )
    assert all(row["approximation_error"] is None for row in exact["tests"])
    reported = np.array([row["approximation_error"] or 1e-9 for row in approximate["tests"]])
    gaps = np.abs(np.sqrt(statistics(exact)) - np.sqrt(statistics(approximate)))
    assert gaps.max() > 0
    assert (gaps <= reported).all()
    assert reported.max() <= 0.02
    signs = ([np.sign(row["signed_root"] or 0) for row in record["tests"]] for record in (exact, approximate))
    assert next(signs) == next(signs)
    return gaps.max()


def test_five_thousand_units_with_a_lag_of_four_fifths(monkeypatch):
    monkeypatch.setattr(inverses, "CHEAP_VALUES", 0)  # start from as few probes as a huge map would
    weights = row_standardised(lattice(50, 100))
    panel = panel_of(draw(weights, 10, 0, lag=0.8, error=0.4), weights)
    nulls = (Hypothesis.of(effect, "spatial_lag") for effect in ("spatial_error", "random_effects"))
    assert both_ways("static", panel, *nulls) < 0.02


@pytest.mark.parametrize("effects", ["none", "both"])
def test_a_panel_with_two_matrices_one_of_them_directed(effects):
    lag = row_standardised(lattice(20, 25, queen=True))
    error = row_standardised(lag.multiply(np.random.default_rng(0).random((500, 500)) ** 4).tocsr())
    panel = panel_of(draw(lag, 10, 1, lag=0.5, error=0.8, error_weights=error), lag, error)
    assert both_ways("static", replace(panel, tile=(4, 200)), fixed_effects=effects) < 0.02


def test_an_error_that_stays_large_is_noted(monkeypatch):
    monkeypatch.setattr(inverses, "COLOURS", (2,))
    weights = row_standardised(directed(300, 0))
    record = run(
        "static",
        draw(weights, 20, 1, lag=0.8),
        weights,
        traces="approximate",
        tested="spatial_error",
        estimated="spatial_lag",
    )
    assert record["tests"][0]["approximation_error"] > 0.02
    assert "approximate traces" in record["tests"][0]["note"]
