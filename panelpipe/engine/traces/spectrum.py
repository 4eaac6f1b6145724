"""tr f(W) for any smooth f, such as log|I - λW|, as a weighted sum of f over some nodes.

The nodes are the eigenvalues where those are affordable. Otherwise they are the nodes of a rule that is exact for
polynomials, weighted by probed traces of polynomials in W. Either is found once and serves every coefficient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from panelpipe.engine.traces.operators import Operator
from panelpipe.engine.traces.probes import Probed
from panelpipe.engine.traces.structure import Structure, strong_components, symmetric_form
from panelpipe.panel.arrays import Array
from panelpipe.panel.tiling import blocks

CHEBYSHEV_DEGREE = 96
POWER_DEGREE = 160
_REACH = {True: 0.995, False: 0.98}
"""How near to singular each rule stays usable: Chebyshev's for real eigenvalues, the power series for the rest."""
_STACK_VALUES = 2**22
NARROW_BAND = 25
"""Units over the width of a band, from which its eigenvalues are found sooner than a dense matrix's."""


@dataclass(frozen=True)
class Spectrum:
    nodes: Array
    weights: Probed
    lower: float
    upper: float
    """I - λW is invertible, and the rule holds, for λ between these."""

    def trace(self, function: Callable[[Array], Array]) -> Probed:
        """tr f(W). The function maps the nodes to (..., node), and may be handed complex ones."""
        values = function(self.nodes)
        value, errors = (values * self.weights.value).sum(axis=-1).real, self.weights.errors
        return Probed(value, None if errors is None else np.moveaxis((values @ errors.T).real, -1, 0))

    def lag_trace(self, coefficient: Array) -> Probed:
        return self.trace(lambda nodes: nodes / (1 - coefficient[..., None] * nodes))

    def log_determinant(self, coefficient: Array) -> tuple[Array, Array]:
        """log|I - λW| and its derivative, -tr(W (I - λW)⁻¹)."""
        distinct, places = np.unique(coefficient, return_inverse=True)
        values, slopes = np.empty(len(distinct)), np.empty(len(distinct))
        weights = self.weights.value
        for some in blocks(len(distinct), max(_STACK_VALUES // len(self.nodes), 1)):
            gaps = 1 - distinct[some, None] * self.nodes
            logs = np.log(gaps if np.iscomplexobj(weights) else np.abs(gaps))
            values[some], slopes[some] = (
                (logs * weights).sum(axis=-1).real,
                -(self.nodes / gaps * weights).sum(axis=-1).real,
            )
        return values[places], slopes[places]

    @classmethod
    def of_eigenvalues(cls, parts: list[Array], structure: Structure) -> Self:
        eigenvalues = np.concatenate(parts)
        # One node stands for a conjugate pair, since only real parts are used, and for repeats of one eigenvalue.
        upper_half = eigenvalues.real + 1j * np.abs(eigenvalues.imag) if np.iscomplexobj(eigenvalues) else eigenvalues
        grain = 1e-13 * structure.highest
        _, first, counts = np.unique(np.round(upper_half / grain), return_index=True, return_counts=True)
        nodes = upper_half[first]
        real = nodes.real[(nodes.imag < 1e-7 * structure.highest) & (np.abs(nodes) > 1e-3 * structure.highest)]
        lowest = real.min() if (real < 0).any() else structure.lowest
        highest = real.max() if (real > 0).any() else structure.highest
        return cls(nodes, Probed(counts.astype(float)), float(1 / lowest), float(1 / highest))

    @classmethod
    def of_polynomials(cls, traces: Probed, structure: Structure) -> Self:
        """From the traces that `polynomial_kernel` probes."""
        degrees = np.arange(count := len(traces.value))
        if structure.symmetrisable:
            angles = np.pi * (degrees + 0.5) / count
            middle, half_width = structure.interval
            nodes = middle + half_width * np.cos(angles)
            rule = np.where(degrees == 0, 1, 2)[:, None] * np.cos(np.outer(degrees, angles)) / count
        else:
            nodes = structure.highest * np.exp(2j * np.pi * degrees / count)
            rule = np.exp(-2j * np.pi * np.outer(degrees, degrees) / count) / count
        # The last terms of the expansion stand in for those that it leaves out.
        errors = traces.perturbed() - traces.value + np.where(degrees >= 0.875 * count, traces.value, 0.0)
        reach = _REACH[structure.symmetrisable]
        return cls(
            nodes, Probed(traces.value @ rule, errors @ rule), reach / structure.lowest, reach / structure.highest
        )


def component_eigenvalues(operator: Operator, share: int, n_shares: int) -> Array:
    """The eigenvalues of one share of the strongly connected components, those of one size solved together."""
    symmetrisable = operator.structure.symmetrisable
    weights = symmetric_form(operator.matrix) if symmetrisable else operator.matrix
    labels, band = strong_components(weights), operator.structure.band
    if symmetrisable and band and n_shares == 1 and NARROW_BAND**2 * band.work < operator.structure.eigenvalue_work:
        return band.eigenvalues(weights)
    units = np.flatnonzero(labels % n_shares == share)
    sizes = np.bincount(labels)[labels[units]]
    eigenvalues: list[Array] = [np.empty(0)]
    for size in np.unique(sizes).tolist():
        members = units[sizes == size]
        members = members[np.argsort(labels[members], kind="stable")]
        for some in blocks(len(members), size * max(_STACK_VALUES // size**2, 1)):
            links = sparse.coo_array(weights[members[some]][:, members[some]])
            inside = links.row // size == links.col // size
            stack = np.zeros((links.shape[0] // size, size, size))
            stack[links.row[inside] // size, links.row[inside] % size, links.col[inside] % size] = links.data[inside]
            eigenvalues.append((np.linalg.eigvalsh if symmetrisable else np.linalg.eigvals)(stack).ravel())
    return np.concatenate(eigenvalues)


def polynomial_kernel(operators: list[Operator]) -> Callable[[Array], tuple[Array, None]]:
    """Probes Chebyshev polynomials of W when its eigenvalues are real, and otherwise its powers."""
    from panelpipe.engine.traces.compiled import lane_products, lanes, recur

    structure = operators[0].structure
    weights = symmetric_form(operators[0].matrix) if structure.symmetrisable else operators[0].matrix

    def chebyshev(probes: Array) -> list[Array]:
        """T_2k = 2 T_k² - T_0 and T_2k+1 = 2 T_k T_k+1 - T_1, so each product gives two degrees."""
        middle, half_width = structure.interval
        previous, current = probes, np.zeros_like(probes)
        recur(weights, probes, current, probes, (1 / half_width, -middle / half_width, 0, 0))
        traces = [lane_products(probes, probes), lane_products(probes, current)]
        while len(traces) < CHEBYSHEV_DEGREE:
            recur(weights, current, previous, current, (2 / half_width, -2 * middle / half_width, -1, 0))
            traces += [
                2 * lane_products(current, current) - traces[0],
                2 * lane_products(current, previous) - traces[1],
            ]
            previous, current = current, previous
        return traces

    def powers(probes: Array) -> list[Array]:
        spare, current = np.zeros_like(probes), probes.copy()
        traces = [lane_products(probes, probes)]
        while len(traces) < POWER_DEGREE:
            recur(weights, current, spare, current, (1 / structure.highest, 0, 0, 0))
            spare, current = current, spare
            traces.append(lane_products(probes, current))
        return traces

    def apply(vectors: Array) -> tuple[Array, None]:
        expand = chebyshev if structure.symmetrisable else powers
        return np.hstack([expand(probes) for probes in lanes(vectors)])[:, : vectors.shape[1]], None

    return apply
