"""Passes over the secant pairs, which are the rows of S (`steps`) and Y (`changes`).

The rows may be in single precision, and all arithmetic is in double. h (`inverse`) is the inverse
of the metric's diagonal, or one block of ones, and a bound too may be one block of copies. P is the
matrix whose row 2i is sᵢ and whose row 2i + 1 is h∘yᵢ. A pass works on the variables from `start`
to `stop`, a block at a time, so that each row is read from memory once.
"""

import numpy as np
from numpy import uint64

from pnkhb._arrays import Array, Face, Index, Mask
from pnkhb._kernels.compiler import kernel

BLOCK = 1024
"""The variables of one block, whose columns of the pairs stay in cache."""
BY_GRADIENT = -5
"""Counted from the end of `multiply`'s output, its two rows of products with the gradient. The two
with the newest change in gradient follow them."""
SQUARE = -1
"""The row whose first entry is the gradient's square."""
_ABREAST = 5
"""The pairs that one loop reads side by side. At a million variables, ten streams from memory take
half the time that two do."""
_REACH = 3.0
"""The next step may reach a bound that is within this many times a variable's step and its scaled
slope. On `torsion`, `bearing` and `deblurring` that takes in 3% of the variables, and all that do
reach one in five steps out of six."""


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
) -> tuple[float, float, int]:
    """s = scale·Δx and y = scale·Δg, with y = 0 where a held variable did not move.

    Unless `squares` is empty, its two rows fade by `memory` and gain s² and y². Returns sᵀs, yᵀy
    and the number of the other variables.
    """
    length, size, moving, learns = 0.0, 0.0, 0, len(squares) > 0
    for i in range(uint64(start), uint64(stop)):
        moved, rise = (after[i] - before[i]) * scale, (new_gradient[i] - old_gradient[i]) * scale
        counts = (not held[i]) | (moved != 0)
        rise = rise if counts else 0.0
        step[i], change[i] = moved, rise
        length, size, moving = length + moved * moved, size + rise * rise, moving + counts
        if learns:
            squares[0, i] = memory * squares[0, i] + moved * moved
            squares[1, i] = memory * squares[1, i] + rise * rise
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
    for i in range(uint64(start), uint64(stop)):
        top, bottom = squares[0, i] + step_floor, squares[1, i] + change_floor
        low, high, kept = least * bottom, most * bottom, inverse[i]
        estimate = np.sqrt(top / (low if top < low else high if top > high else top))
        inverse[i] = kept if held[i] else estimate


@kernel
def add_gram(rows: Array, count: int, weights: Array, size: int, first: int, out: Array) -> None:
    """out += A·diag(weights)·Aᵀ on and below the diagonal.

    A is the first `count` rows, in `size` columns from `first` on. Tiles of 2 × 4 entries keep
    their sums in registers; those at an edge repeat a row.
    """
    for i in range(0, count, 2):
        below = i + 1 if i + 1 < count else i
        for p in range(0, i + 1, 4):
            q, r = p + 1 if p + 1 < count else p, p + 2 if p + 2 < count else p
            s = p + 3 if p + 3 < count else p
            ap = aq = ar = at = bp = bq = br = bt = 0.0
            for k in range(uint64(size)):
                c = uint64(first) + k
                u, v = weights[k] * rows[i, c], weights[k] * rows[below, c]
                e, f, g, h = rows[p, c], rows[q, c], rows[r, c], rows[s, c]
                ap, aq, ar, at = ap + u * e, aq + u * f, ar + u * g, at + u * h
                bp, bq, br, bt = bp + v * e, bq + v * f, br + v * g, bt + v * h
            tile = (ap, aq, ar, at, bp, bq, br, bt)
            for place in range(8):
                row, column = i + (place >> 2), p + (place & 3)
                if column <= row < count:
                    out[row, column] += tile[place]


@kernel(callee=True)
def _abreast(first: int, count: int) -> tuple[int, int, int, int, int]:
    """The slots of the pairs from `first` on. The last stands in for any that are missing."""
    second = first + (first + 1 < count)
    third = second + (second + 1 < count)
    fourth = third + (third + 1 < count)
    return first, second, third, fourth, fourth + (fourth + 1 < count)


@kernel(callee=True)
def _add_products(
    rows: Array, count: int, begin: int, size: int, by: Array, side: int, out: Array
) -> None:
    """The products of `size` columns of S or Y, as `side` is 0 or 1, with that row of `by` and with
    its last. Ten sums and their operands fit the 16 vector registers of AVX2."""
    for p in range(0, count, _ABREAST):
        _, q, r, s, t = _abreast(p, count)
        pu = qu = ru = su = tu = pv = qv = rv = sv = tv = 0.0
        for k in range(uint64(size)):
            i, u, v = uint64(begin) + k, by[side, k], by[2, k]
            a, b, c, d, e = rows[p, i], rows[q, i], rows[r, i], rows[s, i], rows[t, i]
            pu, qu, ru, su, tu = pu + a * u, qu + b * u, ru + c * u, su + d * u, tu + e * u
            pv, qv, rv, sv, tv = pv + a * v, qv + b * v, rv + c * v, sv + d * v, tv + e * v
        found = (pu, pv, qu, qv, ru, rv, su, sv, tu, tv)
        for place in range(2 * (count - p if count - p < _ABREAST else _ABREAST)):
            out[BY_GRADIENT + side + 2 * (place & 1), p + (place >> 1)] += found[place]


@kernel
def multiply(
    start: int,
    stop: int,
    steps: Array,
    changes: Array,
    count: int,
    newest: int,
    gradient: Array,
    held: Mask,
    inverse: Array,
    with_gram: bool,
    by: Array,
    out: Array,
) -> None:
    """Every product that a step needs, with g and h taken as 0 where held.

    With y the change in the slot `newest`, the last five rows of `out` get S·g, Y·h·g, S·y, Y·y and
    gᵀ·h·g. `with_gram`, the rows above them get the lower triangle of Y·h·Yᵀ. `by` is scratch for
    four rows of one block.
    """
    for row in range(-5, count if with_gram else 0):
        for j in range(count if count else 1):
            out[row, j] = 0.0
    for begin in range(start, stop, BLOCK):
        size, square = BLOCK if begin + BLOCK < stop else stop - begin, 0.0
        first, own = uint64(begin), uint64(begin % len(inverse))
        for k in range(uint64(size)):
            slope, weight = gradient[first + k], inverse[own + k]
            slope, weight = (0.0, 0.0) if held[first + k] else (slope, weight)
            by[0, k], by[1, k], by[3, k] = slope, weight * slope, weight
            by[2, k] = changes[newest, first + k]
            square += slope * (weight * slope)
        out[SQUARE, 0] += square
        for side in range(2):
            _add_products(changes if side else steps, count, begin, size, by, side, out)
        if with_gram:
            add_gram(changes, count, by[3], size, begin, out)


@kernel
def descend(
    start: int,
    stop: int,
    steps: Array,
    changes: Array,
    count: int,
    weights: Array,
    inverse: Array,
    gradient: Array,
    scale: float,
    held: Mask,
    x: Array,
    lower: Array,
    upper: Array,
    watched: Mask,
    out: Array,
    near: Face,
) -> tuple[float, int, float]:
    """out = clip(x + d), for d = Pᵀ·weights − scale·h∘g on the free variables.

    Of the variables that are not `watched`, `near` is 2 for those that end within their step of a
    bound. It is 1 for any other that the next step may take to one. Returns gᵀ(out − x), the number
    that d takes out of the box though they are not watched, and ‖out − x‖∞.
    """
    slope, crossed, length = 0.0, 0, 0
    for begin in range(start, stop, BLOCK):
        first, size = uint64(begin), uint64(BLOCK if begin + BLOCK < stop else stop - begin)
        own = uint64(begin % len(inverse))
        for k in range(size):
            out[first + k] = 0.0
        for p in range(0, count, _ABREAST):
            _, q, r, s, t = _abreast(p, count)
            a, b, c = weights[2 * p], weights[2 * q] * (q > p), weights[2 * r] * (r > q)
            d, e = weights[2 * s] * (s > r), weights[2 * t] * (t > s)
            f, g, h = weights[2 * p + 1], weights[2 * q + 1] * (q > p), weights[2 * r + 1] * (r > q)
            u, v = weights[2 * s + 1] * (s > r), weights[2 * t + 1] * (t > s)
            for k in range(size):
                i = first + k
                along = a * steps[p, i] + b * steps[q, i] + c * steps[r, i]
                across = f * changes[p, i] + g * changes[q, i] + h * changes[r, i]
                along += d * steps[s, i] + e * steps[t, i]
                across += u * changes[s, i] + v * changes[t, i]
                out[i] += along + inverse[own + k] * across
        below, above = uint64(begin % len(lower)), uint64(begin % len(upper))
        for k in range(size):
            i = first + k
            at, low, high, pull = x[i], lower[below + k], upper[above + k], gradient[i]
            plain = scale * inverse[own + k] * pull
            step = out[i] - plain
            step = 0.0 if held[i] else step
            under, over, z = step < low - at, step > high - at, at + step
            z = low if under | (z < low) else z
            z = high if over | (z > high) else z
            room, unknown = z - low if z - low < high - z else high - z, not watched[i]
            close = (room <= abs(step)) & unknown
            out[i], near[i] = z, 2 if close else room <= _REACH * (abs(step) + abs(plain))
            crossed += (under | over) & unknown
            slope += pull * (z - at)
            # The bits of floats without a sign order as they do, NaN on top, and they vectorise.
            bits = int(np.float64(abs(z - at)).view(np.int64))
            length = bits if bits > length else length
    return slope, crossed, np.int64(length).view(np.float64)


@kernel
def gather(
    steps: Array, changes: Array, count: int, inverse: Array, where: Index, out: Array
) -> None:
    """The columns `where` of P go to the first rows of `out`, and 1/h to its last row."""
    for k in range(uint64(len(where))):
        i = uint64(where[k])
        h = inverse[i] if len(inverse) == steps.shape[1] else 1.0
        for j in range(count):
            out[2 * j, k], out[2 * j + 1, k] = steps[j, i], h * changes[j, i]
        out[-1, k] = 1 / h
