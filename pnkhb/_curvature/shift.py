"""A positive definite metric from any symmetric Hessian, by adding to its diagonal.

What is added is a multiple of each row's own scale, so the units of the variables do not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import Unusable
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import largest
from pnkhb._problem.objective import Point
from pnkhb._projection.matrix.quadratic import Definite
from pnkhb._projection.matrix.solve import CHEAP

_SINGULAR = 16 * EPS
"""A pivot below this share of its diagonal entry is rounding, whatever its sign."""
_SUSPECT, _FLAT, _ABSURD = 1e-5, 1e-11, 1e4
"""Rounding can leave a large singular matrix with no small pivot, though one is below the first
share. Its step then has under the second share of the diagonal's curvature, and is over the third
number times the size of x. No projection of such a step keeps enough digits."""
_FIRST = 1e-3
"""Where the search for a run's first shift starts."""
_REACH = 10.0
"""A shift is large enough to keep the step within this many times the size of x. On a singular
problem it thus falls with the gradient, which keeps convergence fast. Set on CUTEst, where a
radius that adapts as in a trust-region method saved no evaluations."""
_COARSE, _FINE = 4.0, 1.5
"""The least shift that serves is found to within these factors, the second where that is cheap.
The finer one saves 3% of the evaluations on CUTEst."""
_MARGIN = 1.2
"""A shift that was found finely is raised by this factor, or the step would be nearly infinite.
That saves 2% of the evaluations on CUTEst."""
_STIFFNESSES = (1e-6, 1e-4, 1e-2)
"""On a grid, these let a contact line retreat by about a thousand cells, a hundred, or ten."""


class Shifted(NamedTuple):
    metric: Definite
    added: Array
    shift: float
    """`added` over the rows' scale."""
    factorisations: int


def make_definite(
    hessian: Symmetric, point: Point, choices: list[Mask], earlier: float, *, damped: bool
) -> Shifted:
    """The Hessian on the first choice of free variables where it is safely positive definite, or
    else shifted on the last. The search for the shift starts from an `earlier` one. A `damped`
    metric is shifted even if it need not be."""
    count, free = 0, choices[-1]
    for free in [] if damped else choices:
        count += 1
        factor = hessian.factorise(free)
        if factor is not None and _is_regular(factor, hessian.diagonal, point, free):
            return Shifted(Definite(hessian, free, factor), np.zeros(len(free)), 0.0, count)

    scale = _row_scale(hessian, point, free)
    least = max(4 * _SINGULAR, float((-hessian.diagonal[free] / scale[free]).max()))

    def try_shift(shift: float) -> Factor | None:
        factor = hessian.factorise(free, shift * scale)
        if factor is None or not _is_regular(factor, hessian.diagonal + shift * scale, point, free):
            return None
        return factor if is_within_reach(factor.solve(point.gradient * free), point.x) else None

    cheap = hessian.cost < CHEAP
    resolution = stride = _FINE if cheap else _COARSE
    # The bracket opens by ever longer strides, and then closes by bisection.
    fails, serves, shift = 0.0, math.inf, max(least, earlier or _FIRST)
    while serves > resolution * max(fails, least):
        if not shift < math.inf:
            raise Unusable("hess has entries that are too large to factorise")
        count += 1
        if trial := try_shift(shift):
            serves, factor = shift, trial
        else:
            fails = shift
        if not fails:
            shift = max(serves / stride, least)
        else:
            shift = fails * stride if serves == math.inf else math.sqrt(fails) * math.sqrt(serves)
        stride *= stride

    if cheap and (safer := hessian.factorise(free, _MARGIN * serves * scale)):
        serves, factor, count = _MARGIN * serves, safer, count + 1
    assert factor is not None
    added = serves * scale
    return Shifted(Definite(hessian.shifted(added), free, factor), added, serves, count)


def free_the_held(hessian: Symmetric, point: Point, made: Shifted, movable: Mask) -> Shifted:
    """The metric with all movable variables free, if stiffening the held ones can make it definite.

    Whatever stays on its bound does not feel that stiffness, so convergence is no slower for it.
    """
    scale = _row_scale(hessian, point, movable) * ~made.metric.free
    count = made.factorisations
    for stiffness in _STIFFNESSES:
        if stiffness < made.shift:
            continue
        added, count = made.added + stiffness * scale, count + 1
        factor = hessian.factorise(movable, added)
        if factor is not None and _is_regular(factor, hessian.diagonal + added, point, movable):
            metric = Definite(hessian.shifted(added), movable, factor)
            return Shifted(metric, added, made.shift, count)
    return made._replace(factorisations=count)


def is_within_reach(step: Array, x: Array) -> bool:
    """The box is no excuse: the arc of a far longer step stays on its walls as μ is cut."""
    return bool((np.abs(step) <= _REACH * np.maximum(np.abs(x), 1.0)).all())


def _row_scale(hessian: Symmetric, point: Point, free: Mask) -> Array:
    """The diagonal, or the curvature that would stop a step at the size of x if that is more."""
    slopes = np.abs(point.gradient) / np.maximum(np.abs(point.x), 1.0)
    scale = np.maximum(np.abs(hessian.diagonal), slopes) * free
    scale[free & (scale == 0)] = scale.max() or 1.0
    return scale


def _is_regular(factor: Factor, diagonal: Array, point: Point, free: Mask) -> bool:
    if not _SINGULAR < factor.least_pivot < _SUSPECT:
        return factor.least_pivot > _SINGULAR
    gradient = point.gradient * free
    step = factor.solve(gradient)
    flat = gradient @ step < _FLAT * (step @ (diagonal * step))
    return not (flat and largest(step) > _ABSURD * max(1.0, largest(point.x)))
