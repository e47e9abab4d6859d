"""The projection in rational arithmetic. The stored numbers are the problem; nothing is rounded."""

from fractions import Fraction

import numpy as np

from oracles._inputs.factor import FactorOperator
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import Operator
from oracles._inputs.reductions import Array

LARGEST = 60
"""The cost grows like n⁵, to several seconds at this size."""


def solve(operator: Operator, y: Array, lower: Array, upper: Array, start: Array) -> Array | None:
    """The answer rounded once, or None if H as stored is not positive definite.

    A primal active-set method: every change of face lowers the objective or adds a bound, so it
    ends. `start` only saves work.
    """
    n = operator.size
    if n > LARGEST:
        raise ValueError(f'referee="exact" takes at most {LARGEST} variables, not {n}')
    H = _integer_metric(operator)
    if operator.least <= 0 and _solve_definite(H, np.zeros(n, dtype=object)) is None:
        return None
    finite = [np.where(np.isfinite(side), side, 0.0) for side in (lower, upper)]
    (centre, low, high, z), unit = _integers(np.array([y, *finite, np.clip(start, lower, upper)]))
    low, high = np.where(np.isfinite(lower), low, -np.inf), np.where(upper < np.inf, high, np.inf)
    free = (low < z) & (z < high)
    while True:
        # The minimiser on the face is y + step / denominator.
        step = np.array([0 if f else int(d) for f, d in zip(free, z - centre, strict=True)], object)
        solved = _solve_definite(H[np.ix_(free, free)], -(H[free] @ step))
        if solved is None:
            return None
        step *= solved[1]
        step[free] = solved[0]
        goal = centre + np.array([Fraction(d, solved[1]) for d in step], dtype=object)
        stop = np.minimum(np.maximum(goal, low), high)
        if (blocked := np.flatnonzero(stop != goal)).size:
            length, first = min((Fraction(stop[i] - z[i]) / (goal[i] - z[i]), i) for i in blocked)
            z = z + length * (goal - z)
            free[first] = False
            continue
        z, force = goal, H @ step
        loose = np.flatnonzero(~free & (((force < 0) & (z < high)) | ((force > 0) & (z > low))))
        if not loose.size:
            return np.array([float(value / unit) for value in z])
        free[loose[0]] = True


def _integers(values: Array) -> tuple[Array, int]:
    """Python integers that equal `values` times a common unit, and that unit."""
    ratios = [value.as_integer_ratio() for value in values.ravel().tolist()]
    unit = max((below for _, below in ratios), default=1)
    whole = np.array([above * (unit // below) for above, below in ratios], dtype=object)
    return whole.reshape(values.shape), unit


def _integer_metric(operator: Operator) -> Array:
    """A positive multiple of H's symmetric part."""
    if isinstance(operator, MatrixOperator):
        return _integers(operator.dense())[0]
    if isinstance(operator, FactorOperator):
        numbers, unit = _integers(np.column_stack([operator.diagonal, operator.F]))
        return np.diag(unit * numbers[:, 0]) + numbers[:, 1:] @ numbers[:, 1:].T
    V, unit = _integers(operator.V)
    numbers, _ = _integers(np.append(operator.T, operator.shift))
    T, shift = numbers[:-1].reshape(operator.T.shape), 2 * numbers[-1]
    H = V @ (T + T.T - shift * np.eye(operator.rank, dtype=object)) @ V.T
    return H + shift * unit**2 * np.eye(operator.size, dtype=object)


def _solve_definite(matrix: Array, rhs: Array) -> tuple[Array, int] | None:
    """Numerators and denominator of the solution, by Bareiss's fraction-free elimination.

    The pivots are the leading minors, so all are positive exactly when the matrix is definite.
    """
    rows, previous = np.column_stack([matrix, rhs]), 1
    for k in range(len(rows)):
        if rows[k, k] <= 0:
            return None
        rest = rows[k + 1 :, k + 1 :] * rows[k, k] - np.outer(rows[k + 1 :, k], rows[k, k + 1 :])
        rows[k + 1 :, k + 1 :], previous = rest // previous, rows[k, k]
    numerators = np.zeros(len(rows), dtype=object)
    for k in reversed(range(len(rows))):
        known = rows[k, k + 1 : -1] @ numerators[k + 1 :]
        numerators[k] = (rows[k, -1] * previous - known) // rows[k, k]
    return numerators, previous
