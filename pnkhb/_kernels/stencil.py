"""The points of a difference formula along each axis, and the slopes that their values give."""

import numpy as np
from numpy import uint64

from pnkhb._arrays import Array, Index, Mask
from pnkhb._kernels.compiler import kernel

_ONE_SIDED_GAIN = 1.4
"""A one-sided formula magnifies noise by about this times its order, and a central one by 1."""


@kernel(exact=True)
def place(
    x: Array, lower: Array, upper: Array, steps: Array, side: int, central: Mask, moved: Array
) -> None:
    """Each row of `moved` gets one point of each variable's formula, and `steps` their signed
    spacing, which the box may shorten. A bound that is shorter than x is one value for all.

    With `side` 0, the formula is `central` where that fits, at 1, −1, 2, −2 … steps, and otherwise
    goes to the side with room. It is always to that side for 1, and to the other for −1.
    """
    count = len(moved)
    for i in range(len(x)):
        low = lower[i if len(lower) == len(x) else 0]
        high = upper[i if len(upper) == len(x) else 0]
        step, above, below = steps[i], high - x[i], x[i] - low
        reach = count * step
        central[i] = both = side == 0 and count > 1 and above >= reach / 2 and below >= reach / 2
        if not both:
            upward = (above >= reach or above >= below) == (side >= 0)
            room = (above if upward else below) / count
            step = (room if room < step else step) * (1.0 if upward else -1.0)
        steps[i] = step
        for k in range(count):
            at = x[i] + ((k // 2 + 1) * (1 - 2 * (k % 2)) if both else k + 1) * step
            moved[k, i] = low if at < low else high if at > high else at


@kernel(exact=True)
def interpolate(
    x: Array,
    moved: Array,
    steps: Array,
    central: Mask,
    wanted: Mask,
    order: int,
    starts: Index,
    rises: Array,
    offsets: Array,
    entries: Array,
    columns: Array,
) -> bool:
    """Newton's divided differences of the chords' slopes, with offsets in units of the step.

    A variable's entries of `rises`, which is overwritten, begin at its place in `starts`. For each
    that is `wanted`, the rows of `entries` and then of `columns` get the fields of an `Estimate`.
    With no points beyond the `order`, `entries` may have the slopes' row alone. `offsets` is
    scratch. Returns whether all slopes and their truncation are finite.
    """
    count, finite = len(moved), True
    for i in range(len(x)):
        step, first, last = steps[i], uint64(starts[i]), uint64(starts[i + 1])
        if not wanted[i]:
            continue
        columns[0, i] = abs(step)
        columns[1, i] = (1.0 if central[i] else _ONE_SIDED_GAIN * order) / abs(step)
        for k in range(count):
            offsets[k] = (moved[k, i] - x[i]) / step
            inverse = 1 / offsets[k]
            for e in range(first, last if len(entries) > 1 else first):
                rise, high, low = rises[k, e], entries[3, e], entries[4, e]
                anew = (k == 0) | (rise != rise)
                entries[3, e] = rise if anew | (rise > high) else high
                entries[4, e] = rise if anew | (rise < low) else low
                entries[1, e] = entries[2, e] = 0.0
            for e in range(first, last):
                rises[k, e] *= inverse
        weight = 1.0
        for k in range(count):
            for j in range(count - 1, k, -1):
                inverse = 1 / (offsets[j] - offsets[j - k - 1])
                for e in range(first, last):
                    rises[j, e] = (rises[j, e] - rises[j - 1, e]) * inverse
            row, factor = 0 if k < order else 2, weight / step
            for e in range(first, last):
                term = rises[k, e] * factor
                entries[row, e] = total = (entries[row, e] if k else 0.0) + (
                    abs(term) if row else term
                )
                finite &= abs(total) < np.inf
            weight *= -offsets[k]
        for e in range(first, last if len(entries) > 1 and count > 1 else first):
            entries[1, e] = 2 * rises[1, e] / step
    return finite
