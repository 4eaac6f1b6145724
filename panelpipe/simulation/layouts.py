"""The weights of a process: built from a name, or the user's own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.align import align
from panelpipe.io.weights.order import take, unit_order
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import Array
from panelpipe.panel.panel import Role
from panelpipe.simulation.process import Process
from panelpipe.simulation.streams import generator

LAYOUTS = ("rook", "queen", "circular", "groups", "network", "random", "power-law")
KEYS: dict[Role, str] = {"lag": "weights", "error": "error_weights", "spacetime": "spacetime_weights"}
MOST_LINKS = 2**30
_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class UnitLayout:
    links: Mapping[Role, sparse.csr_array]
    """Not yet standardised. A role is present only when it has weights of its own."""
    ids: Array
    groups: Array | None
    """Each unit's group, numbered from zero, when the layout has groups."""
    rows: Array
    """Where each unit was in the weights as they were given or built."""

    def ordered(self) -> "UnitLayout":
        """With the units in the order that ingest would give them."""
        order = unit_order(self.links.values(), self.ids, self.groups)
        if order is None:
            return self
        links = {role: take(matrix, order) for role, matrix in self.links.items()}
        return UnitLayout(links, self.ids[order], None if self.groups is None else self.groups[order], self.rows[order])


def layout_of(process: Process, seed: int, given: Mapping[str, Weights]) -> UnitLayout:
    """`given` holds the weights behind every name that is not in LAYOUTS."""
    names = {role: getattr(process, key) for role, key in KEYS.items()}
    names = {role: name for role, name in names.items() if role == "lag" or name not in (None, process.weights)}
    own = [given[name] for name in names.values() if name not in LAYOUTS]
    n_units = own[0].matrix.shape[0] if own else process.units
    if n_units is None:
        raise InputError("Give the number of units, or weights of your own.")
    if process.units not in (None, n_units):
        raise InputError(f"The weights have {n_units:,} units, not {process.units:,}. Leave out the number of units.")
    ids = np.arange(n_units) if not own or own[0].ids is None else own[0].ids
    links, groups = {}, None
    for role, name in names.items():
        if name in LAYOUTS:
            links[role], own_groups = _build(name, n_units, process.neighbours, seed)
            groups = own_groups if role == "lag" else groups
        else:
            links[role] = align(given[name], ids, {}, ordered=True).matrix
    if process.fixed_effects == "group" and groups is None:
        from scipy.sparse.csgraph import connected_components

        groups = connected_components(links["lag"], connection="weak")[1]
    return UnitLayout(links, ids, groups, np.arange(n_units, dtype=np.int32))


def _build(name: str, n_units: int, neighbours: int | None, seed: int) -> tuple[sparse.csr_array, Array | None]:
    random = generator("layout", name, n_units, neighbours, seed)
    if name in ("rook", "queen"):
        return _lattice(n_units, corners=name == "queen"), None
    if name == "network":
        return _nominations(n_units, random)
    usual = round(math.sqrt(n_units)) - 1 if name == "groups" else _NEIGHBOURS if n_units > _NEIGHBOURS else 2
    degree = neighbours or usual
    if degree >= n_units or degree * n_units > MOST_LINKS:
        raise InputError(f"{n_units:,} units cannot have {degree:,} neighbours each. Give fewer neighbours.")
    if name == "groups":
        return _cliques(n_units, degree + 1, random)
    sources = np.repeat(np.arange(n_units, dtype=np.int32), degree)
    if name == "circular":
        if degree % 2:
            raise InputError("Circular weights have as many neighbours ahead as behind. Give an even number.")
        steps = np.r_[-degree // 2 : 0, 1 : degree // 2 + 1]
        return _matrix(sources, (sources + np.tile(steps, n_units)) % n_units, n_units), None
    # Squaring a uniform draw makes the k-th most popular unit's links fall as 1/√k: a degree law with exponent 3.
    shares = random.random(len(sources)) ** (2 if name == "power-law" else 1)
    targets = random.permutation(n_units)[(shares * n_units).astype(np.int64)]
    return _matrix(sources, np.where(targets == sources, (targets + 1) % n_units, targets), n_units), None


def _lattice(n_units: int, corners: bool) -> sparse.csr_array:
    """The squarest full rectangle, or a square with a short last row when no rectangle is near square."""
    side = math.isqrt(n_units)
    width = next((rows for rows in range(side, side // 2, -1) if rows > 1 and n_units % rows == 0), max(side, 2))
    moves = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
    down, across = np.array([move for move in moves if corners or not all(move)], np.int32).T
    units = np.arange(n_units, dtype=np.int32)[:, None]
    targets = units + (down * width + across)
    inside = (targets >= 0) & (targets < n_units)
    inside &= ~((units % width == 0) & (across < 0)) & ~((units % width == width - 1) & (across > 0))
    starts = np.r_[0, inside.sum(axis=1).cumsum()]
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    return sparse.csr_array((np.ones(starts[-1]), targets[inside], starts), shape=(n_units, n_units))


def _cliques(n_units: int, mean_size: int, random: np.random.Generator) -> tuple[sparse.csr_array, Array]:
    """Yang's group interaction: sizes between a half and one and a half of their mean, and all members linked."""
    n_groups = max(round(n_units / mean_size), 1)
    mean = n_units / n_groups
    sizes = _sizes(n_units, n_groups, max(math.ceil(mean / 2), 2), math.floor(1.5 * mean), random)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    return _following(groups, sizes, sizes[groups] - 1), groups


def _nominations(n_units: int, random: np.random.Generator) -> tuple[sparse.csr_array, Array]:
    """Doğan, Taşpınar and Bera, section 7: groups of 10 to 15, in which each member names the next 1 to 4."""
    sizes = _sizes(n_units, max(round(n_units / 12.5), 1), 10, 15, random)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    return _following(groups, sizes, np.minimum(random.integers(1, 5, n_units), sizes[groups] - 1)), groups


def _sizes(n_units: int, n_groups: int, least: int, most: int, random: np.random.Generator) -> Array:
    """Uniform sizes, moved one member at a time until they add up."""
    n_groups = min(n_groups, n_units // 2)
    least, most = min(least, n_units // n_groups), max(most, -(-n_units // n_groups))
    sizes = random.integers(least, most + 1, n_groups)
    while gap := n_units - int(sizes.sum()):
        free = np.flatnonzero(sizes < most if gap > 0 else sizes > least)
        sizes[random.permutation(free)[: abs(gap)]] += np.sign(gap)
    return sizes


def _following(groups: Array, sizes: Array, counts: Array) -> sparse.csr_array:
    """Each unit links to the members after it, going round its group."""
    sources = np.repeat(np.arange(len(groups)), counts)
    steps = np.arange(len(sources)) - (counts.cumsum() - counts)[sources] + 1
    first = (sizes.cumsum() - sizes)[groups[sources]]
    return _matrix(sources, first + (sources - first + steps) % sizes[groups[sources]], len(groups))


def _matrix(sources: Array, targets: Array, n_units: int) -> sparse.csr_array:
    ends = (sources.astype(np.int32), targets.astype(np.int32))
    matrix = sparse.csr_array((np.ones(len(sources)), ends), shape=(n_units, n_units))
    matrix.data[:] = 1  # a link drawn twice counts once
    return matrix
