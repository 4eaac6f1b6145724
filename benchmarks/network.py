"""Time and peak memory of the network tests: on many small groups, and on one network with hubs."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

import panelpipe as pp
from benchmarks import samples
from benchmarks.measure import isolated

CONTEXTUAL = ["x1", "x2"]


def classrooms(n_members: int, n_groups: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Groups of random size. Each member names up to five others."""
    random = np.random.default_rng(1)
    sizes = 2 + random.multinomial(n_members - 2 * n_groups, np.full(n_groups, 1 / n_groups))
    groups = np.repeat(np.arange(n_groups), sizes)
    sources = np.repeat(np.arange(n_members), 5)
    first, size = (np.cumsum(sizes) - sizes)[groups[sources]], sizes[groups[sources]]
    return _links(sources, first + (sources - first + random.integers(1, size)) % size, n_members), groups


def power_law(n_members: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Mutual ties in no order. Each member picks four others by popularity, so degrees have a tail exponent of 2.2."""
    random = np.random.default_rng(1)
    popularity = random.permutation(np.arange(1, n_members + 1) ** (-1 / 1.2))
    sources = np.repeat(np.arange(n_members), 4)
    targets = random.choice(n_members, len(sources), p=popularity / popularity.sum())
    sources, targets = sources[sources != targets], targets[sources != targets]
    return _links(np.r_[sources, targets], np.r_[targets, sources], n_members), np.zeros(n_members, int)


def _links(sources: np.ndarray, targets: np.ndarray, n_members: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(n_members, n_members)).sign()


def write(store: str, n_members: int, n_groups: int | None) -> str:
    links, groups = classrooms(n_members, n_groups) if n_groups else power_law(n_members)
    data = samples.panel(links, 1, lag=0.2 if n_groups else 0.0).assign(group=("unit", groups))
    pp.ingest(data, store, weights=links, group="group")
    return f"{links.nnz:,} ties, largest degree {np.bincount(links.indices).max():,}"


def run(store: str, conditional: bool) -> str:
    tests = pp.network_tests(samples.FORMULA, store, contextual=CONTEXTUAL, conditional=conditional).to_frame()
    return f"{tests['statistic'].count()} of {len(tests)} tests computed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2_000_000, help="in the small groups; 0 skips them")
    parser.add_argument("--groups", type=int, default=100_000)
    parser.add_argument("--network-members", type=int, default=1_000_000, help="in the power-law network; 0 skips it")
    given = parser.parse_args()
    cases = [
        (given.members, given.groups, f"{given.groups:,} groups, the standard set"),
        (given.network_members, None, "a power-law network, no conditional tests"),
    ]
    for n_members, n_groups, words in (case for case in cases if case[0]):
        with tempfile.TemporaryDirectory() as folder:
            store = str(Path(folder) / "store")
            written = isolated(write, store, n_members, n_groups)
            print(f"{n_members:,} members in {words} ({written.result})")
            print(f"  simulate and ingest: {written}", flush=True)
            tested = isolated(run, store, bool(n_groups))
            print(f"  {tested.result}: {tested}", flush=True)


if __name__ == "__main__":
    main()
