"""Catches a lag of the outcome that the user has put among the regressors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelpipe.engine.passes.series import Series
from panelpipe.errors import InputError
from panelpipe.inference.hypotheses import TIME_LAG, WORDS
from panelpipe.inference.least_squares import regress
from panelpipe.inference.remarks import Remark
from panelpipe.models.specification import Regressors, Specification
from panelpipe.panel import expressions
from panelpipe.panel.arrays import Array, Grid, as_numbers
from panelpipe.panel.design import DesignMatrix

LEFT = 0.02
"""Loose enough to recognise a lag that was rounded before it was saved."""
LEFT_OF_GROWTH = 0.3
"""Loose enough for growth in percent beside a level in logs."""
SAMPLED_PERIODS, SAMPLED_UNITS, FEWEST_CELLS = 12, 2_000, 10


def refuse_own_lags(
    model: Specification, regressors: Regressors, effects: Sequence[str], rows: Callable[[list[Series]], Array]
) -> None:
    """`rows` gives the factor of some series with the fixed effects removed.

    A lag carries errors of its own, so exogenous regressors leave about as much of it as of the outcome.
    """
    design, targets = rows(list(regressors.values())), rows([*map(model.lag, effects), model.outcome])
    if targets.ndim > 2:  # simulated replications
        return
    slopes, residuals = regress(design, targets)
    before, after = np.linalg.norm(targets, axis=-2), np.linalg.norm(residuals, axis=-2)
    for place, effect in enumerate(effects):
        # The standard deviation of a lag of independent errors, over theirs.
        shrinkage = 1.0 if effect == TIME_LAG else np.sqrt(model.sums(effect).cross_product / model.panel.n_units)
        if after[place] < LEFT * min(before[place], shrinkage * after[-1]):
            shares = np.abs(slopes[:, place]) * np.linalg.norm(design, axis=-2)
            name = list(regressors)[shares.argmax()]
            raise InputError(
                f"The regressors, above all {name}, reproduce the outcome's own {WORDS[effect]}. The tests add that "
                "lag themselves and need exogenous regressors, so take it out of the formula. To allow for it, name "
                f"{effect} in --estimated or --adjusted-for, or for fit in --effects; diagnose finds it by itself."
            )


def lagged_level_remarks(model: Specification) -> list[Remark]:
    """Catches `growth ~ lagged_level`: a regressor whose next change is a multiple of the outcome.

    That is an identity in every cell, so a corner of the panel shows it, at a cost that does not grow with the panel.
    """
    panel, design = model.panel, model.design
    design = replace(design, regressors=tuple(c for c in design.regressors if not expressions.is_spatial(c.expression)))
    if (
        panel.n_periods < 2
        or not design.regressors
        or model.replicated
        or expressions.is_spatial(model.outcome.expression)
    ):
        return []
    periods = slice(max(panel.n_periods - SAMPLED_PERIODS, int(panel.n_periods > 3)), panel.n_periods)
    units = slice(0, min(panel.n_units, SAMPLED_UNITS))
    names = {leaf.key for c in (design.response, *design.regressors) for leaf in expressions.leaves(c.expression)}
    corner = {name: panel.variables[name].values.cut(periods, units) for name in names}
    scales = model.engine.run(_growth_scales, design, corner, label="Checking lags")
    outcome = design.response.name
    return [
        Remark(
            f"The regressor {column.name} is the outcome's lagged level: its next change reproduces {outcome}. That "
            "is a time lag, not an exogenous regressor, so with unit effects its slope and this test are biased. "
            f"Write the model in levels: make I({column.name} + {scale:.3g} * {outcome}) the outcome, take "
            f"{column.name} out of the regressors, and estimate a time lag."
        )
        for column, scale in zip(design.regressors, scales, strict=True)
        if scale
    ]


def _growth_scales(design: DesignMatrix, corner: Mapping[str, Grid]) -> list[float]:
    """For each regressor, its next change as a multiple of the outcome; zero where it is none."""
    variables = {name: as_numbers(grid.read(), has_gaps=True) for name, grid in corner.items()}
    outcome, *regressors = (
        expressions.evaluate(column.expression, variables.__getitem__)
        for column in (design.response, *design.regressors)
    )
    within, scales = len(outcome) > 2, []
    for values in regressors:
        parts = np.stack([outcome[:-1], np.diff(values, axis=0), values[:-1]])
        present = np.isfinite(parts).all(axis=0)
        if present.sum() - len(present) - within * present.any(axis=0).sum() < FEWEST_CELLS:
            scales.append(0.0)
            continue
        parts = np.where(present, parts, 0.0)
        for axis in (1, 0)[: 1 + within]:  # with gaps this is not exact, but it treats both sides of an identity alike
            parts -= present * parts.sum(axis=axis + 1, keepdims=True) / np.maximum(present.sum(axis, keepdims=True), 1)
        growth, change, level = parts.reshape(3, -1)
        with np.errstate(all="ignore"):
            by_change, by_level = (1 - (growth @ x) ** 2 / (x @ x) / (growth @ growth) for x in (change, level))
        # A regressor that grows in step with itself would explain the outcome as well as its change does.
        reproduced = by_change < (LEFT_OF_GROWTH if within else LEFT) ** 2 * by_level
        scales.append(float(change @ growth / (growth @ growth)) if reproduced else 0.0)
    return scales
