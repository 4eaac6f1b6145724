"""A Dataset on a (time, lat, lon) grid: its cells as units, and which of them touch."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError, counted
from panelpipe.io.options import InputOptions
from panelpipe.io.tables.table import folded
from panelpipe.io.weights.weights import Weights
from panelpipe.panel.arrays import Array
from panelpipe.panel.places import Places
from panelpipe.runtime.execution import compute

_AXIS = r"[rn]?(lat|lon)|latitude|longitude|long|[xy]|northing|easting|row|col|column"


@dataclass(frozen=True, eq=False)
class Lattice:
    cells: Any
    """The Dataset with the dimension "unit" for the grid's two. A unit's id is its cell's number, row by row from 0."""
    axes: tuple[Any, Any]
    note: str

    @classmethod
    def find(cls, dataset: Any, asked: Collection[str] | None, options: InputOptions) -> Self | None:
        """None unless the variables lie on a grid. Cells in which none of them ever has a value are left out."""
        wanted = None if asked is None else {folded(name) for name in asked}
        used = [array for key, array in dataset.data_vars.items() if wanted is None or folded(str(key)) in wanted]
        if not used or "unit" in dataset.dims or "unit" in dataset.variables:
            return None
        widest, time = max(used, key=lambda array: array.size), folded(options.get("time", "time"))
        times = [
            dim for key in (*dataset.dims, *dataset.coords) if folded(str(key)) == time for dim in dataset[key].dims
        ]
        dims = [dim for dim in widest.dims if dim not in times and (widest.sizes[dim] > 1 or _is_axis(dim))]
        if len(dims) != 2 or not (all(map(_is_axis, dims)) or (times and "contiguity" in options)):
            return None
        # A mask or an altitude has values at sea too, so only the variables with all the dimensions count.
        present = [
            array.notnull().any([dim for dim in array.dims if dim not in dims]).transpose(*dims).data
            for array in used
            if set(array.dims) >= {dim for dim in widest.dims if dim in (*dims, *times)}
        ]
        masks = compute(present, label="Finding empty cells")[0] if dataset.__dask_graph__() else present
        kept, shape = np.flatnonzero(np.any(masks, axis=0)), [dataset.sizes[dim] for dim in dims]
        if not len(kept):
            raise InputError(f"No cell of the grid has a value of {widest.name!r}. Check the selection.")
        n_empty = shape[0] * shape[1] - len(kept)
        cells = dataset.stack(unit=dims, create_index=False).isel(unit=kept if n_empty else slice(None))
        note = (
            f"The units are the cells of the {shape[0]} x {shape[1]} grid of {dims[0]} and {dims[1]}, numbered from 0"
        )
        note += f", less {counted(n_empty, 'cell')} with no value." if n_empty else "."
        return cls(cells.assign_coords(unit=kept), (dataset[dims[0]], dataset[dims[1]]), note)

    def weights(self, rule: str) -> Weights:
        down, across = map(_neighbours, self.axes)
        matrix = sparse.kronsum(across, down, format="csr")
        if rule == "queen":
            matrix = matrix + sparse.kron(down, across, format="csr")
        kept = self.cells["unit"].to_numpy()
        weights = Weights(sparse.csr_array(matrix)[kept][:, kept], kept)
        weights.notes += (f"The weights were built by {rule} contiguity on the grid.",)
        weights.places = self._places(kept)
        return weights

    def _places(self, cells: Array) -> Places:
        positions = np.divmod(cells, self.axes[1].size)
        up, across = (_values(axis)[own] for axis, own in zip(self.axes, positions, strict=True))
        names = [folded(str(axis.name)) for axis in self.axes]
        if re.fullmatch(r"[rn]?lon\w*|x|easting|col\w*", names[0]):
            up, across = across, up
        in_degrees = bool({"lat", "latitude"} & set(names)) and np.abs(up).max() <= 90 and np.ptp(across) <= 360
        return Places.of(np.column_stack([across, up]).astype(float), bool(in_degrees))


def _is_axis(dim: Any) -> bool:
    return bool(re.fullmatch(_AXIS, folded(str(dim))))


def _values(axis: Any) -> Array:
    return np.asarray(axis if axis.dtype.kind in "iuf" else np.arange(axis.size))


def _neighbours(axis: Any) -> sparse.csr_array:
    """Links each coordinate to the next in size. Longitudes lie on a circle, which the grid may or may not close."""
    values = _values(axis)
    is_circle = folded(str(axis.name)) in ("lon", "long", "longitude") and axis.size > 2 and np.ptp(values) < 360
    order = np.argsort(values % 360 if is_circle else values, kind="stable")
    linked = np.arange(len(order)) < len(order) - 1
    if is_circle:
        steps = (np.roll(values[order], -1).astype(float) - values[order]) % 360
        linked = (steps < steps.max()) | (steps <= 1.5 * np.median(steps))
    ends = order[linked], np.roll(order, -1)[linked]
    ahead = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(order), len(order)))
    return ahead + ahead.T
