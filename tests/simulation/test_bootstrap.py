import numpy as np
import pytest

import panelpipe as pp
from panelpipe.io.load import load_panel
from panelpipe.models.absorbed import Absorbed
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.simulation import bootstrap
from panelpipe.simulation.resampling import Resampler, Scheme
from tests.diagnosis.samples import rings, sample

FORMULA = "y ~ x1 + x2"


@pytest.fixture
def made(tmp_path):
    def make(**process):
        pp.simulate(tmp_path / "s", **process)
        return tmp_path / "s"

    return make


def p_values(results):
    return results.to_frame().bootstrap_p_value


@pytest.mark.parametrize(
    ("family", "process", "options"),
    [
        ("dynamic", {"periods": 6, "time_lag": 0.4}, {"tested": "time_lag"}),
        ("dynamic", {"periods": 6, "spatial_lag": 0.4}, {"tested": "spatial_lag"}),
        ("short", {"periods": 6, "time_lag": 0.4}, {"tested": "time_lag"}),
        ("static", {"periods": 4, "random_effects": 1}, {"tested": "random_effects"}),
        ("static", {"periods": 4, "spatial_error": 0.6}, {"tested": "spatial_error", "method": "lm,moran,sandwich"}),
        ("cross_section", {"spatial_lag": 0.7}, {"tested": "spatial_lag"}),
        ("network", {"weights": "network", "contextual": 1.5}, {"tested": "contextual", "contextual": "x1,x2"}),
    ],
)
def test_the_null_is_imposed_so_a_strong_effect_beats_every_draw(made, family, process, options):
    results = getattr(pp, f"{family}_tests")(FORMULA, made(units=144, **process), bootstrap=99, **options)
    assert (p_values(results) == 0.01).all()


@pytest.mark.parametrize(
    ("family", "process", "options"),
    [
        ("dynamic", {"periods": 4, "fixed_effects": "both"}, {"method": "sandwich"}),
        ("short", {"periods": 4, "fixed_effects": "both"}, {}),
        ("static", {"periods": 3, "intercept": 9}, {"method": "lm,sandwich,moran,honda"}),
        ("static", {"periods": 3, "fixed_effects": "both"}, {"fixed_effects": "both", "method": "lm"}),
        ("cross_section", {"intercept": 9}, {}),
        ("network", {"weights": "network", "fixed_effects": "group"}, {"contextual": "x2"}),
    ],
)
def test_under_a_true_null_with_many_units_it_agrees_with_the_asymptotic_p_value(made, family, process, options):
    tests = getattr(pp, f"{family}_tests")
    frame = tests(FORMULA, made(units=400, **process), bootstrap=400, conditional=False, **options).to_frame()
    assert np.allclose(frame.bootstrap_p_value, frame.p_value, atol=0.1)


def test_it_corrects_the_printed_time_lag_test_where_that_always_rejects(made):
    store = made(units=900, periods=4, fixed_effects="both")
    frame = pp.dynamic_tests(FORMULA, store, tested="time_lag", method="lm", bootstrap=199).to_frame()
    assert frame.p_value.item() < 0.001 < 0.01 < frame.bootstrap_p_value.item()


def test_a_draw_is_the_dummy_variable_fit_plus_one_sign_a_unit(made):
    panel = load_panel(made(units=12, periods=5, fixed_effects="both"), None, ["y", "x1", "x2"], {})
    resampler = Resampler.of(
        Scheme("by unit", None), Specification.of(parse_formula(FORMULA), panel).absorbing(Absorbed.named("both", 1))
    )
    y, x1, x2 = (panel.variables[name].values.read() for name in ("y", "x1", "x2"))
    design = np.c_[x1[1:].ravel(), x2[1:].ravel(), np.tile(np.eye(12), (4, 1)), np.repeat(np.eye(4), 12, axis=0)]
    fitted = (design @ np.linalg.lstsq(design, y[1:].ravel())[0]).reshape(4, 12)
    model = resampler.samples(0, range(8))
    drawn = model.panel.variables[model.outcome.expression.name].values.read()
    signs = (drawn[:, 1:] - fitted) / (y[1:] - fitted) / (36 / 31) ** 0.5
    assert (drawn[:, 0] == y[0]).all()
    assert np.allclose(abs(signs), 1)
    assert np.allclose(signs, signs[:, :1])
    assert abs(signs.mean()) < 0.3


def test_conditional_tests_have_none_and_a_note(made):
    record = pp.static_tests(FORMULA, made(units=36, periods=3), bootstrap=19).to_dict()
    assert [test["bootstrap_p_value"] is None for test in record["tests"]] == [
        bool(test["estimated"]) for test in record["tests"]
    ]
    assert "Tests that estimate an effect have no bootstrap p-value." in record["notes"][-1]


def test_held_values_and_huge_panels_have_none_and_a_note(made, monkeypatch):
    store = made(units=36)
    held = pp.cross_section_tests(FORMULA, store, held={"spatial_lag": 0.2}, bootstrap=19)
    monkeypatch.setattr(bootstrap, "MOST_CELLS", 35)
    for results, cause in ((held, "held values"), (pp.cross_section_tests(FORMULA, store, bootstrap=19), "35 cells")):
        assert p_values(results).isna().all()
        assert cause in results.to_dict()["notes"][-1]


def test_the_seed_matters_and_the_workers_do_not(made, two_workers):
    store = made(units=36, periods=4)
    first, other = (p_values(pp.dynamic_tests("exp(y) ~ x1 * x2", store, bootstrap=1_200, seed=s)) for s in (0, 1))
    with two_workers():
        assert p_values(pp.dynamic_tests("exp(y) ~ x1 * x2", store, bootstrap=1_200)).equals(first)
    assert not first.equals(other)


@pytest.mark.parametrize("options", [{"bootstrap": 0}, {"bootstrap": True}, {"bootstrap": 9, "seed": -1}])
def test_bad_options_are_refused(made, options):
    with pytest.raises(pp.InputError, match="whole number"):
        pp.cross_section_tests(FORMULA, made(units=16), **options)


def test_a_network_is_resampled_without_the_level_of_members_who_name_nobody():
    """The tests project that level away. A random sign would turn it into noise that they do see."""
    links = rings(20).tolil()
    links[::4] = 0
    data, links = sample(links.tocsr()), links.tocsr()
    shifted = data.assign(y=data.y + 10 * (links.sum(axis=1) > 0))
    options = {"tested": "spatial_error", "method": "gmm", "bootstrap": 199}
    models = (Specification.of(parse_formula("y ~ x"), load_panel(d, links, ("y", "x"), {})) for d in (data, shifted))
    plain, moved = (
        Resampler.of(Scheme("by unit", None), model.absorbing(Absorbed(groups=True))).residuals for model in models
    )
    assert np.allclose(plain, moved)
    row = pp.network_tests("y ~ x", shifted, links, **options).to_frame().iloc[0]
    assert row.bootstrap_p_value == pytest.approx(row.p_value, abs=0.15)


@pytest.mark.parametrize(("estimated", "formula"), [(None, FORMULA), ("contextual", f"{FORMULA} + W(x1) + W(x2)")])
def test_a_cross_sections_null_has_contextual_terms_only_where_its_row_does(made, estimated, formula):
    store, given = made(units=100, contextual=0.3), {"tested": "spatial_lag", "method": "lm", "bootstrap": 99}
    ours = pp.cross_section_tests(FORMULA, store, estimated=estimated, contextual=None if estimated else "x1", **given)
    assert p_values(ours).equals(p_values(pp.cross_section_tests(formula, store, **given)))
