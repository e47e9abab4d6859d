"""Where Newton's method sees too little for a pass: at a kink, and along a lost curvature."""

from itertools import pairwise

import numpy as np

from oracles._checks.solution.problem import Problem
from oracles._inputs.reductions import Array

_LENGTHS = 10.0 ** -np.arange(2, 8)
"""Shares of each size, which reach a kink that a solver has stopped just short of."""
_FAINT = 1e-4
"""The rounding of x also leaves a part that falls tenfold, but far below this share of the bend."""
_RESOLVED = 1e-14
"""A singular value of a Jacobian with unit columns is rounding below this share of the largest."""
_SHARES = 0.25 ** np.arange(6)
"""A Gauss-Newton step is tried at these lengths, since a valley may be curved."""


def is_on_kink(problem: Problem, x: Array, value: float) -> bool:
    """Over a tenth of the length, a fourth difference keeps 1e-4 of its size where f is smooth, a
    tenth across a kink, and all of it in noise."""
    sizes = problem.size(x)
    inside = np.minimum(x - problem.lower, problem.upper - x) > 2 * _LENGTHS[0] * sizes
    if not inside.any():
        return False
    ray = problem.signs() * problem.rng.uniform(0.5, 1, x.size) * sizes * inside

    def second(length: float) -> float:
        return problem.value(x + length * ray) + problem.value(x - length * ray) - 2 * value

    near, far = np.array([(second(length), second(2 * length)) for length in _LENGTHS]).T
    bends = np.abs(near - far / 4)
    bends[bends <= 10 * problem.blur(value) + _FAINT * np.abs(near)] = 0.0
    linear = [6 * short < long < 16 * short for long, short in pairwise(bends)]
    return any(map(all, pairwise(linear)))


def along_the_jacobian(problem: Problem, x: Array, free: Array) -> tuple[Array, float] | None:
    """The lowest point of a fit's Gauss-Newton step in the free variables, and f there. J resolves
    twice as many digits as a Hessian does. None if there is no J that can be held whole."""
    if problem.linearise is None or (linear := problem.linearise(x, free)) is None:
        return None
    jacobian, residuals = linear
    lengths = np.linalg.norm(jacobian, axis=0)
    if not (np.isfinite(lengths).all() and np.isfinite(residuals).all()):
        return None
    lengths[lengths == 0] = 1.0
    move = np.zeros(x.size)
    move[free] = np.linalg.lstsq(jacobian / lengths, -residuals, _RESOLVED)[0] / lengths
    # Clipping would spoil a step along a valley, so it also ends at the first bound.
    shares = np.divide(problem.clip(x + move) - x, move, np.ones(x.size), where=move != 0)
    points = [problem.clip(x + share * move) for share in (*_SHARES, shares.min())]
    values = np.nan_to_num([problem.value(point) for point in points], nan=np.inf)
    return points[values.argmin()], float(values.min())
