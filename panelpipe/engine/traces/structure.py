"""What kind of matrix the weights are. That decides how their inverses are handled."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelpipe.engine.passes.tiles import Engine
from panelpipe.engine.traces.bands import Band
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix

DENSE_UNITS = 400
"""Up to here a matrix is handled as a dense one."""
BAND_UNITS, BAND_VALUES = 20_000, 2**25
"""The most units, and the most values in its factors, for which a band factorisation is kept."""
_PADDING = 0.01
_POWER_STEPS = 60


@dataclass(frozen=True)
class Structure:
    symmetrisable: bool
    """Similar to a symmetric matrix through a diagonal one, as row-standardised symmetric weights are."""
    lowest: float
    highest: float
    """The eigenvalues lie between these two when they are real, and always within max(-lowest, highest) of zero."""
    eigenvalue_work: float
    """The sum of the cubed sizes of the strongly connected components."""
    band: Band | None
    """For a matrix of middle size."""

    @property
    def interval(self) -> tuple[float, float]:
        """The middle of real eigenvalues' range, and half its width."""
        return (self.highest + self.lowest) / 2, (self.highest - self.lowest) / 2


def structure(engine: Engine, matrix: Matrix) -> Structure:
    return matrix.derived("structure", lambda: engine.run(_examine, matrix.rows, label="Examining the weights"))


def symmetric_form(weights: sparse.csr_array) -> sparse.csr_array:
    """The symmetric matrix that has the eigenvalues of a symmetrisable one."""
    entries = np.sign(weights.data) * np.sqrt(weights.data * weights.T.tocsr().data)
    return sparse.csr_array((entries, weights.indices, weights.indptr), shape=weights.shape)


def strong_components(weights: sparse.csr_array) -> Array:
    from scipy.sparse.csgraph import connected_components

    labels: Array = connected_components(weights, connection="strong")[1]
    return labels


def _examine(rows: SparseRows) -> Structure:
    weights = rows.read()
    labels = strong_components(weights)
    work = float((np.bincount(labels).astype(float) ** 3).sum())
    radius = _radius_bound(abs(weights))
    band = Band.of(weights) if DENSE_UNITS < weights.shape[0] <= BAND_UNITS else None
    band = band if band and band.n_values <= BAND_VALUES else None
    if not _is_symmetrisable(weights, labels):
        return Structure(False, -radius, radius, work, band)
    if weights.shape[0] <= DENSE_UNITS:
        return Structure(True, -radius, radius, work, band)
    from scipy.sparse.linalg import eigsh

    start = np.random.default_rng(0).uniform(0.5, 1.5, weights.shape[0])
    ends = eigsh(symmetric_form(weights), k=2, which="BE", tol=_PADDING / 2, v0=start, return_eigenvectors=False)
    padding = _PADDING * np.abs(ends).max()
    return Structure(True, max(ends.min() - padding, -radius), min(ends.max() + padding, radius), work, band)


def _radius_bound(magnitudes: sparse.csr_array) -> float:
    """Collatz and Wielandt: max (|W|x)_i / x_i bounds the spectral radius for every positive x."""
    vector = np.ones(magnitudes.shape[0])
    bound = float((magnitudes @ vector).max())
    for _ in range(_POWER_STEPS):
        ratios = magnitudes @ vector / vector
        bound = min(bound, float(ratios.max()))
        if ratios[ratios > 0].min() > bound * (1 - 1e-9):
            break
        vector *= (0.1 + ratios / bound) / 1.1
        vector = np.maximum(vector / vector.max(), 1e-100)
    return bound


def _is_symmetrisable(weights: sparse.csr_array, labels: Array) -> bool:
    """Whether some d has d_i W_ij = d_j W_ji. A spanning forest fixes d; then every link must agree."""
    from scipy.sparse.csgraph import dijkstra

    transposed = weights.T.tocsr()
    same_links = np.array_equal(weights.indptr, transposed.indptr) and np.array_equal(
        weights.indices, transposed.indices
    )
    if not same_links or not (weights.data * transposed.data > 0).all():
        return False
    steps = np.log(weights.data / transposed.data)
    if np.abs(steps).max() < 1e-12:
        return True
    roots = np.unique(labels, return_index=True)[1]
    parents = dijkstra(abs(weights), indices=roots, unweighted=True, min_only=True, return_predecessors=True)[1]
    parents[roots] = roots
    rows = np.repeat(np.arange(len(labels), dtype=weights.indices.dtype), np.diff(weights.indptr))
    in_forest = np.flatnonzero(parents[rows] == weights.indices)
    potential = np.zeros(len(labels))
    potential[rows[in_forest]] = -steps[in_forest]
    while (parents != parents[parents]).any():
        potential, parents = potential + potential[parents], parents[parents]
    return bool(np.abs(potential[rows] + steps - potential[weights.indices]).max() < 1e-9)
