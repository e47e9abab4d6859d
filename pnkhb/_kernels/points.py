"""Passes over a point and its box. Each works on the variables from `start` to `stop`.

A bound that all variables share comes as one block of copies, which stays in cache. `start`
is a multiple of the block, so a block's bounds begin at `first % len(bound)` either way.
"""

import numpy as np
from numpy import uint64

from pnkhb._arrays import Array, Index, Mask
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
) -> tuple[int, float, float]:
    """Mark as `held` each variable that is fixed, or that the gradient presses on its bound.

    Returns their number, ‖x − clip(x − g)‖∞, and ‖g‖∞ over the others.
    """
    count, optimality, norm = 0, np.int64(0), np.int64(0)
    for begin in range(start, stop, BLOCK):
        first, size = uint64(begin), uint64(BLOCK if begin + BLOCK < stop else stop - begin)
        below, above = uint64(begin % len(lower)), uint64(begin % len(upper))
        for k in range(size):
            at, g, low, high = x[first + k], gradient[first + k], lower[below + k], upper[above + k]
            room = at - low if g > 0 else high - at
            pressed = ((room == 0) & (abs(g) > 0)) | (low == high)
            slope = 0.0 if pressed else abs(g)
            held[first + k] = pressed
            count += pressed
            optimality = _larger(optimality, room if room < slope else slope)
            norm = _larger(norm, slope)
    return count, np.int64(optimality).view(np.float64), np.int64(norm).view(np.float64)


@kernel
def slope_along(
    start: int, stop: int, gradient: Array, before: Array, after: Array
) -> tuple[float, float]:
    """gᵀd and ‖d‖∞, for d = after − before. NaN or infinity in g reaches the first even where
    nothing moved."""
    total, length = 0.0, np.int64(0)
    for i in range(uint64(start), uint64(stop)):
        move = after[i] - before[i]
        total, length = total + gradient[i] * move, _larger(length, move)
    return total, np.int64(length).view(np.float64)


@kernel(exact=True)
def land(x: Array, move: Array, scaling: Array, lower: Array, upper: Array, out: Array) -> None:
    """out = clip(x + move/scaling), and exactly the bound where the move is (bound − x)·scaling.
    An empty `scaling` stands for 1."""
    for i in range(len(x)):
        low = lower[i if len(lower) == len(x) else 0]
        high = upper[i if len(upper) == len(x) else 0]
        at, step, scale = x[i], move[i], scaling[i] if len(scaling) else 1.0
        z = at + step / scale
        z = low if z < low or step == (low - at) * scale else z
        out[i] = high if z > high or step == (high - at) * scale else z


@kernel(exact=True)
def size_up(x: Array, first: Array, lower: Array, upper: Array, cautious: bool, out: Array) -> None:
    """The sizes that `_problem/sizes.py` describes, for a run that began at `first`."""
    for i in range(len(x)):
        at, size = x[i], 1.0 * abs(first[i])
        size = size if 0 < size < 1 else 1.0
        size = size if size > abs(at) else abs(at)
        width = upper[i if len(upper) == len(x) else 0] - lower[i if len(lower) == len(x) else 0]
        size, moved = width if 0 < width < size else size, abs(at - first[i])
        out[i] = (moved if moved > 1 else 1.0) if cautious and size > 1 and size > moved else size


@kernel(exact=True)
def scramble(which: Index, first: int, out: Array) -> None:
    """A number in (−1, 1) for each of first + which, by the mixing function of Steele, Lea and
    Flood's SplitMix64."""
    for k in range(len(which)):
        bits = uint64(which[k] + first) * uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        out[k] = np.int64(bits) / 2.0**63
