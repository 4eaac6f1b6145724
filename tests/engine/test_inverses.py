import numpy as np
import pytest
from scipy import linalg, sparse

from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces import inverses
from panelpipe.engine.traces.determinants import Interpolated
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.engine.traces.structure import structure
from panelpipe.panel.design import Column
from panelpipe.panel.expressions import Name
from tests.samples import directed, lattice, panel_of, row_standardised

QUEEN = lattice(21, 22, queen=True)
N = QUEEN.shape[0]
GRAPHS = {
    "queen": row_standardised(QUEEN).toarray(),
    "binary": QUEEN.toarray(),
    "uneven": row_standardised(QUEEN.toarray() * np.random.default_rng(0).random((N, N))),
    "groups": linalg.block_diag(*(directed(size, size, islands=1) for size in [5, 7, 30] * 11)),
}
Y = np.random.default_rng(1).normal(size=(9, N))


def prepare(kind, mode="auto", tile=None):
    engine = Engine(panel_of({"y": Y}, GRAPHS[kind], tile=tile))
    return Inverses.of(engine, mode), engine.panel.matrix("lag"), 1 / np.abs(np.linalg.eigvals(GRAPHS[kind])).max()


@pytest.mark.parametrize("kind", GRAPHS)
def test_structure_encloses_the_eigenvalues(kind):
    tools, matrix, _ = prepare(kind)
    found, eigenvalues = structure(tools.engine, matrix), np.linalg.eigvals(GRAPHS[kind])
    assert found.symmetrisable == (kind in ("queen", "binary"))
    assert found.lowest <= eigenvalues.real.min()
    assert np.abs(eigenvalues).max() - 1e-12 <= found.highest <= 1.1 * np.abs(eigenvalues).max()


@pytest.mark.parametrize("mode", ["exact", "approximate"])
@pytest.mark.parametrize("kind", GRAPHS)
def test_log_determinant_and_its_derivative(kind, mode):
    tools, matrix, unit = prepare(kind, mode)
    coefficients = unit * np.array([-0.7, 0.0, 0.3, 0.8])
    systems = np.eye(N) - coefficients[:, None, None] * GRAPHS[kind]
    expected = np.linalg.slogdet(systems)[1], -np.trace(GRAPHS[kind] @ np.linalg.inv(systems), axis1=1, axis2=2)
    found = tools.spectrum(matrix).log_determinant(coefficients)
    np.testing.assert_allclose(found, expected, atol=1e-9 if mode == "exact" else 1e-3)


@pytest.mark.parametrize("kind", [*GRAPHS])
def test_log_determinant_by_factorisations(kind, monkeypatch):
    monkeypatch.setattr(inverses, "BAND_COST", 0)
    tools, matrix, _ = prepare(kind)
    curve = tools.log_determinant(matrix)
    assert isinstance(curve, Interpolated)
    coefficients = np.array([0.95 * curve.lower, 0.0, 0.3 * curve.upper, 0.99 * curve.upper])
    systems = np.eye(N) - coefficients[:, None, None] * GRAPHS[kind]
    expected = np.linalg.slogdet(systems)[1], -np.trace(GRAPHS[kind] @ np.linalg.inv(systems), axis1=1, axis2=2)
    np.testing.assert_allclose(curve.log_determinant(coefficients), expected, rtol=1e-8, atol=1e-7)


def test_the_valid_range_comes_from_the_weights():
    tools, matrix, _ = prepare("binary")
    spectrum, eigenvalues = tools.spectrum(matrix), np.linalg.eigvalsh(GRAPHS["binary"])
    assert (spectrum.lower, spectrum.upper) == pytest.approx(1 / eigenvalues[[0, -1]])


def test_a_graph_without_cycles_has_a_determinant_of_one():
    engine = Engine(panel_of({"y": Y}, sparse.eye_array(N, k=1)))
    spectrum = Inverses.of(engine).spectrum(engine.panel.matrix("lag"))
    assert spectrum.log_determinant(np.array(0.5)) == (0, 0)
    assert spectrum.lower <= -1 < 1 <= spectrum.upper


@pytest.mark.parametrize("mode", ["exact", "approximate"])
@pytest.mark.parametrize("kind", GRAPHS)
def test_probed_traces_and_diagonals(kind, mode):
    tools, matrix, unit = prepare(kind, mode)

    def kernel(loaded):
        inverse = loaded[0].inverse(0.6 * unit)

        def apply(vectors):
            image = inverse.mT @ (inverse @ vectors)
            return (vectors * image).sum(axis=0)[None], image[None]

        return apply

    trace, diagonal = tools.engine.compute(*tools.probe([matrix], kernel))
    inverse = np.linalg.inv(np.eye(N) - 0.6 * unit * GRAPHS[kind])
    expected = (inverse**2).sum(axis=0)
    assert (trace.errors is None) == (mode == "exact")
    allowed = 1e-9 if trace.errors is None else 4 * np.sqrt((trace.errors**2).mean()) + 1e-9
    assert abs(trace.value[0] - expected.sum()) <= allowed < 0.01
    np.testing.assert_allclose(diagonal[0], expected, atol=1e-10 if mode == "exact" else 1e-3)


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize("kind", GRAPHS)
def test_solves_across_tiles(kind, iterate, monkeypatch):
    monkeypatch.setattr("panelpipe.engine.traces.structure.BAND_UNITS", 0 if iterate else N)
    monkeypatch.setattr(inverses, "SLAB_VALUES", 1)
    tools, matrix, unit = prepare(kind, tile=(4, 100))
    for coefficient in unit * np.array([-0.6, 0.85]):
        solved = tools.solve(matrix, np.array(coefficient), Column("y", Name("y")), first_period=1)
        expected = np.linalg.solve(np.eye(N) - coefficient * GRAPHS[kind], Y[1:].T).T
        np.testing.assert_allclose(tools.engine.compute(tools.gather(solved, 1))[0], expected, atol=1e-9)


def test_the_eigenvalues_of_a_narrow_band(monkeypatch):
    order = np.random.default_rng(0).permutation(900)
    weights = row_standardised(lattice(180, 5, queen=True)).toarray()[order][:, order]
    expected, engine = np.linalg.slogdet(np.eye(900) - 0.7 * weights)[1], Engine(panel_of({"y": order[None]}, weights))
    monkeypatch.setattr(np.linalg, "eigvalsh", None)
    found = Inverses.of(engine).spectrum(engine.panel.matrix("lag")).log_determinant(np.array([0.7]))[0]
    assert found == pytest.approx([expected], rel=1e-11)
