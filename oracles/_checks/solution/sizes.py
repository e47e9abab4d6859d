"""The least size of each variable, read from f, so that a verdict does not depend on the units."""

import numpy as np

from oracles._checks.solution.krylov import KrylovModel
from oracles._checks.solution.problem import NotFinite, Problem
from oracles._inputs.reductions import Array

_MEASURED = 200
"""Up to this many variables each is measured, for about 15 values of f."""
_PRODUCTS = 10
"""About what it takes to find the lengths of the rows."""
_TINY = 0.1
"""A variable whose natural size is below this is in tiny units. The others keep the size 1."""
_UNRESOLVED = 1e-5
"""No size is below this fraction of the natural one. At the default xtol, an error that this lets
through changes f by less than the rounding of its terms."""


def measured_sizes(problem: Problem, x: Array, value: float) -> Array:
    """`problem.sizes`, changed for the variables whose units are far from 1.

    The natural size of variable i is √(s/Hᵢᵢ), the move that changes f by s, where s is the larger
    of |f| and the largest Hⱼⱼxⱼ². In a fit, it is the move that changes the model by its whole
    signal. Among many variables, the lengths of the Hessian's rows stand for its diagonal.
    """
    axes = np.flatnonzero(problem.movable)
    stiffness, blur = np.zeros(x.size), problem.blur(value)
    if axes.size > _MEASURED:
        if 0 < (largest := np.abs(x[axes]).max()) < _TINY:
            problem.resize(np.minimum(problem.sizes, largest), x)
        stiffness, axes = _row_lengths(problem, x, value), axes[:0]
    for i in axes.tolist():
        step, bend = problem.axis_step(x, i, blur)
        stiffness[i] = bend / step / step if bend > 10 * blur else 0.0
    signal = (stiffness * x * x).max()
    natural = np.sqrt(max(signal, abs(value)) / stiffness)
    if np.count_nonzero(idle := problem.movable & (x == 0) & (stiffness == 0)) > 1:
        natural[idle] = _joint_size(problem, x, value, idle)
    unresolved = np.where(stiffness > 0, _UNRESOLVED * np.sqrt(signal / stiffness), 0.0)
    ordinary = np.maximum(problem.sizes, np.minimum(unresolved, problem.upper - problem.lower))
    return np.where((natural > 0) & (natural < _TINY), np.minimum(natural, problem.sizes), ordinary)


def _row_lengths(problem: Problem, x: Array, value: float) -> Array:
    """From a few products. They are 0 where those cannot be had within a tenth of the budget."""
    if not problem.objective.has_gradient and _PRODUCTS * 4 * x.size > problem.budget / 10:
        return np.zeros(x.size)
    try:
        point = problem.point(x, value)
        model = KrylovModel(problem, problem.hessian(point), point, 1.0)
    except NotFinite:
        return np.zeros(x.size)
    return model.curved * model.typical / model.scales**2


def _joint_size(problem: Problem, x: Array, value: float, idle: Array) -> float:
    """How far to move variables that act only together, as a product's factors do at 0, to get the
    lowest f. It is infinite if f does not fall."""
    inward = np.where(x < problem.upper, 1.0, -1.0) * idle
    lengths = 10.0 ** np.arange(-15, 1)
    falls = np.array([value - problem.value(problem.clip(x + t * inward)) for t in lengths])
    seen = falls > 4 * problem.blur(value)
    return float(lengths[np.where(seen, falls, 0).argmax()]) if seen.any() else np.inf


def vanish_at(problem: Problem, minimiser: Array, tiny: Array) -> bool:
    """Whether the `tiny` variables are as well at 0. Then they only seemed to be in tiny units:
    nothing in x² says that x = 1e-9 is far from the minimiser."""
    lowest = problem.value(minimiser)
    return problem.value(problem.clip(minimiser * ~tiny)) <= lowest + problem.blur(lowest)
