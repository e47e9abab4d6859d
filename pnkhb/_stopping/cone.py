"""Negative curvature where variables rest on bounds, and so may move only inward.

Deciding whether there is any is NP-hard. This is a local search: projected gradients on the
Rayleigh quotient, with the step lengths of Barzilai and Borwein.
"""

import numpy as np

from pnkhb._arrays import Array, Operator
from pnkhb._parallel.reducer import Reducer

MARKED = 1e-2
"""A curvature below minus this share of the diagonal's is clear of any flat direction."""
_SETTLED = 1e-6
"""The search has converged once the slope of the quotient is this share of the product."""


def least_curved(
    product: Operator,
    diagonal: Array | float,
    inward: Array,
    most: int,
    reducer: Reducer,
    move: Array,
) -> tuple[Array, float]:
    """From a first `move`, the one with the least curvature that `most` products find.

    `inward` is 1 or −1 for a variable that can only rise or fall. The move has a length of 1 under
    the `diagonal`, and comes with its curvature, or with 0 if none was negative.
    """
    best, least, earlier = move, 0.0, None
    for _ in range(most):
        move = np.where(move * inward < 0, 0.0, move)
        if not 0 < (square := reducer.dot(move, diagonal * move)) < np.inf:
            break
        image = product(move := move / square**0.5)
        with np.errstate(all="ignore"):
            if (curvature := reducer.dot(move, image)) < least:
                best, least = move, curvature
            slope = image / diagonal - curvature * move
            open_slope = np.where((move == 0) & (slope * inward > 0), 0.0, slope)
            steepness = reducer.dot(open_slope, diagonal * open_slope) ** 0.5
            if least < -MARKED or not steepness > _SETTLED * abs(curvature):
                break
            rate = 0.5 / steepness
            if earlier is not None:
                moved = diagonal * (move - earlier[0])
                length, bend = reducer.sum(
                    (moved @ (move - earlier[0]), moved @ (slope - earlier[1]))
                )
                rate = min(length / bend, 2 * rate) if bend > 0 else rate
            earlier, move = (move, slope), move - rate * slope
    return best, least
