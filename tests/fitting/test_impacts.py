import numpy as np
import pytest
from scipy import sparse

from panelpipe.inference.outcomes import Estimate
from panelpipe.models.impacts import NEARLY_UNSTABLE, SINGULAR, UNIT_ROOT, UNSTABLE, impacts
from panelpipe.models.specification import Specification
from panelpipe.panel.formula import parse_formula
from panelpipe.panel.panel import Matrix, Panel
from tests.fitting.samples import DATA, ROWS, N, dataset, fit
from tests.oracles import impacts as oracle
from tests.samples import directed, lattice, row_standardised

LAGS = "spatial_lag,time_lag,spacetime_lag"
WEIGHTS = {
    "directed": (ROWS, None),
    "two matrices": (ROWS, directed(N, 2)),
    "islands": (row_standardised(directed(N, 3, islands=4)), None),
    "unstandardised": (2 * directed(N, 4), None),
}


def check(fitted, terms, weights=ROWS, carried=None, horizons=("short", "long")):
    """`terms` gives, for each term, its regressors: as written in x, or else in a dictionary."""
    table = fitted.impacts()
    assert set(table.term) == set(terms)
    assert len(table) == 3 * len(terms) * len(horizons)
    for term, names in terms.items():
        moved = names if isinstance(names, dict) else {name: name for name in names}
        expected = oracle.impacts(fitted.params, fitted.cov, moved, weights, carried)
        for row in table[table.term == term].itertuples():
            found = row.estimate, row.standard_error
            assert found == pytest.approx(expected[row.horizon, row.kind], rel=1e-8, abs=1e-11), row


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        *((name, f"{LAGS},contextual,lagged_regressors") for name in WEIGHTS),
        ("two matrices", "spacetime_lag"),
        ("islands", "time_lag,contextual,spatial_error"),
    ],
)
def test_dynamic_impacts_are_the_models_response(name, effects):
    weights, carried = WEIGHTS[name]
    options = {} if carried is None else {"spacetime_weights": sparse.csr_array(carried)}
    fitted = fit("y ~ x + z", effects, dataset(weights), weights, **options)
    terms = {own: {name: name.replace(own, "x") for name in fitted.params.index if own in name} for own in "xz"}
    check(fitted, terms, weights, carried)


@pytest.mark.parametrize("name", ["directed", "islands", "unstandardised"])
@pytest.mark.parametrize("method", ["moments", "ml"])
def test_a_static_model_has_one_horizon(name, method):
    weights = WEIGHTS[name][0]
    fitted = fit("y ~ x", "spatial_lag,contextual", dataset(weights, time=0), weights, method=method)
    check(fitted, {"x": ["x", "W(x)"]}, weights, horizons=["short"])


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x + W(x) + lag(x) + lag(x, 2) + W(lag(x))", {"x": ["x", "W(x)", "lag(x)", "lag(x, 2)", "W(lag(x))"]}),
        ("lag(W(x), 2)", {"x": ["lag(W(x), 2)"]}),
        ("diff(x) + lag(x) + diff(W(x))", {"x": ["diff(x)", "lag(x)", "diff(W(x))"]}),
        ("diff(x) + diff(diff(x))", {"diff(x)": {"diff(x)": "x", "diff(diff(x))": "diff(x)"}}),
        ("diff(W(x))", {"diff(x)": {"diff(W(x))": "W(x)"}}),
        ("log(lag(p)) + W(log(p))", {"log(p)": {"log(lag(p))": "lag(x)", "W(log(p))": "W(x)"}}),
        ("x + C(g) + C(time)", {"x": ["x"], "C(g)[1]": {"C(g)[1]": "x"}, "C(g)[2]": {"C(g)[2]": "x"}}),
        ("I(x / p) + I(z / p)", {"I(x / p)": {"I(x / p)": "x"}, "I(z / p)": {"I(z / p)": "x"}}),
    ],
)
def test_a_terms_lags_and_differences_move_with_it(right, terms):
    data = DATA.assign(cause=DATA.x, x=DATA.z, z=DATA.g, p=np.exp(DATA.z))
    check(fit(f"y ~ cause + {right}", LAGS, data, fixed_effects="unit"), terms | {"cause": {"cause": "x"}})


def test_lagged_regressors_alone_make_a_long_run():
    check(fit("y ~ x + lag(x)", "spatial_lag", method="ml"), {"x": ["x", "lag(x)"]})


@pytest.mark.parametrize(
    "right",
    ["z * p", "z:p", "z * C(g)", "z + I(z**2)", "poly(z, 2)", "g + I(g == 0)", "z + W(W(z))", "z + exp(W(z))"],
)
def test_terms_that_cannot_change_alone_are_refused(right):
    fitted = fit(f"y ~ x + {right}", "spatial_lag", method="ml")
    check(fitted, {"x": ["x"]}, horizons=["short"])
    assert "There are no impacts for" in fitted.to_dict()["fits"][0]["note"]


def test_growth_on_the_lagged_level_has_the_impacts_of_the_level():
    fitted = fit("diff(y) ~ lag(y) + diff(x) + lag(x)", "spatial_lag")
    check(fitted, {"x": ["diff(x)", "lag(x)"]})
    same = fit("y ~ x + lag(x)", "spatial_lag,time_lag").impacts()
    assert np.allclose(fitted.impacts()[["estimate", "standard_error"]], same[["estimate", "standard_error"]])
    assert any("in levels" in note for note in fitted.to_dict()["notes"])


def test_growth_alone_is_an_outcome_like_any_other():
    fitted = fit("diff(y) ~ x", "spatial_lag")
    check(fitted, {"x": ["x"]}, horizons=["short"])
    assert fitted.to_dict()["fits"][0]["outcome"] == "diff(y)"


@pytest.mark.parametrize("method", ["moments", "ml"])
@pytest.mark.parametrize("name", ["spatial_lag", "spatial_error", "variance"])
def test_a_regressor_may_have_an_effects_name(name, method):
    plain = fit("y ~ z + x", "spatial_lag", method=method)
    odd = fit(f"y ~ z + {name}", "spatial_lag", DATA.rename(x=name), method=method)
    assert list(odd.params.index) == ["z", f"`{name}`", "spatial_lag"]
    assert odd.impacts().equals(plain.impacts().replace("x", name))
    assert np.array_equal(odd.residuals, plain.residuals)


@pytest.mark.parametrize("method", ["moments", "ml"])
def test_impacts_with_group_effects(method):
    weights = sparse.block_diag([row_standardised(directed(10, seed, neighbours=2)) for seed in range(12)]).toarray()
    data = dataset(weights, n_periods=1).rename(z="spatial_lag")
    fitted = fit(
        "y ~ x + spatial_lag", "spatial_lag", data, weights, fixed_effects="group", contextual="x", method=method
    )
    assert list(fitted.params.index) == ["x", "`spatial_lag`", "W(x)", "spatial_lag"]
    assert (abs(fitted.params - [1, -0.5, 0.3, 0.2]) < 3 * fitted.std_errors).all()
    check(fitted, {"x": ["x", "W(x)"], "spatial_lag": {"`spatial_lag`": "x"}}, weights, horizons=["short"])


def at(weights, time, lag, spacetime, error=0.01, carried=None, traces="auto"):
    """The (horizon, kind, estimate or error) impacts of a slope of one at given effects, and the notes."""
    matrices = {role: Matrix.of(w) for role, w in (("lag", weights), ("spacetime", carried)) if w is not None}
    panel = Panel.from_arrays(dict.fromkeys("yx", np.zeros((2, weights.shape[0]))), matrices)
    model = Specification.of(parse_formula("y ~ x"), panel)
    names = ("x", "time_lag", "spatial_lag", "spacetime_lag", "variance")
    estimate = Estimate(names[1:-1], "", names, np.array([1, time, lag, spacetime, 1]), np.diag([0, error, 0, 0]) ** 2)
    rows, notes = impacts(model, estimate, model.regressors, traces)
    return np.reshape([row[-2:] for row in rows], (2, 3, 2)), notes


@pytest.mark.parametrize(("side", "carried"), [(6, None), (6, "separate"), (21, "separate")])
@pytest.mark.parametrize(
    ("effects", "reason"),
    [
        ((0.7, 0.4, -0.25), None),
        ((0.7, 0.29, 0), NEARLY_UNSTABLE),
        ((0.7, 0.31, 0), UNSTABLE),
        ((0.8, 0, -0.3), UNSTABLE),
        ((-0.6, 0.5, 0), UNSTABLE),
        ((1.02, 0, 0), UNSTABLE),
        ((0.5, 0.1, 0, np.nan), UNIT_ROOT),
        ((0.1, 1.1, 0), SINGULAR),
    ],
)
def test_impacts_of_an_unstable_model_are_withheld(effects, reason, side, carried):
    weights = row_standardised(lattice(side, side))
    values, notes = at(weights, *effects, carried=carried and weights.copy())
    assert notes == [reason] * bool(reason)
    assert (np.isnan(values[0]) == (reason == SINGULAR)).all()
    assert (np.isnan(values[1]) == (reason in (SINGULAR, UNSTABLE, UNIT_ROOT))).all()


def test_an_explosive_panel_says_why_it_has_no_long_run():
    fitted = fit("y ~ x + z", "time_lag,spatial_lag,contextual", dataset(lag=0.3, time=0.8))
    assert fitted.impacts().estimate.isna().equals(fitted.impacts().horizon == "long")
    assert UNSTABLE in " ".join(str(fitted).split())


@pytest.mark.parametrize("separate", [False, True])
def test_probed_traces_are_near_the_exact_ones_and_add_their_error(separate):
    weights = row_standardised(directed(450, 0, neighbours=4))
    carried = row_standardised(directed(450, 1)) if separate else None
    exact, probed = (at(weights, 0.5, 0.3, 0.1, 1e-9, carried, traces)[0] for traces in ("exact", "approximate"))
    assert probed[:, 2, 0] == pytest.approx(exact[:, 2, 0], rel=1e-9)
    assert probed[..., 0] == pytest.approx(exact[..., 0], rel=2e-3)
    gaps = np.abs(probed - exact)[:, :2, 0]
    assert (gaps > 0).all()
    assert (gaps < 4 * probed[:, :2, 1]).all()


def test_on_a_large_torus_the_direct_impact_is_that_of_its_known_eigenvalues():
    ring = sparse.diags_array([0.25] * 4, offsets=[-59, -1, 1, 59], shape=(60, 60))
    waves = np.cos(2 * np.pi * np.arange(60) / 60) / 2
    eigenvalues = np.add.outer(waves, waves)
    values, _ = at(sparse.kronsum(ring, ring), 0.5, 0.3, 0.1)
    long = 1 / (0.5 - 0.4 * eigenvalues)
    assert values[0, 0, 0] == pytest.approx(np.mean(1 / (1 - 0.3 * eigenvalues)), rel=1e-5)
    assert values[1, 0] == pytest.approx([long.mean(), 0.01 * (long**2).mean()], rel=1e-3)
    assert values[1, 2] == pytest.approx([10, 1])
