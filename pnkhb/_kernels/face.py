"""The passes of a projection that ask which variables are on a bound.

A face has −1 for a variable on its lower bound, +1 for one on its upper bound, and 0 otherwise.
"""

import numpy as np

from pnkhb._arrays import Array, Face, Index
from pnkhb._kernels.compiler import kernel


@kernel
def find_face(point: Array, lower: Array, upper: Array, face: Face) -> None:
    """Write the face on which clipping puts `point`. The lower bound wins a tie; NaN is free."""
    for i in range(len(point)):
        above = point[i] >= upper[i]
        face[i] = -1 if point[i] <= lower[i] else above


@kernel
def onto_face(face: Face, point: Array, lower: Array, upper: Array, moved: Array) -> None:
    """moved = `point`, with each variable that `face` pins put on its bound."""
    for i in range(len(point)):
        free, low, high = point[i], lower[i], upper[i]
        moved[i] = free if face[i] == 0 else low if face[i] < 0 else high


@kernel
def face_change(
    which: Index, old: Face, new: Face, lower: Array, upper: Array, freed: Array, jumps: Array
) -> None:
    """For each variable in `which`, freed = [new is free] − [old is free], and jumps = the bound
    that `new` pins it to minus that of `old`, with 0 for none."""
    for k in range(len(which)):
        i = np.uint64(which[k])
        bounds = (lower[i], 0.0, upper[i])
        jumps[k] = bounds[new[i] + 1] - bounds[old[i] + 1]
        freed[k] = abs(old[i]) - abs(new[i])


@kernel(exact=True)
def bend(
    which: Index, start: Array, end: Array, lower: Array, upper: Array, length: float
) -> tuple[float, float]:
    """What the variables in `which` add to the dual's slope and curvature by changing side.

    With s = end − start, u = start + length·s, and F for the variables free at the start, these are
    Σ s·(clip(u) − clip(start) − length·s·[F]) and Σ s²·([u is inside] − [F]).
    """
    slope = curvature = 0.0
    for k in range(len(which)):
        i = np.uint64(which[k])
        low, high, first, shift = lower[i], upper[i], start[i], end[i] - start[i]
        reached = first + length * shift
        before = low if first < low else high if first > high else first
        after = low if reached < low else high if reached > high else reached
        free = 1.0 * ((low < first) & (first < high))
        slope += shift * (after - before - length * shift * free)
        curvature += shift * shift * ((after == reached) - free)
    return slope, curvature


@kernel(exact=True)
def to_caller(
    face: Face,
    move: Array,
    push: Array,
    unit: float,
    pressure: float,
    x: Array,
    lower: Array,
    upper: Array,
) -> None:
    """Overwrite x, which holds y, with clip(y + unit·move), exactly on the bounds of `face`.
    Overwrite each bound with its multiplier, the part of pressure·push that has its sign.

    Two bounds that are equal in these units are told apart by the multiplier.
    """
    for i in range(len(x)):
        low, high, y, side, force = lower[i], upper[i], x[i], face[i], pressure * push[i]
        tied = (low - y == high - y) & (force < 0)
        z = y + unit * move[i]
        z = high if z > high else z
        z = low if (z < low) | (side < 0) else z
        z = high if (side > 0) | tied else z
        x[i] = z
        lower[i] = force if (side != 0) & (z == low) & (force > 0) else 0.0
        upper[i] = -force if (side != 0) & (z == high) & (force < 0) else 0.0
