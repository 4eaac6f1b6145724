"""Writes every replication's statistics as Zarr: a group for each design, which `xarray.open_zarr` reads."""

from collections.abc import Sequence

import numpy as np
import zarr

from panelpipe.runtime import storage
from panelpipe.simulation.rates import PIECE, Tally, pieces
from panelpipe.simulation.run_folder import DRAFTS, FORMAT, RunFolder

_DIMENSIONS = ("replication", "test")


def write_raw(folder: RunFolder, tallies: Sequence[Tally]) -> None:
    """The old version stays until the new one is whole."""
    with storage.drafting(folder.path / "statistics.zarr", folder.path / DRAFTS, replace_folder=True) as draft:
        root = zarr.open_group(draft, mode="w", attributes={"format": FORMAT, "panelpipe": folder.made_by})
        for tally in tallies:
            _write_design(root, folder, tally)


def _write_design(root: zarr.Group, folder: RunFolder, tally: Tally) -> None:
    design, n_tests = tally.design, len(tally.tests)
    about = {"family": design.family, "formula": design.formula, "process": design.process.model_dump(mode="json")}
    group = root.create_group(design.name, attributes=about)
    names = group.create_array("test", shape=(n_tests,), dtype=str, dimension_names=["test"])
    names[:] = np.array([test.name for test in tally.tests], dtype=object)
    shape, chunks = (design.replications, n_tests), (min(design.replications, PIECE), n_tests)
    statistic, df, p_value = (
        group.create_array(name, shape=shape, chunks=chunks, dtype=kind, fill_value=fill, dimension_names=_DIMENSIONS)
        for name, kind, fill in (("statistic", "f8", np.nan), ("df", "i2", 0), ("p_value", "f8", np.nan))
    )
    for rows, piece in pieces(folder, design):
        for array, values in ((statistic, piece.statistic), (df, piece.df), (p_value, np.exp(piece.log_p))):
            array[rows] = np.broadcast_to(values, (len(piece), n_tests))
