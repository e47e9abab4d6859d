"""The passes around a factorisation, and those of a projection in a metric that is a matrix."""

import numpy as np

from pnkhb._arrays import EPS, Array, Face, Index, Mask
from pnkhb._kernels.compiler import kernel

_ROUNDING = 16 * EPS
"""A violation below this share of the largest term is no evidence of a wrong face."""


@kernel
def scale_entries(
    values: Array, places: Index, rows: Index, columns: Index, weights: Array, out: Array
) -> None:
    """Write some entries of diag(weights)·matrix·diag(weights), with 1 on the diagonal."""
    for k in range(len(out)):
        row, column = rows[k], columns[k]
        out[k] = 1.0 if row == column else values[places[k]] * weights[row] * weights[column]


@kernel(exact=True)
def take_block(matrix: Array, kept: Index, added: Array, block: Array) -> None:
    """The `kept` rows and columns of matrix + diag(added), on and above the diagonal. An empty
    `added` adds nothing."""
    for k in range(len(kept)):
        i = kept[k]
        for j in range(k, len(kept)):
            block[k, j] = matrix[i, kept[j]]
        block[k, k] += added[i] if len(added) else 0.0


@kernel(exact=True)
def pivot_shares(root: Array, matrix: Array, kept: Index, added: Array) -> tuple[float, float]:
    """The least and the product of that block's Cholesky pivots, as shares of its diagonal."""
    least = product = 1.0
    for k in range(len(kept)):
        i = kept[k]
        share = root[k, k] * root[k, k] / (matrix[i, i] + (added[i] if len(added) else 0.0))
        least, product = share if share < least else least, product * share
    return least if product == product else product, product


@kernel(exact=True)
def centre(
    x: Array, gradient: Array, lower: Array, upper: Array, free: Mask, out: Array, face: Face
) -> None:
    """The rows of `out` get g, lower − x and upper − x, and `face` the bounds against which g
    presses. All are 0 where not `free`. A bound that is shorter than x is one value for all."""
    for i in range(len(x)):
        g = below = above = 0.0
        if free[i]:
            g, below = gradient[i], lower[i if len(lower) == len(x) else 0] - x[i]
            above = upper[i if len(upper) == len(x) else 0] - x[i]
        out[0, i], out[1, i], out[2, i] = g, below, above
        face[i] = -1 if g > 0 and below == 0 else g < 0 and above == 0


@kernel(exact=True)
def review_face(
    face: Face, move: Array, slope: Array, roots: Array, lower: Array, upper: Array, out: Array
) -> int:
    """Count the variables that a minimiser on a `face` has outside the box, or pulled off their
    bound, and move each to its next side. The count is −1 if the move is not finite.

    The move is clipped, and the rows of `out` get the multipliers of the two bounds.
    """
    noise, violations = 0.0, 0
    for i in range(len(move)):
        term = _ROUNDING * abs(move[i] * roots[i])
        if not term < np.inf:
            return -1
        noise = term if term > noise else noise
    for i in range(len(move)):
        step, low, high, pull, root = move[i], lower[i], upper[i], slope[i], roots[i]
        move[i] = inside = low if step < low else high if step > high else step
        out[0, i] = pull if pull > 0 and inside == low else 0.0
        out[1, i] = -pull if pull < 0 and inside == high else 0.0
        if abs(step - inside) * root > noise:
            face[i], violations = 1 if step > inside else -1, violations + 1
        elif face[i] * pull > noise * root and low < high:
            # A variable that would cross its whole box even if it moved alone changes sides.
            face[i] = -face[i] if abs(pull) > (high - low) * root * root else 0
            violations += 1
    return violations
