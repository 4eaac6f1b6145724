"""The small summaries of data, weights and residuals that a report shows. Their size does not grow with the units."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from panelpipe.engine.passes.moments import moments
from panelpipe.engine.passes.series import Lag
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.families.innovations import Baseline, Innovations, innovations
from panelpipe.families.model import Model
from panelpipe.families.residuals import Demeaning
from panelpipe.panel.arrays import Array, SparseRows
from panelpipe.panel.design import Column
from panelpipe.panel.panel import Matrix

MOST_POINTS = 1_500
"""A scatter of more observations is binned."""
BINS = 48
REACH = 4.0
"""The bins span this many standard deviations on each side of zero."""


def exhibits_of(
    model: Model, baseline: Baseline, effects: Mapping[str, float] | None = None, contextual: tuple[Column, ...] = ()
) -> dict[str, Any]:
    """Plain data for a report. `effects` and `contextual` describe a fitted model, to compare with least squares."""
    residuals = innovations(model, baseline, {})
    products = _products(model, baseline, residuals)
    periods, n_units = model.panel.periods[baseline.first_period :], model.panel.n_units
    sums = pair_sums(model.engine, model.matrix("lag"), model.matrix("lag"))
    scale = n_units / sums.first_total if sums.first_total else np.nan

    def morans(found: Array) -> list[float | None]:
        with np.errstate(all="ignore"):
            return [float(value) if np.isfinite(value) else None for value in scale * found[1] / found[0]]

    fitted = innovations(model, baseline, effects or {}, contextual) if effects or contextual else None
    return {
        "variables": _variables(model),
        "weights": {role: _links(model, matrix) for role, matrix in model.panel.weights.items()},
        "removed": baseline.in_words(),
        "scatter": _scatter(model, baseline, residuals, products.sum(axis=-1)),
        "by_period": {
            "periods": list(periods),
            "least_squares": morans(products),
            "fitted": None if fitted is None else morans(_products(model, baseline, fitted)),
            "deviation": float(np.nan_to_num(abs(scale) * np.sqrt(sums.symmetric_product(False)) / n_units)),
        },
    }


def _variables(model: Model) -> list[dict[str, Any]]:
    columns = list(dict.fromkeys([model.design.response, *model.design.regressors]))
    found = moments(model.engine, columns)
    between = (found.between_units**2).sum(axis=0)
    total = between + (found.interaction**2).sum(axis=0) + (found.between_periods**2).sum(axis=0)
    deviations = np.sqrt(total / max(found.n_units * found.n_periods - 1, 1))
    return [
        {
            "name": column.name,
            "mean": float(found.mean[place]),
            "deviation": float(deviations[place]),
            "share_between_units": float(between[place] / total[place]) if total[place] else None,
        }
        for place, column in enumerate(columns)
    ]


def _links(model: Model, matrix: Matrix) -> dict[str, Any]:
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


def _with_lag(model: Model, baseline: Baseline, residuals: Innovations, kernel: Any) -> list[Any]:
    series = [residuals.series, Lag(model.matrix("lag"), residuals.series)]
    return model.engine.by_unit(series, partial(kernel, residuals.demeaning), baseline.first_period)


def _products(model: Model, baseline: Baseline, residuals: Innovations) -> Array:
    """(3, period): e'e, e'We and e'W'We."""
    total = model.engine.graph.total(_with_lag(model, baseline, residuals, _period_products))
    products: Array = model.engine.compute(total, label="Dependence by period")[0]
    return products


def _period_products(demeaning: Demeaning, series: list[Array]) -> Array:
    own, lagged = demeaning(series)
    return np.array([np.einsum("ti,ti->t", *pair) for pair in ((own, own), (own, lagged), (lagged, lagged))])


def _scatter(model: Model, baseline: Baseline, residuals: Innovations, products: Array) -> dict[str, Any]:
    """Residuals and their lags, both in units of the residuals' root mean square."""
    engine, unit = model.engine, np.sqrt(residuals.mean_square)
    n_cells = model.panel.n_units * (model.panel.n_periods - baseline.first_period)
    about = {"observations": n_cells, "slope": float(products[1] / products[0])}
    if n_cells <= MOST_POINTS:
        blocks = engine.compute(*_with_lag(model, baseline, residuals, _points), label="Moran scatter")
        return about | {"points": (np.concatenate(blocks) / unit).round(3).tolist()}
    limits = REACH * np.array([1.0, np.sqrt(products[2] / products[0]) or 1.0])
    total = engine.graph.total(_with_lag(model, baseline, residuals, partial(_bin_counts, limits * unit)))
    counts = engine.compute(total, label="Moran scatter")[0]
    return about | {"limits": limits.tolist(), "counts": counts.tolist(), "outside": n_cells - int(counts.sum())}


def _points(demeaning: Demeaning, series: list[Array]) -> Array:
    return np.stack([values.ravel() for values in demeaning(series)], axis=-1)


def _bin_counts(limits: Array, demeaning: Demeaning, series: list[Array]) -> Array:
    """(residual's bin, lag's bin)"""
    across, up = (
        np.floor((values.ravel() / limit + 1) * (BINS / 2)).astype(np.int64)
        for values, limit in zip(demeaning(series), limits, strict=True)
    )
    inside = (np.minimum(across, up) >= 0) & (np.maximum(across, up) < BINS)
    return np.bincount((across * BINS + up)[inside], minlength=BINS**2).reshape(BINS, BINS)
