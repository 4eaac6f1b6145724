"""Things that must not move a statistic."""

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelpipe as pp
from panelpipe.families.registry import FAMILIES
from panelpipe.families.selection import Selection
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from tests.samples import FORMULA, directed, draw, panel_of, row_standardised, run, statistics, tables

N = 26
LAG, ERROR = row_standardised(directed(N, 1)), row_standardised(directed(N, 2))
PERIODS = {"dynamic": 7, "static": 5, "cross-section": 1}
FUNCTIONS = {"dynamic": pp.dynamic_tests, "static": pp.static_tests, "cross-section": pp.cross_section_tests}
seeded = settings(derandomize=True, max_examples=5, deadline=None, database=None)
families = pytest.mark.parametrize("family", PERIODS)
seeds = st.integers(0, 2**16)


def sample_for(family, seed):
    return draw(LAG, PERIODS[family], seed, lag=0.3, error=0.2, error_weights=ERROR)


def same(tolerance, record):
    return pytest.approx(statistics(record), rel=tolerance, abs=tolerance)


@families
@seeded
@given(seed=seeds, periods=st.integers(1, 7), units=st.integers(5, N))
def test_chunk_shape(family, seed, periods, units):
    sample = sample_for(family, seed)
    assert statistics(run(family, sample, LAG, ERROR, tile=(periods, units))) == same(
        1e-9, run(family, sample, LAG, ERROR)
    )


@families
@seeded
@given(seed=seeds)
def test_row_order_and_the_names_of_units(family, seed):
    sample = sample_for(family, seed)
    data, edges = (table.sample(frac=1, random_state=seed) for table in tables(sample, LAG))
    renamed = np.random.default_rng(seed).permutation(N)
    data["unit"], edges["source"], edges["target"] = renamed[data.unit], renamed[edges.source], renamed[edges.target]
    found = FUNCTIONS[family](FORMULA, data, edges, unit="unit", time="time").to_dict()
    assert statistics(found) == same(1e-9, run(family, sample, LAG))


@families
def test_scheduler(family):
    sample = sample_for(family, 0)
    on_threads = run(family, sample, LAG, ERROR, tile=(3, 8))
    with dask.config.set(scheduler="synchronous", split_every=2):
        assert run(family, sample, LAG, ERROR, tile=(3, 8)) == on_threads


@families
@seeded
@given(seed=seeds, powers=st.tuples(*[st.integers(-9, 9)] * 3))
def test_rescaled_columns(family, seed, powers):
    sample = sample_for(family, seed)
    rescaled = {name: values * 10.0**power for (name, values), power in zip(sample.items(), powers, strict=True)}
    assert statistics(run(family, rescaled, LAG, ERROR, tile=(4, 15))) == same(1e-6, run(family, sample, LAG, ERROR))


@families
@seeded
@given(seed=seeds, name=st.sampled_from(["y", "x1"]))
def test_a_large_level(family, seed, name):
    sample = sample_for(family, seed)
    shifted = sample | {name: sample[name] + 1e7}
    assert statistics(run(family, shifted, LAG, ERROR, tile=(4, 15))) == same(1e-6, run(family, sample, LAG, ERROR))


@families
def test_large_levels_in_strips(family, loops):
    sample = sample_for(family, 0)
    shifted = {name: values + 1e7 for name, values in sample.items()}
    assert statistics(run(family, shifted, LAG, ERROR, tile=(9, 15))) == same(1e-6, run(family, sample, LAG, ERROR))


@families
@seeded
@given(seed=seeds)
def test_a_joint_test_is_a_plain_one_plus_an_adjusted_one(family, seed):
    sample, other = sample_for(family, seed), "time_lag" if family == "dynamic" else "spatial_error"
    nulls = ({"tested": ["spatial_lag", other]}, {"tested": other}, {"tested": "spatial_lag", "adjusted_for": other})
    joint, plain, adjusted = (statistics(run(family, sample, LAG, ERROR, method="lm", **null))[0] for null in nulls)
    assert joint == pytest.approx(plain + adjusted, rel=1e-9)


@families
def test_a_replication_does_not_depend_on_its_batch(family):
    samples = [sample_for(family, seed) for seed in range(3)]
    batch = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}
    model = Specification.of(parse_formula(FORMULA), panel_of(batch, LAG, ERROR))
    together = np.array([outcome.statistic for outcome in FAMILIES[family].evaluate(model, Selection()).outcomes]).T
    for sample, found in zip(samples, together, strict=True):
        assert found == same(1e-9, run(family, sample, LAG, ERROR))
