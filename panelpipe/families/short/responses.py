"""Products of the matrices M_rj with vectors, for one replication, by sparse solves."""

from collections.abc import Iterator

import numpy as np

from panelpipe.engine.traces.operators import Operator
from panelpipe.families.short.effects import ERROR, LAG, SPACETIME, TIME, Terms
from panelpipe.panel.arrays import Array


class Responses:
    """Vectors are (unit, vector) arrays. Each method yields a term's number and its product, one term at a time."""

    def __init__(self, operators: list[Operator], places: tuple[int, ...], terms: Terms, effects: Array) -> None:
        """`places` says which of the distinct operators W1, W2 and W3 are."""
        self.weights = {effect: operators[place] for effect, place in zip((LAG, SPACETIME, ERROR), places, strict=True)}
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
        for power in range(self.n_powers):
            state = self.unlag @ (self._carried(self.weights[SPACETIME], state) if power else state)
            for owner in self.owners:
                if (owner, power) in self.numbers:
                    image = state if owner == TIME else self.weights[owner] @ state
                    yield (
                        self.numbers[owner, power],
                        image if self.filter_cancels else error.filtered(self.effects[ERROR], image),
                    )

    def backward(self, vectors: Array) -> Iterator[tuple[int, Array]]:
        """M' vectors"""
        error = self.weights[ERROR].mT
        yield self.numbers[ERROR, 0], self.unfilter.mT @ (error @ vectors)
        filtered = vectors if self.filter_cancels else error.filtered(self.effects[ERROR], vectors)

        def side(owner: int, values: Array) -> Array:
            return values if owner == TIME else self.weights[owner].mT @ values

        # When W1 is W2, L commutes with the powers, so that one chain of solves serves every effect.
        for owners in [self.owners] if self.commuting else [[owner] for owner in self.owners]:
            state = filtered if self.commuting else side(owners[0], filtered)
            for power in range(self.n_powers):
                if wanted := [owner for owner in owners if (owner, power) in self.numbers]:
                    state = self.unlag.mT @ (self._carried(self.weights[SPACETIME].mT, state) if power else state)
                for owner in wanted:
                    image = side(owner, state) if self.commuting else state
                    yield self.numbers[owner, power], image if self.filter_cancels else self.unfilter.mT @ image

    def _carried(self, weights: Operator, vectors: Array) -> Array:
        carried = self.effects[TIME] * vectors
        return np.asarray(
            carried + self.effects[SPACETIME] * (weights @ vectors) if self.effects[SPACETIME] else carried
        )
