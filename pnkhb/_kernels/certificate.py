"""The residuals from which a projection's distance to the exact answer is bounded."""

import numpy as np

from pnkhb._arrays import Array, Face
from pnkhb._kernels.compiler import kernel


@kernel
def squared_residuals(
    face: Face, move: Array, push: Array, lower: Array, upper: Array
) -> tuple[float, float, float, float]:
    """The squared norms of the move, of the push on the free variables, of the part of the move
    that is outside the box, and of the push that has the wrong sign for its bound.

    A variable with equal bounds may be pushed either way. A NaN in either vector gives a NaN.
    """
    length = stray = outside = inward = 0.0
    for i in range(len(move)):
        d, force, low, high = move[i], push[i], lower[i], upper[i]
        beyond = d - low if d < low else d - high if d > high else 0.0
        pull = face[i] * force
        # Products with a mask, unlike choices, let a NaN through.
        wrong = pull * ((pull > 0) & (low != high))
        loose = force * (face[i] == 0)
        length += d * d
        stray += loose * loose
        outside += beyond * beyond
        inward += wrong * wrong
    return length, stray, outside, inward


@kernel
def force_doubt(
    excess: Array,
    rotation: Array,
    ritz: Array,
    coordinates: Array,
    force: Array,
    mismatch: Array,
    length: float,
    precision: float,
    doubt: Array,
) -> tuple[float, float, float]:
    """Bound the true mismatch, excess·coordinates − force, along each Ritz vector:

        doubt = |mismatch·rotation| + 2·precision·(sizes·|rotation| + |ritz − 1|·length),

    where sizes = |excess|·|coordinates| + |force|. Returns ‖doubt/√ritz‖, ‖force‖ and ‖mismatch‖.
    """
    rank = len(force)
    for j in range(rank):
        doubt[j] = abs(ritz[j] - 1) * length
    pull = missed = energy = 0.0
    for i in range(rank):
        size = abs(force[i])
        for j in range(rank):
            size += abs(excess[i, j] * coordinates[j])
        for j in range(rank):
            doubt[j] += size * abs(rotation[i, j])
        pull += force[i] * force[i]
        missed += mismatch[i] * mismatch[i]
    for j in range(rank):
        along = 0.0
        for i in range(rank):
            along += mismatch[i] * rotation[i, j]
        doubt[j] = abs(along) + 2 * precision * doubt[j]
        energy += doubt[j] * doubt[j] / ritz[j]
    return np.sqrt(energy), np.sqrt(pull), np.sqrt(missed)
