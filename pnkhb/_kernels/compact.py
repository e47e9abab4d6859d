"""The rank-sized algebra of the compact form. `pnkhb/_projection/compact.py` derives it.

Pairs are numbered by their slot in a ring. Of a symmetric matrix, only the lower triangle is kept.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from pnkhb._arrays import Array, Index
from pnkhb._kernels.compiler import kernel


@kernel
def file_products(
    products: Array,
    pinned: Array,
    count: int,
    newest: int,
    unread: bool,
    with_gram: bool,
    recent: int,
    cross: Array,
    plain_gram: Array,
) -> float:
    """File the newest pair's products if they are `unread`, and return the least recent yᵀhy.

    `cross` keeps sᵢᵀyⱼ where pair i is no newer than pair j, and `plain_gram` keeps Y·Yᵀ. Unless
    `products` came `with_gram`, it gets Y·Yᵀ over the free variables from that.
    """
    for i in range(count if unread else 0):
        cross[newest, i] = 0.0
        cross[i, newest] = products[-3, i]
        plain_gram[i, newest] = plain_gram[newest, i] = products[-2, i]
    for i in range(0 if with_gram else count):
        for j in range(i + 1):
            products[i, j] = plain_gram[i, j] - pinned[2 * i + 1, 2 * j + 1]
    least = np.inf
    for age in range(recent if recent < count else count):
        i = (newest - age + count) % count
        stiffness = products[i, i] + pinned[2 * i + 1, 2 * i + 1]
        least = least if least < stiffness else stiffness
    return least


@kernel
def assemble(
    products: Array,
    pinned: Array,
    face: Array,
    cross: Array,
    lengths: Array,
    count: int,
    oldest: int,
    shift: float,
    units: Array,
    system: Array,
) -> None:
    """Write K + `face` and its right-hand side to `system`, scaled by `units` to entries near 1.

    The right-hand side is the row of `face` below its matrix or, if `face` is empty, −P·g/shift.
    The unknowns are the steps' weights from newest to oldest, then the changes' from oldest to
    newest, and the equations mirror them. With nothing pinned, the matrix is then triangular.
    """
    size, on_face = 2 * count, len(face) > 0
    for i in range(count):
        s, y = 2 * i, 2 * i + 1
        units[s] = 1 / np.sqrt(lengths[i] if lengths[i] > pinned[s, s] else pinned[s, s])
        units[y] = 1 / np.sqrt(abs(pinned[y, y]) + products[i, i] + shift * cross[i, i])
    for i in range(count):
        s, y, a = 2 * i, 2 * i + 1, i - oldest if i >= oldest else i - oldest + count
        for j in range(i + 1):
            t, z, b = 2 * j, 2 * j + 1, j - oldest if j >= oldest else j - oldest + count
            ss, ys, yy = pinned[s, t], pinned[y, t] - cross[j, i], -products[i, j]
            sy = pinned[s, z] - cross[i, j]
            if on_face:
                ss, ys, sy, yy = ss + face[s, t], ys + face[y, t], sy + face[s, z], yy + face[y, z]
            if i == j:
                sy, yy = ys, yy - shift * cross[i, i]
            ss, ys = ss * units[s] * units[t], ys * units[y] * units[t]
            sy, yy = sy * units[s] * units[z], yy * units[y] * units[z]
            a_up, a_down, b_up, b_down = count - 1 - a, count + a, count - 1 - b, count + b
            system[a_down, b_up] = system[b_down, a_up] = ss
            system[a_up, b_up] = system[b_down, a_down] = ys
            system[a_down, b_down] = system[b_up, a_up] = sy
            system[a_up, b_down] = system[b_up, a_down] = yy
        by_step = face[size, s] if on_face else products[-5, i] / -shift
        by_change = face[size, y] if on_face else products[-4, i] / -shift
        system[count + a, size] = by_step * units[s]
        system[count - 1 - a, size] = by_change * units[y]


@kernel
def solve(
    system: Array, units: Array, count: int, oldest: int, weights: Array
) -> tuple[float, bool]:
    """Solve an assembled system for the `weights` of P's rows.

    Returns an estimate of its inverse's norm, and whether it was triangular.
    Gaussian elimination with partial pivoting passes over zeros, so a triangular system costs
    O(l²). The estimate is LINPACK's: a second right-hand side of signs, chosen to make it grow.
    `system` is overwritten, and needs two spare rows.
    """
    size, triangular = 2 * count, True
    for k in range(size):
        best, below = k, False
        for i in range(k + 1, size):
            if system[i, k] != 0:
                best, below = i if abs(system[i, k]) > abs(system[best, k]) else best, True
        if not below:
            continue
        triangular, first, last = False, uint64(k), uint64(size + 1)
        for j in range(first, last if best != k else first):
            system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(k + 1, size):
            if system[i, k] != 0:
                factor = system[i, k] / system[k, k]
                for j in range(first, last):
                    system[i, j] -= factor * system[k, j]
    growth = 0.0
    for k in range(size - 1, -1, -1):
        rest = grown = 0.0
        for j in range(uint64(k + 1), uint64(size)):
            entry = system[k, j]
            rest, grown = rest + entry * system[size, j], grown + entry * system[size + 1, j]
        reciprocal = 1 / system[k, k]
        system[size, k] = (system[k, size] - rest) * reciprocal
        system[size + 1, k] = ((-1.0 if grown > 0 else 1.0) - grown) * reciprocal
        growth += abs(system[size + 1, k])
    for a in range(count):
        i = a + oldest if a + oldest < count else a + oldest - count
        weights[2 * i] = system[size, count - 1 - a] * units[2 * i]
        weights[2 * i + 1] = system[size, count + a] * units[2 * i + 1]
    return growth, triangular


@kernel
def reface(
    columns: Array,
    weights: Array,
    size: int,
    room: Array,
    sides: NDArray[np.int8],
    changed: Array,
    face: Array,
) -> int:
    """Put each variable on the side of its `room` that columnsᵀ·weights takes it to.

    `columns` is as `gather` leaves it, for P with `size` rows. Returns the number of variables that
    change side. Their columns go to `changed`, above ±1/h for being pinned or freed, and what they
    add to the right-hand side P·h⁻¹·b goes to row `size` of `face`.
    """
    count, length = 0, uint64(len(sides))
    for k in range(length):
        changed[-1, k] = 0.0
    for j in range(size):
        weight = weights[j]
        for k in range(length):
            changed[-1, k] += weight * columns[j, k]
    for k in range(length):
        move, below, above = changed[-1, k], room[0, k], room[1, k]
        old, new = sides[k], 1 if move > above else -1 if move < below else 0
        if new != old:
            gap = above if new > 0 else below if new < 0 else 0.0
            gap -= above if old > 0 else below if old < 0 else 0.0
            stiffness = columns[-1, k]
            for j in range(size):
                changed[j, count] = entry = columns[j, k]
                face[size, j] += entry * (gap * stiffness)
            changed[-1, count] = (new * new - old * old) * stiffness
            sides[k], count = new, count + 1
    return count


@kernel(exact=True)
def room_left(
    where: Index,
    columns: Array,
    weights: Array,
    gradient: Array,
    scale: float,
    x: Array,
    lower: Array,
    upper: Array,
    room: Array,
) -> None:
    """`room` gets the rows lower − y and upper − y at `where`, for y = x + Pᵀ·weights − scale·h∘g.

    `columns` is as `gather` leaves it. A bound that is shorter than x is one value for all.
    """
    length = uint64(len(where))
    for k in range(length):
        room[0, k] = -scale * gradient[uint64(where[k])] / columns[-1, k]
    for j in range(len(columns) - 1):
        weight = weights[j]
        for k in range(length):
            room[0, k] += weight * columns[j, k]
    for k in range(length):
        i, step = where[k], room[0, k]
        room[0, k] = lower[i if len(lower) == len(x) else 0] - x[i] - step
        room[1, k] = upper[i if len(upper) == len(x) else 0] - x[i] - step
