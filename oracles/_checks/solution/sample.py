"""The variables to examine when there is no gradient and too many to difference them all."""

from collections.abc import Callable

import numpy as np

from oracles._checks.solution.problem import Problem
from oracles._inputs.reductions import Array

_STEP = 1e-4
"""Of each variable's size. Many move at once, so f's rounding needs a longer step than usual."""


def sample_variables(problem: Problem, x: Array, count: int) -> Array:
    """A mask of about `count` variables: the steepest that halving can find, and random ones."""
    steps = _STEP * problem.size(x)
    inner = np.flatnonzero((problem.lower <= x - steps) & (x + steps <= problem.upper))

    def slope(group: Array) -> float:
        move = np.zeros(x.size)
        move[group] = steps[group] * problem.rng.choice([-1.0, 1.0], group.size)
        return abs(problem.value(x + move) - problem.value(x - move))

    chosen = np.zeros(x.size, dtype=bool)
    movable = np.flatnonzero(problem.movable)
    chosen[problem.rng.choice(movable, min(count, movable.size), replace=False)] = True
    if inner.size:
        chosen[_steepest(inner, slope)] = True
    return chosen


def _steepest(group: Array, slope: Callable[[Array], float]) -> Array:
    """Keep the half along which f changes more, until one variable is left."""
    while group.size > 1:
        group = max(np.array_split(group, 2), key=slope)
    return group
