"""The projection that removes group effects from a network: J of Doğan, Taşpınar and Bera's (3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from panelpipe.engine.groups.forms import Forms
from panelpipe.engine.groups.projector import Projector, side_by_side
from panelpipe.engine.groups.sums import Groups, components
from panelpipe.engine.passes.series import Field, Lag, Series, minus
from panelpipe.engine.traces.sums import pair_sums
from panelpipe.errors import InputError
from panelpipe.models.projection import Projected, Projection
from panelpipe.models.specification import Specification
from panelpipe.panel.arrays import Array
from panelpipe.panel.design import INTERCEPT
from panelpipe.panel.panel import Matrix
from panelpipe.runtime.graph import Lazy, Pending


@dataclass(frozen=True)
class GroupProjection(Projection):
    """Off [1, M1] within each group. When rows sum to one it only demeans, as the likelihood needs."""

    projector: Projector
    matrices: tuple[Matrix, ...]
    """W, and M if it is another matrix."""
    uneven_rows: tuple[int, ...]
    """For each matrix, the rows that do not sum to one, leaving aside the groups of one."""
    counts: tuple[int, int]
    """`rank` and `n_informative`"""

    @classmethod
    def of(cls, model: Specification) -> Self:
        engine, panel = model.engine, model.panel
        matrices = tuple(dict.fromkeys(model.spatial_matrices))
        groups = Groups.of(engine, panel.groups.codes if panel.groups else components(engine, matrices))
        alone = int((groups.sizes == 1).sum())
        uneven = tuple(pair_sums(engine, matrix, matrix).uneven_rows - alone for matrix in matrices)
        projector = Projector.off_means(groups)
        counts = panel.n_units - len(groups.sizes), panel.n_units - alone
        if uneven[-1]:
            projector = projector.also_off(Lag(matrices[-1], INTERCEPT))
            counts = engine.compute(projector.counts(), label="Group effects")[0]
        return cls(engine, model.absorbed, projector, matrices, uneven, (round(counts[0]), round(counts[1])))

    @property
    def group_sizes(self) -> Array:
        return self.projector.groups.sizes

    @property
    def only_demeans(self) -> bool:
        return self.size == self.group_sizes.sum() - len(self.group_sizes)

    @property
    def rank(self) -> int:
        return self.counts[0]

    @property
    def n_informative(self) -> int:
        return self.counts[1]

    @property
    def n_groups(self) -> int:
        """A group of one is left out: its weights have no unit eigenvalue for J to remove."""
        return int((self.group_sizes > 1).sum())

    def pending(self, series: Sequence[Series]) -> Pending[Projected]:
        distinct = tuple(dict.fromkeys(series))

        def finish(sums: Sequence[Array]) -> Projected:
            rows, squares = sums
            if not np.isfinite(squares).all():
                raise InputError("A column or its lag holds values so large that their squares overflow. Rescale it.")
            return Projected(distinct, (rows,), np.sqrt(squares))

        return Pending(self.engine.graph.task(tuple, list(self.projector.factor(distinct))), finish)

    def remainder(self, projected: Projected, outcome: Series, regressors: list[Series], slopes: Array) -> Series:
        return Field(self.projector.apply(side_by_side(self.engine, [minus(outcome, regressors, slopes)])))

    def symmetric_product(self, first: Matrix, second: Matrix) -> float:
        plain = pair_sums(self.engine, first, second).symmetric_product(demeaned=False)
        return float(plain - self._removed[self.matrices.index(first), self.matrices.index(second)])

    def group_vector(self) -> Lazy:
        return self.engine.graph.task(_group_vector, list(self.projector.basis))

    @cached_property
    def _removed(self) -> Array:
        removed = Forms.of(self.projector, self.matrices, highest_power=1).removed
        return np.asarray(self.engine.compute(removed, label="Traces within groups")[0])


def _group_vector(bases: list[Array]) -> Array:
    return np.concatenate([basis[0] for basis in bases])
