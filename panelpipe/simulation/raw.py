"""Writes every replication's statistics as Zarr: a group for each design, which `xarray.open_zarr` reads."""

import re
from collections.abc import Sequence

import numpy as np
import zarr

from panelpipe.errors import InputError
from panelpipe.runtime import storage
from panelpipe.simulation.rates import PIECE, Tally, pieces
from panelpipe.simulation.run_folder import DRAFTS, FORMAT, RunFolder

_DIMENSIONS = ("replication", "test")
_OURS = r"([\w-]+-\d+/((test|statistic|df|p_value)/)?)?(zarr\.json|c(/\d+)+|\.DS_Store)"


def write_raw(folder: RunFolder, tallies: Sequence[Tally]) -> None:
    """The old version stays until the new one is whole."""
    path = folder.path / "statistics.zarr"
    if foreign := [key for key in storage.all_keys(str(path)) if not re.fullmatch(_OURS, key)]:
        raise InputError(f"{path / foreign[0]} is not a result, and would be lost. Move it, and run again.")
    with storage.drafting(path, folder.path / DRAFTS) as draft:
        root = zarr.open_group(draft, mode="w", attributes={"format": FORMAT, "panelpipe": folder.made_by})
        for tally in tallies:
            _write_design(root, folder, tally)
        if storage.exists(str(path)):
            path.rename(storage.draft_in(folder.path / DRAFTS))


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
