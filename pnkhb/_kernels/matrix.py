"""The passes over the bounds and over a sparse matrix in an interior-point iteration.

Row k is the bound sign[k]·move[index[k]] − bound[k] = slack[k] ≥ 0, and `excess` is by how much
its left side exceeds the slack. A step aims at slack∘multipliers = centre − correction.
"""

from pnkhb._arrays import Array, Index, Mask
from pnkhb._kernels.compiler import kernel


@kernel
def scale_entries(
    values: Array, places: Index, rows: Index, columns: Index, weights: Array, out: Array
) -> None:
    """Write some entries of diag(weights)·matrix·diag(weights), with 1 on the diagonal."""
    for k in range(len(out)):
        row, column = rows[k], columns[k]
        out[k] = 1.0 if row == column else values[places[k]] * weights[row] * weights[column]


@kernel(exact=True)
def linearise(
    index: Index,
    sign: Array,
    bound: Array,
    move: Array,
    slack: Array,
    multipliers: Array,
    excess: Array,
    diagonal: Array,
) -> None:
    """Write `excess`, and add to `diagonal` what eliminating the rows adds to the matrix."""
    for k in range(len(index)):
        excess[k] = sign[k] * move[index[k]] - bound[k] - slack[k]
        diagonal[index[k]] += multipliers[k] / slack[k]


@kernel
def add_forces(
    index: Index,
    sign: Array,
    slack: Array,
    multipliers: Array,
    excess: Array,
    centre: float,
    correction: Array,
    rhs: Array,
) -> None:
    """Add to `rhs` what eliminating the rows adds to the right-hand side."""
    for k in range(len(index)):
        rhs[index[k]] += sign[k] * (centre - correction[k] - multipliers[k] * excess[k]) / slack[k]


@kernel(exact=True)
def step_rows(
    index: Index,
    sign: Array,
    slack: Array,
    multipliers: Array,
    excess: Array,
    centre: float,
    correction: Array,
    change: Array,
    dslack: Array,
    dmultipliers: Array,
) -> float:
    """Write the rows' step for a `change` in the move. Returns the largest relative fall."""
    fall = 0.0
    for k in range(len(index)):
        dslack[k] = sign[k] * change[index[k]] + excess[k]
        target = centre - correction[k] - multipliers[k] * dslack[k]
        dmultipliers[k] = target / slack[k] - multipliers[k]
        fall = max(fall, -dslack[k] / slack[k], -dmultipliers[k] / multipliers[k])
    return fall


@kernel(exact=True)
def advance(
    slack: Array, multipliers: Array, dslack: Array, dmultipliers: Array, length: float, binds: Mask
) -> int:
    """Take the step, and mark the rows whose slack shrinks faster than their multiplier.

    Returns how many marks have changed.
    """
    changed = 0
    for k in range(len(slack)):
        shrinks = dslack[k] / slack[k] < dmultipliers[k] / multipliers[k]
        changed += shrinks != binds[k]
        binds[k] = shrinks
        slack[k] += length * dslack[k]
        multipliers[k] += length * dmultipliers[k]
    return changed
