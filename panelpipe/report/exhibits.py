"""The small summaries of data, weights and residuals that a report shows. Their size does not grow with the units."""

from functools import partial
from typing import Any

import numpy as np

from panelpipe.engine.passes.columns import ColumnPasses
from panelpipe.engine.passes.series import Lag
from panelpipe.inference.hypotheses import SPATIAL_LAG
from panelpipe.models.innovations import Innovations, innovations
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.panel import Matrix
from panelpipe.report.maps import maps_of

MOST_POINTS = 1_500
"""A scatter of more observations is binned."""
BINS = 48
REACH = 4.0
"""The bins span this many standard deviations on each side of zero."""


def exhibits_of(model: Specification, fitted: Innovations | None = None) -> dict[str, Any]:
    """Plain data for a report. `fitted` are a model's residuals, to compare with those of least squares."""
    residuals = innovations(model)
    products = _products(model, residuals)
    periods, n_units = model.panel.periods[model.absorbed.first_period :], model.panel.n_units
    sums = model.sums(SPATIAL_LAG)
    scale = n_units / sums.first_total if sums.first_total else np.nan

    def morans(sums: Array) -> list[float | None]:
        with np.errstate(all="ignore"):
            return [float(value) if np.isfinite(value) else None for value in scale * sums[1] / sums[0]]

    weights = {role: _links(model, matrix) for role, matrix in model.panel.weights.items()}
    maps = None
    if model.panel.places:
        # A mean over the periods would be zero once unit effects are removed.
        latest = int(np.flatnonzero(products[3] >= products[3].max() / 2)[-1])
        maps = maps_of(model.engine, fitted or residuals, latest - len(periods), weights["lag"])
        maps |= {"period": periods[latest], "fitted": fitted is not None}
    return {
        "variables": _variables(model),
        "weights": weights,
        "maps": maps,
        "removed": model.absorbed.in_words,
        "scatter": _scatter(model, residuals, products.sum(axis=-1)),
        "by_period": {
            "periods": list(periods),
            "least_squares": morans(products),
            "fitted": None if fitted is None else morans(_products(model, fitted)),
            "deviation": float(np.nan_to_num(abs(scale) * np.sqrt(sums.symmetric_product(False)) / n_units)),
        },
    }


def _variables(model: Specification) -> list[dict[str, Any]]:
    columns = list(dict.fromkeys([model.outcome, *model.design.regressors]))
    facts = zip(columns, *(part.tolist() for part in ColumnPasses(model.engine).spread(columns)), strict=True)
    return [
        {"name": column.name, "mean": mean, "deviation": deviation, "share_between_units": share if deviation else None}
        for column, mean, deviation, share in facts
    ]


def _links(model: Specification, matrix: Matrix) -> dict[str, Any]:
    engine = model.engine
    parts = [
        engine.graph.task(_link_counts, matrix.rows.cut(units), matrix.transposed_rows.cut(units))
        for units in engine.unit_blocks
    ]
    links, islands, one_way, fewest, most = np.transpose(engine.compute(*parts, label="Counting links"))
    return {
        "links": int(links.sum()),
        "islands": int(islands.sum()),
        "one_way_links": int(one_way.sum()),
        "fewest_neighbours": int(fewest.min()),
        "most_neighbours": int(most.max()),
    }


def _link_counts(rows: SparseRows, transposed_rows: SparseRows) -> tuple[int, ...]:
    block = rows.read()
    counts = np.diff(block.indptr)
    returned = block.astype(bool).multiply(transposed_rows.read().astype(bool)).nnz
    return block.nnz, (counts == 0).sum(), block.nnz - returned, counts.min(), counts.max()


def _with_lag(model: Specification, residuals: Innovations, kernel: Any) -> list[Any]:
    series = [residuals.series, Lag(model.matrix(SPATIAL_LAG), residuals.series)]
    return residuals.by_unit(series, kernel)


def _products(model: Specification, residuals: Innovations) -> Array:
    """(4, period): e'e, e'We, e'W'We and the number of cells in use."""
    return np.asarray(model.engine.total(_with_lag(model, residuals, _period_products), label="Dependence by period"))


def _period_products(series: list[Array]) -> Array:
    own, lagged = series
    products = [np.einsum("ti,ti->t", *pair) for pair in ((own, own), (own, lagged), (lagged, lagged))]
    return np.array([*products, np.count_nonzero(own, axis=-1)])


def _scatter(model: Specification, residuals: Innovations, products: Array) -> dict[str, Any]:
    """Residuals and their lags, both in units of the residuals' root mean square."""
    engine, unit = model.engine, np.sqrt(residuals.mean_square)
    n_cells = residuals.n_cells
    about = {"observations": n_cells, "slope": float(products[1] / products[0])}
    if n_cells <= MOST_POINTS:
        blocks = engine.compute(*_with_lag(model, residuals, _points), label="Moran scatter")
        return about | {"points": (np.concatenate(blocks) / unit).round(3).tolist()}
    limits = REACH * np.array([1.0, np.sqrt(products[2] / products[0]) or 1.0])
    counts = engine.total(_with_lag(model, residuals, partial(_bin_counts, limits * unit)), label="Moran scatter")
    return about | {"limits": limits.tolist(), "counts": counts.tolist(), "outside": n_cells - int(counts.sum())}


def _points(series: list[Array]) -> Array:
    """Cells that are not in use hold exactly zero."""
    return np.stack([values[series[0] != 0] for values in series], axis=-1)


def _bin_counts(limits: Array, series: list[Array]) -> Array:
    """(residual's bin, lag's bin)"""
    across, up = (
        np.floor((values[series[0] != 0] / limit + 1) * (BINS / 2)).astype(np.int64)
        for values, limit in zip(series, limits, strict=True)
    )
    inside = (np.minimum(across, up) >= 0) & (np.maximum(across, up) < BINS)
    return np.bincount((across * BINS + up)[inside], minlength=BINS**2).reshape(BINS, BINS)
