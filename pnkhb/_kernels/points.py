"""Passes over a point and its box. Each works on the variables from `start` to `stop`.

A bound that all variables share comes as one block of copies, which stays in cache. `start`
is a multiple of the block, so a block's bounds begin at `first % len(bound)` either way.
"""

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._kernels.compiler import kernel

BLOCK = 1024
"""The variables of one block, and the length at which a shared bound is stored."""


@kernel(callee=True)
def _larger(bits: np.int64, value: float) -> np.int64:
    """A running maximum of |value|, kept as its bits.

    The bits of non-negative floats order as the floats do, with NaN on top. A maximum of floats
    that respects NaN does not vectorise, and one of integers does.
    """
    other = np.float64(abs(value)).view(np.int64)
    return other if other > bits else bits


@kernel
def measure(
    start: int, stop: int, x: Array, gradient: Array, lower: Array, upper: Array, held: Mask
) -> tuple[np.int64, float, float]:
    """Mark as `held` each variable that is fixed, or that the gradient presses on its bound.

    Returns their number, ‖x − clip(x − g)‖∞, and ‖g‖∞ over the others.
    """
    count = optimality = norm = np.int64(0)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        z, g, mark = x[first:last], gradient[first:last], held[first:last]
        low, high = lower[first % len(lower) :], upper[first % len(upper) :]
        for i in range(len(z)):
            below, above = z[i] - low[i], high[i] - z[i]
            room = below if g[i] > 0 else above
            pressed = ((room == 0) & (abs(g[i]) > 0)) | (low[i] == high[i])
            slope = 0.0 if pressed else abs(g[i])
            mark[i] = pressed
            count += pressed
            optimality = _larger(optimality, room if room < slope else slope)
            norm = _larger(norm, slope)
    return count, np.int64(optimality).view(np.float64), np.int64(norm).view(np.float64)


@kernel
def slope_along(start: int, stop: int, gradient: Array, before: Array, after: Array) -> float:
    """gᵀ(after − before). NaN or infinity in g reaches it even where nothing moved."""
    g, x, z = gradient[start:stop], before[start:stop], after[start:stop]
    total = 0.0
    for i in range(len(g)):
        total += g[i] * (z[i] - x[i])
    return total


@kernel
def move(
    start: int,
    stop: int,
    x: Array,
    gradient: Array,
    direction: Array,
    step_size: float,
    lower: Array,
    upper: Array,
    watched: Mask,
    out: Array,
    near: Mask,
) -> tuple[float, np.int64, float]:
    """out = clip(x + d) for d = step_size·direction.

    Marks as `near` each variable that is not `watched` and that 2d would take out of the box.
    Returns gᵀ(out − x), the number of those that d itself takes out, and ‖out − x‖∞.
    """
    slope, crossed, length = 0.0, np.int64(0), np.int64(0)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        z, g, d = x[first:last], gradient[first:last], direction[first:last]
        known, landed, mark = watched[first:last], out[first:last], near[first:last]
        low, high = lower[first % len(lower) :], upper[first % len(upper) :]
        for i in range(len(z)):
            step, below, above = step_size * d[i], low[i] - z[i], high[i] - z[i]
            unclipped = z[i] + step
            unclipped = low[i] if (unclipped < low[i]) | (step < below) else unclipped
            unclipped = high[i] if (unclipped > high[i]) | (step > above) else unclipped
            landed[i] = unclipped
            mark[i] = ((2 * step <= below) | (2 * step >= above)) & (not known[i])
            crossed += ((step < below) | (step > above)) & (not known[i])
            slope += g[i] * (unclipped - z[i])
            length = _larger(length, unclipped - z[i])
    return slope, crossed, np.int64(length).view(np.float64)
