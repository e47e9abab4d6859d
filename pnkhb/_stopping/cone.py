"""Negative curvature where variables rest on bounds, and so may move only inward.

Deciding whether there is any is NP-hard. This is a local search: projected gradients on the
Rayleigh quotient, with the step lengths of Barzilai and Borwein.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.probe import probe

MARKED = 1e-2
"""A curvature below minus this share of the diagonal's is clear of any flat direction."""
_SETTLED = 1e-6
"""A search has converged once the slope of the quotient is this share of the quotient."""


class Cone(NamedTuple):
    """Moves of the `free` variables. `inward` is 1 or −1 for one that can only rise or fall."""

    product: Operator
    diagonal: Array | float
    free: Mask | bool
    inward: Array
    reducer: Reducer

    def descents(self, vector: Array, restarts: int, most: int) -> list[tuple[Array, float]]:
        """Up to two moves that curve downward, each with its curvature over the diagonal's.

        The search starts from both senses of a `vector`, and then from random moves. Each start
        gets `most` products.
        """
        found, size = [self._search(side, most) for side in (vector, -vector)], len(vector)
        for stream in range(restarts):
            if min(curvature for _, curvature in found) < -MARKED:
                break
            start = probe(np.arange(size), size, self.reducer, stream) * self.free
            start = np.where(self.inward, self.inward * np.abs(start), start)
            found.append(self._search(start / self.diagonal**0.5, most))
        return sorted((each for each in found if each[1] < 0), key=lambda each: each[1])[:2]

    def _search(self, move: Array, most: int) -> tuple[Array, float]:
        product, diagonal, free, inward, reducer = self
        best, least, earlier = move, 0.0, None
        for _ in range(most):
            move = np.where(move * inward < 0, 0.0, move)
            if not 0 < (square := reducer.dot(move, diagonal * move)) < np.inf:
                break
            image = np.where(free, product(move := move / square**0.5), 0.0)
            with np.errstate(all="ignore"):
                if (curvature := reducer.dot(move, image)) < least:
                    best, least = move, curvature
                slope = image / diagonal - curvature * move
                unblocked = np.where((move == 0) & (slope * inward > 0), 0.0, slope)
                steepness = reducer.dot(unblocked, diagonal * unblocked) ** 0.5
                if least < -MARKED or not steepness > _SETTLED * abs(curvature):
                    break
                rate = 0.5 / steepness
                if earlier is not None:
                    step, change = move - earlier[0], slope - earlier[1]
                    length, bend = (reducer.dot(diagonal * step, each) for each in (step, change))
                    rate = min(length / bend, 2 * rate) if bend > 0 else rate
                earlier, move = (move, slope), move - rate * slope
        return best, least
