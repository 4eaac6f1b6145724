"""The first pass over a network's data, which serves every method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from panelpipe.engine.groups.forms import lags
from panelpipe.engine.passes.series import Lag, Series
from panelpipe.errors import InputError
from panelpipe.families.network.quadratics import POWERS, Quadratics
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_LAG, Hypothesis
from panelpipe.inference.least_squares import independent
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.likelihood.columns import first_pass_series
from panelpipe.models.likelihood.fit import Null
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.regression import LeastSquares
from panelpipe.models.specification import Regressors, Specification
from panelpipe.panel.design import Column


@dataclass(frozen=True)
class Network:
    sample: LeastSquares
    """Its regressors are the paper's X: the formula's, and then W X₂."""
    projection: GroupProjection
    regressors: Regressors
    contextual: Regressors
    quadratics: Quadratics | None

    @classmethod
    def read(
        cls,
        model: Specification,
        projection: GroupProjection,
        contextual: Sequence[Column],
        away_from_zero: bool,
        gmm: bool,
    ) -> Self:
        if any(column.expression == model.outcome.expression for column in contextual):
            raise InputError(
                "The peers' outcome is the spatial lag, not a contextual effect. Drop it from --contextual."
            )
        own, peers = model.regressors, {f"contextual({c.name})": Lag(model.matrix(SPATIAL_LAG), c) for c in contextual}
        candidates = [*own.values(), *peers.values()]
        series, quadratics = first_pass_series(model, candidates, away_from_zero or gmm), None
        if gmm:
            diagonals, forms = Quadratics.pending(projection)
            pending = projection.pending([*series, *_instruments(projection, candidates), *diagonals])
            factor, sums = model.engine.compute(pending.lazy, forms.lazy, label="Cross products")
            projected, quadratics = pending.finish(factor), forms.finish(sums)
        else:
            projected = projection.project(series)
        sample = LeastSquares.of(model, projection, projected, {**own, **peers}, [SPATIAL_LAG])
        kept = [{name: part[name] for name in part if name in sample.regressors} for part in (own, peers)]
        return cls(sample, projection, kept[0], kept[1], quadratics)

    @property
    def instruments(self) -> list[Series]:
        return _instruments(self.projection, self.sample.columns)

    def null(self, fitted: tuple[str, ...], held: Mapping[str, float]) -> Null:
        """The model that fits these effects and holds the rest."""
        spatial = tuple(effect for effect in fitted if effect in SPATIAL)
        values = {effect: value for effect, value in held.items() if effect in SPATIAL and effect not in fitted}
        if CONTEXTUAL in fitted:
            return Null(self.sample.regressors, spatial, values)
        return Null(self.regressors, spatial, values, self.contextual, held.get(CONTEXTUAL, 0.0))

    def fitted(self, hypothesis: Hypothesis) -> tuple[str, ...]:
        """Contextual slopes are fitted like any others, unless they are tested or adjusted for."""
        slopes = bool(self.contextual) and CONTEXTUAL not in (*hypothesis.tested, *hypothesis.adjusted_for)
        return (CONTEXTUAL,) * slopes + tuple(effect for effect in hypothesis.estimated if effect in SPATIAL)

    def mirrored_effects(self) -> list[str]:
        """The spatial effects whose lag is a multiple of the outcome itself once the group effects are removed."""
        projected, outcome = self.sample.projected, self.sample.model.outcome

        def mirrored(pair: list[Series]) -> bool:
            return len(independent(projected.rows(pair), projected.uncentred_norms(pair))) < 2

        return [
            e
            for e, m in zip(SPATIAL, self.sample.model.spatial_matrices, strict=True)
            if mirrored([outcome, Lag(m, outcome)])
        ]


def _instruments(projection: GroupProjection, columns: Sequence[Series]) -> list[Series]:
    """X, WX and W²X, and the same lags by M."""
    lagged = [lag for matrix in projection.matrices for column in columns for lag in lags(matrix, column, POWERS)]
    return list(dict.fromkeys([*columns, *lagged]))
