"""Preconditioned conjugate gradients, one product at a time. The caller decides when to stop."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, Operator, some
from pnkhb._parallel.reducer import Reducer

FIT_CONDITION = 1e21
"""Products with a Jacobian and its transpose resolve curvatures down to the diagonal's over this.
Along a flatter direction, the rounding of the gradient alone would promise over 1e-11 of f."""


class Iterate(NamedTuple):
    """The method after a product. Its arrays are overwritten by the next."""

    direction: Array
    slope: float
    curvature: float
    flatness: float
    """The curvature over the diagonal's along the same direction."""
    residual: Array


def iterates(
    product: Operator,
    residual: Array,
    solve: Operator,
    diagonal: Array,
    moving: Mask,
    free: Mask,
    reducer: Reducer,
) -> Iterator[Iterate]:
    """Lower rᵀd + dᵀHd/2 from the `residual` r, which is overwritten, as is `moving`.

    A variable that is `free` but rests on a bound joins those that are `moving` once its slope has
    turned inward, and outweighs theirs.
    """
    direction, earlier, signs = np.zeros(len(free)), math.inf, residual > 0
    resting = reducer.max(float(some(free & ~moving)))
    while True:
        with np.errstate(all="ignore"):
            if resting:
                turned, squares = ~moving & free & ((residual > 0) != signs), residual**2 / diagonal
                pulled, others = reducer.sum((squares[turned].sum(), squares[moving].sum()))
                if pulled > others:
                    moving |= turned
                    earlier = math.inf
                del turned, squares
            downhill = solve(residual * moving)
            square = reducer.dot(residual, downhill)
            if not 0 < square < math.inf:
                return
            direction *= square / earlier
            direction -= downhill
        del downhill
        image = product(direction)
        with np.errstate(all="ignore"):
            image[~free] = 0.0
            curvature, usual = reducer.sum(
                (direction.dot(image), direction.dot(direction * diagonal))
            )
            if curvature > 0:
                image *= square / curvature
                residual += image
            flatness, earlier = float(curvature / usual), square
        del image
        yield Iterate(direction, -square, float(curvature), flatness, residual)
