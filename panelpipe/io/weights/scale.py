"""Standardisation of weights."""

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array

ALL_EIGENVALUES_UNITS = 300
PRECISE_UNITS = 50_000


def standardize(matrix: sparse.csr_array, how: str = "row") -> tuple[sparse.csr_array, Array]:
    """The scaled matrix, and what each row was divided by. Apply it after any subsetting; islands keep a zero row."""
    if how not in ("row", "spectral", "none"):
        raise InputError(f"--standardize is row, spectral or none, not {how!r}.")
    if not matrix.nnz:
        raise InputError(
            "The weights have no link between two units of the data, so there is no dependence to test. "
            "Check the weights, and any option that drops units or ties."
        )
    ones = np.ones(matrix.shape[0])
    if how == "none":
        return matrix, ones
    divisors = matrix @ ones
    if not np.isfinite(divisors).all():
        raise InputError("The weights are too large to add up. Divide them by a constant.")
    if how == "row":
        divisors[divisors == 0] = 1
        values = np.repeat(divisors, np.diff(matrix.indptr))
        np.divide(matrix.data, values, out=values)
    else:
        divisors = ones * spectral_radius(matrix)
        values = matrix.data / divisors[0]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape), divisors


def spectral_radius(matrix: sparse.csr_array) -> float:
    """The largest eigenvalue of a matrix of non-negative weights (its Perron root)."""
    from scipy.sparse import csgraph, linalg

    # Links between strong components change no eigenvalue, but make the matrix defective and the solvers inexact.
    _, component = csgraph.connected_components(matrix, connection="strong")
    cycles = matrix.copy()
    cycles.data[np.repeat(component, np.diff(matrix.indptr)) != component[matrix.indices]] = 0
    cycles.eliminate_zeros()
    if not cycles.nnz:
        raise InputError(
            "No chain of links leads back to its start, so every eigenvalue of the weights is zero. Use --standardize "
            "row or none, or --undirected if each tie is listed once."
        )
    sums = cycles.sum(axis=1)
    linked = np.flatnonzero(sums)
    if np.ptp(sums[linked]) <= 1e-13 * sums.max():
        return float(sums.max())
    cycles = cycles[linked][:, linked]
    if len(linked) <= ALL_EIGENVALUES_UNITS:
        return float(np.abs(np.linalg.eigvals(cycles.toarray())).max())
    solve, which = (linalg.eigs, "LR") if (cycles != cycles.T).nnz else (linalg.eigsh, "LA")
    # The top of a large lattice's spectrum is so crowded that each further digit costs minutes.
    tolerance = 1e-10 if len(linked) <= PRECISE_UNITS else 1e-4
    try:
        root = solve(cycles, 1, which=which, v0=sums[linked], tol=tolerance, maxiter=2000, return_eigenvectors=False)
    except linalg.ArpackError as error:
        raise InputError("The weights' largest eigenvalue was not found. Use --standardize row or none.") from error
    return float(root[0].real)
