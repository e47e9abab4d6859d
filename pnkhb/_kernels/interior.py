"""The passes of one interior-point iteration.

The constraints are sign·d − bound = slack ≥ 0. Their arrays have a row for each side of the box
that is in use, with sign +1 for the lower side and −1 for the upper one, and a column for each
variable. Where a variable has no such constraint, bound = −∞, slack = 1 and multiplier = 0, and
they stay so. Each constraint aims at slack·multiplier = target − correction.
"""

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._kernels.compiler import kernel


@kernel(exact=True)
def eliminate(
    signs: Array,
    bounds: Array,
    slack: Array,
    multipliers: Array,
    correction: Array,
    target: float,
    move: Array,
    slope: Array,
    diagonal: Array,
    rhs: Array,
) -> None:
    """Eliminate the slacks w and multipliers λ from the Newton system:

    diagonal = Σ λ/w,
    rhs = Σ sign·(target − correction − λ·(sign·move − bound − w))/w − slope.
    """
    for i in range(len(move)):
        diagonal[i], rhs[i] = 0.0, -slope[i]
    for side in range(len(signs)):
        sign = signs[side]
        for i in range(len(move)):
            w, multiplier, bound = slack[side, i], multipliers[side, i], bounds[side, i]
            primal = sign * move[i] - bound - w
            inverse = 1 / w
            force = (target - correction[side, i] - multiplier * primal) * inverse
            diagonal[i] += multiplier * inverse
            rhs[i] += sign * force if bound > -np.inf else 0.0


@kernel(exact=True)
def weigh(
    movable: Mask, diagonal: Array, move: Array, weights: Array, step: Array, reached: Array
) -> None:
    """Solve with I + diag(diagonal), which is a low-rank metric while its force is held still:

    weights = 1/(1 + diagonal), or 0 for a variable that cannot move,
    step = weights·step,   reached = move + step.
    """
    for i in range(len(move)):
        weights[i] = movable[i] / (1.0 + diagonal[i])
        step[i] *= weights[i]
        reached[i] = move[i] + step[i]


@kernel(exact=True)
def subtract_weighted(weights: Array, change: Array, step: Array) -> None:
    """step −= weights·change."""
    for i in range(len(step)):
        step[i] -= weights[i] * change[i]


@kernel(exact=True)
def substitute(
    signs: Array,
    bounds: Array,
    slack: Array,
    multipliers: Array,
    correction: Array,
    target: float,
    move: Array,
    dmove: Array,
    dslack: Array,
    dmultipliers: Array,
) -> float:
    """Complete the step that `eliminate` began, given its change in the move:

        Δw = sign·dmove + (sign·move − bound − w),
        Δλ = (target − correction − λ·Δw)/w − λ.

    Returns the fastest relative fall, max(0, −Δw/w, −Δλ/λ), which is NaN if any of them is.
    """
    # Numbers without a sign, NaN last, are ordered as their bits are, and LLVM vectorises a
    # maximum of integers but not one of floats.
    fastest = np.int64(0)
    for side in range(len(signs)):
        sign = signs[side]
        for i in range(len(move)):
            w, multiplier, bound = slack[side, i], multipliers[side, i], bounds[side, i]
            dw = sign * dmove[i] + (sign * move[i] - bound - w)
            inverse = 1 / w
            change = (target - correction[side, i] - multiplier * dw) * inverse - multiplier
            present = bound > -np.inf
            dslack[side, i] = dw if present else 0.0
            dmultipliers[side, i] = change if present else 0.0
            for rate in (dw * inverse, change / multiplier):
                fall = 0.0 if (rate >= 0) | (not present) else abs(rate)
                bits = np.float64(fall).view(np.int64)
                fastest = bits if bits > fastest else fastest
    return np.int64(fastest).view(np.float64)


@kernel
def advance_pair(
    first: Array, second: Array, dfirst: Array, dsecond: Array, length: float
) -> tuple[float, float]:
    """Add `length` times its step to each vector. Returns first·second and first·first."""
    product = square = 0.0
    for i in range(len(first)):
        a, b = first[i] + length * dfirst[i], second[i] + length * dsecond[i]
        first[i], second[i] = a, b
        product += a * b
        square += a * a
    return product, square
