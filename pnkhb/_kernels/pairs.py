"""Passes over the secant pairs, which are the rows of S (`steps`) and Y (`changes`).

h (`inverse`) is the inverse of the metric's diagonal, or one block of ones. P is the matrix whose
row 2i is sᵢ and whose row 2i + 1 is h∘yᵢ. A pass works on the variables from `start` to `stop`, a
block at a time, so that each row is read from memory once.
"""

import numpy as np

from pnkhb._arrays import Array, Index, Mask
from pnkhb._kernels.compiler import kernel

BLOCK = 1024
"""The variables of one block, whose columns of the pairs stay in cache."""
BY_GRADIENT = -5
"""Counted from the end of `multiply`'s output, its two rows of products with the gradient."""
BY_NEWEST = -3
"""Its two rows of products with the newest change in gradient."""
SQUARE = -1
"""The row whose first entry is the gradient's square."""


@kernel
def take_pair(
    start: int,
    stop: int,
    before: Array,
    after: Array,
    old_gradient: Array,
    new_gradient: Array,
    held: Mask,
    scale: float,
    step: Array,
    change: Array,
    squares: Array,
    memory: float,
) -> tuple[float, float, np.int64]:
    """s = scale·Δx and y = scale·Δg, with y = 0 where a held variable did not move.

    Unless `squares` is empty, its two rows fade by `memory` and gain s² and y². Returns sᵀs, yᵀy
    and the number of the other variables.
    """
    length, size, moving = 0.0, 0.0, np.int64(0)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        x, z, s, y = before[first:last], after[first:last], step[first:last], change[first:last]
        old, new, mark = old_gradient[first:last], new_gradient[first:last], held[first:last]
        for i in range(len(x)):
            moved, rise = (z[i] - x[i]) * scale, (new[i] - old[i]) * scale
            counts = (not mark[i]) | (moved != 0)
            rise = rise if counts else 0.0
            s[i], y[i] = moved, rise
            length += moved * moved
            size += rise * rise
            moving += counts
        for row in range(len(squares)):
            sums, values = squares[row, first:last], y if row else s
            for i in range(len(sums)):
                sums[i] = memory * sums[i] + values[i] * values[i]
    return length, size, moving


@kernel
def estimate_inverse(
    start: int,
    stop: int,
    squares: Array,
    step_floor: float,
    change_floor: float,
    least: float,
    most: float,
    held: Mask,
    inverse: Array,
) -> None:
    """h = √(r/clip(r, least, most)) where not held, for r = (Σs² + floor)/(Σy² + floor)."""
    steps, changes = squares[0, start:stop], squares[1, start:stop]
    mark, h = held[start:stop], inverse[start:stop]
    for i in range(len(h)):
        top, bottom = steps[i] + step_floor, changes[i] + change_floor
        low, high, kept = least * bottom, most * bottom, h[i]
        estimate = np.sqrt(top / (low if top < low else high if top > high else top))
        h[i] = kept if mark[i] else estimate


@kernel
def add_gram(rows: Array, count: int, weights: Array, first: int, out: Array) -> None:
    """out += A·diag(weights)·Aᵀ on and below the diagonal.

    A is the first `count` rows, in as many columns from `first` on as there are weights. Tiles of
    2 × 4 entries keep their sums in registers; those at an edge repeat the last row.
    """
    last, top = first + len(weights), count - 1
    for i in range(0, count, 2):
        a, b = rows[i, first:last], rows[min(i + 1, top), first:last]
        for j in range(0, i + 1, 4):
            p, q = rows[j, first:last], rows[min(j + 1, top), first:last]
            r, s = rows[min(j + 2, top), first:last], rows[min(j + 3, top), first:last]
            ap = aq = ar = at = bp = bq = br = bt = 0.0
            for k in range(len(weights)):
                u, v = weights[k] * a[k], weights[k] * b[k]
                ap, aq, ar, at = ap + u * p[k], aq + u * q[k], ar + u * r[k], at + u * s[k]
                bp, bq, br, bt = bp + v * p[k], bq + v * q[k], br + v * r[k], bt + v * s[k]
            tile = (ap, aq, ar, at, bp, bq, br, bt)
            for k in range(8):
                row, column = i + (k >> 2), j + (k & 3)
                if column <= row <= top:
                    out[row, column] += tile[k]


@kernel
def multiply(
    start: int,
    stop: int,
    steps: Array,
    changes: Array,
    count: int,
    newest: Array,
    gradient: Array,
    held: Mask,
    inverse: Array,
    with_gram: bool,
    scratch: Array,
    out: Array,
) -> None:
    """Every product that a step needs, with g and h taken as 0 where held.

    The last five rows of `out` get S·g, Y·h·g, S·newest, Y·newest and gᵀ·h·g. With `with_gram`, the
    rows above them get the lower triangle of Y·h·Yᵀ. `scratch` holds two blocks.
    """
    for j in range(-5, count if with_gram else 0):
        for i in range(max(count, 1)):
            out[j, i] = 0.0
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        g, mark, h = gradient[first:last], held[first:last], inverse[first % len(inverse) :]
        pull, weights = scratch[0, : last - first], scratch[1, : last - first]
        latest, square = newest[first:last], 0.0
        for i in range(len(g)):
            slope, weight = g[i], h[i]
            slope, weight = (0.0, 0.0) if mark[i] else (slope, weight)
            pull[i], weights[i] = slope, weight
            square += slope * (weight * slope)
        out[SQUARE, 0] += square
        for j in range(count):
            s, y = steps[j, first:last], changes[j, first:last]
            sg = yg = sy = yy = 0.0
            for i in range(len(s)):
                sg, yg = sg + s[i] * pull[i], yg + y[i] * (weights[i] * pull[i])
                sy, yy = sy + s[i] * latest[i], yy + y[i] * latest[i]
            out[BY_GRADIENT, j] += sg
            out[BY_GRADIENT + 1, j] += yg
            out[BY_NEWEST, j] += sy
            out[BY_NEWEST + 1, j] += yy
        if with_gram:
            add_gram(changes, count, weights, first, out)


@kernel
def combine(
    start: int,
    stop: int,
    steps: Array,
    changes: Array,
    count: int,
    weights: Array,
    inverse: Array,
    held: Mask,
    vector: Array,
    plain: float,
    scaled: float,
    out: Array,
) -> None:
    """out = Pᵀ·weights + (plain + scaled·h)∘vector, and 0 where held."""
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        total, mark, v = out[first:last], held[first:last], vector[first:last]
        h = inverse[first % len(inverse) :]
        for i in range(len(total)):
            total[i] = 0.0
        # Two pairs at a time halve the traffic to `total`. An odd one out is its own partner.
        for j in range(0, count, 2):
            k = min(j + 1, count - 1)
            s, y = steps[j, first:last], changes[j, first:last]
            t, z = steps[k, first:last], changes[k, first:last]
            a, b = weights[2 * j], weights[2 * j + 1]
            c, d = (weights[2 * k], weights[2 * k + 1]) if k > j else (0.0, 0.0)
            for i in range(len(total)):
                total[i] += a * s[i] + c * t[i] + h[i] * (b * y[i] + d * z[i])
        for i in range(len(total)):
            value = total[i] + (plain + scaled * h[i]) * v[i]
            total[i] = 0.0 if mark[i] else value


@kernel
def gather(
    steps: Array, changes: Array, count: int, inverse: Array, where: Index, out: Array
) -> None:
    """The columns `where` of P go to the first rows of `out`, and 1/h to its last row."""
    h, shared = out[-1], len(inverse) < steps.shape[1]
    for k in range(len(where)):
        h[k] = 1.0 if shared else inverse[where[k]]
    for j in range(count):
        s, y, s_out, y_out = steps[j], changes[j], out[2 * j], out[2 * j + 1]
        for k in range(len(where)):
            i = np.uint64(where[k])
            s_out[k], y_out[k] = s[i], h[k] * y[i]
    for k in range(len(where)):
        h[k] = 1 / h[k]
