"""Products of the matrices M_rj with vectors, for one replication, by sparse solves."""

from collections.abc import Iterator, Mapping

import numpy as np

from panelpipe.engine.traces.operators import Operator
from panelpipe.families.short.effects import ERROR, LAG, SPACETIME, TIME, Terms
from panelpipe.panel.arrays import Array


class Responses:
    """Vectors are (unit, vector) arrays. Each method yields a term's number and its product, one term at a time."""

    def __init__(self, operators: list[Operator], places: tuple[int, ...], terms: Terms, effects: Array) -> None:
        """`places` says which of the distinct operators W1, W2 and W3 are."""
        self.weights, self.transposed = (
            {effect: side[place] for effect, place in zip((LAG, SPACETIME, ERROR), places, strict=True)}
            for side in (operators, [operator.mT for operator in operators])
        )
        self.effects, self.numbers = effects, {key: number for number, key in enumerate(terms.keys)}
        self.unlag, self.unfilter = (self.weights[effect].inverse(effects[effect]) for effect in (LAG, ERROR))
        self.commuting = places[0] == places[1]
        self.filter_cancels = len(set(places)) == 1
        self.owners = sorted({owner for owner, _ in terms.keys} - {ERROR})
        self.n_powers = 1 + max(power for _, power in terms.keys)

    def forward(self, vectors: Array) -> Iterator[tuple[int, Array]]:
        """M vectors"""
        error, unfiltered = self.weights[ERROR], self.unfilter @ vectors
        yield self.numbers[ERROR, 0], error @ unfiltered
        state = vectors if self.filter_cancels else unfiltered
        lagged = _Lags(self.weights, state)
        for power in range(self.n_powers):
            lagged = _Lags(self.weights, self.unlag @ (self._carried(lagged) if power else state))
            for owner in self.owners:
                if (owner, power) in self.numbers:
                    image = lagged.of(owner)
                    yield (
                        self.numbers[owner, power],
                        image if self.filter_cancels else error.filtered(self.effects[ERROR], image),
                    )

    def backward(self, vectors: Array) -> Iterator[tuple[int, Array]]:
        """M' vectors"""
        error = self.transposed[ERROR]
        yield self.numbers[ERROR, 0], self.unfilter.mT @ (error @ vectors)
        filtered = vectors if self.filter_cancels else error.filtered(self.effects[ERROR], vectors)

        # When W1 is W2, L commutes with the powers, so that one chain of solves serves every effect.
        for owners in [self.owners] if self.commuting else [[owner] for owner in self.owners]:
            lagged = _Lags(self.transposed, filtered)
            state = filtered if self.commuting else lagged.of(owners[0])
            for power in range(self.n_powers):
                if wanted := [owner for owner in owners if (owner, power) in self.numbers]:
                    lagged = _Lags(self.transposed, self.unlag.mT @ (self._carried(lagged) if power else state))
                for owner in wanted:
                    image = lagged.of(owner if self.commuting else TIME)
                    yield self.numbers[owner, power], image if self.filter_cancels else self.unfilter.mT @ image

    def _carried(self, lagged: "_Lags") -> Array:
        carried = self.effects[TIME] * lagged.of(TIME)
        if self.effects[SPACETIME]:
            carried += self.effects[SPACETIME] * lagged.of(SPACETIME)
        return np.asarray(carried)


class _Lags:
    """Some vectors times each effect's L. Effects that have one matrix share the product."""

    def __init__(self, weights: Mapping[int, Operator], vectors: Array) -> None:
        self._weights, self._vectors, self._products = weights, vectors, dict[Operator, Array]()

    def of(self, effect: int) -> Array:
        if effect == TIME:
            return self._vectors
        if (weights := self._weights[effect]) not in self._products:
            self._products[weights] = weights @ self._vectors
        return self._products[weights]
