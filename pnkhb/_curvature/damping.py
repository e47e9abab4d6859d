"""A positive definite metric from any symmetric H, as H + λD².

D is each row's own scale, so the units of the variables do not matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, norm
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import Unusable
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import largest
from pnkhb._problem.point import Point
from pnkhb._projection.matrix.quadratic import Definite
from pnkhb._projection.matrix.solve import CHEAP

_SINGULAR = 16 * EPS
"""A pivot below this share of its diagonal entry is rounding, whatever its sign."""
_SUSPECT = 1e-5
"""Rounding can leave a large singular matrix with no pivot that small, but one is below this."""
_FLAT = 1e-11
"""The step of such a matrix has under this share of the diagonal's curvature."""
_ABSURD = 1e4
"""It is also over this many times the size of x. No projection of it keeps enough digits."""
_FIRST = 1e-3
"""Where the search for a run's first λ starts."""
_REACH = 3.0
"""Where H needs damping and has no radius yet, a step may be this many times as long as x."""
_COARSE = 4.0
"""The least λ that makes H definite is found to within this factor."""
_FINE = 1.5
"""It is found to within this factor where that is cheap."""
_MARGIN = 1.2
"""A λ that was found finely is raised by this factor, or the step would be nearly infinite."""
_OVERSHOOT = 1.1
"""A step may exceed the radius by this factor, as Moré has it, or by `_COARSE` on a costly H."""
_STIFFNESSES = (1e-6, 1e-4, 1e-2)
"""On a grid, these let a contact line retreat by about a thousand cells, a hundred, or ten."""


class Damped(NamedTuple):
    metric: Definite
    added: Array
    """λD², and any stiffness of held variables."""
    shift: float
    """λ."""
    scale: Array
    """D."""
    radius: float
    rest: Mask
    """The last choice of variables."""
    length: float
    """‖Dd‖ for their step d, or 0 if that was not needed."""
    factorisations: int


def reach(point: Point, scale: Array, free: Mask) -> float:
    """The radius that serves where none has been learnt."""
    return _REACH * norm((scale * np.maximum(np.abs(point.x), 1.0))[free])


def damp(
    hessian: Symmetric,
    point: Point,
    choices: list[Mask],
    scale: Array,
    radius: float,
    earlier: float,
    *,
    check_time: Callable[[], None],
) -> Damped:
    """λ is found on the last choice of free variables, and the metric is on the first choice that
    it makes safely positive definite. The search for λ starts from an `earlier` one."""
    rest, squares, count = choices[-1], scale * scale, 0

    def factorise(shift: float, free: Mask = rest) -> Factor | None:
        nonlocal count
        count += 1
        check_time()
        return _regular_factor(hessian, free, shift * squares if shift else None, point)

    def made(shift: float, free: Mask, factor: Factor, length: float = 0.0) -> Damped:
        added = shift * squares * free if shift else np.zeros(len(free))
        metric = Definite(hessian.shifted(added) if shift else hessian, free, factor)
        return Damped(metric, added, shift, scale, radius, rest, length, count)

    cheap, shift, factor = hessian.cost < CHEAP, 0.0, None
    if radius == math.inf:
        for free in choices:
            if factor := factorise(0.0, free):
                return made(0.0, free, factor)
        radius, choices = reach(point, scale, rest), choices[-1:]
    else:
        factor = factorise(0.0)
    if factor is None:
        least = max(4 * _SINGULAR, float((-hessian.diagonal[rest] / squares[rest]).max()))
        shift, factor = _least_definite(factorise, least, earlier, cheap=cheap)

    # Newton's method on 1/‖Dd‖ = 1/radius, which rises to its root (Moré and Sorensen).
    gradient = point.gradient * rest
    while True:
        scaled = scale * factor.solve(gradient)
        length = norm(scaled)
        if not length > (_OVERSHOOT if cheap else _COARSE) * radius:
            break
        weighted = scale * scaled / length
        larger = shift + float(
            (np.float64(length) / radius - 1) / weighted.dot(factor.solve(weighted))
        )
        if not (shift < larger < math.inf and (stiffer := factorise(larger))):
            break
        shift, factor = larger, stiffer
    for free in choices[:-1]:
        if wider := factorise(shift, free):
            damped = made(shift, free, wider, length)
            damped.metric.latest = rest, factor  # The answer is likely to lie on that face.
            return damped
    return made(shift, rest, factor, length)


def _least_definite(
    factorise: Callable[[float], Factor | None], least: float, earlier: float, *, cheap: bool
) -> tuple[float, Factor]:
    """The bracket opens by ever longer strides, and then closes by bisection."""
    resolution = stride = _FINE if cheap else _COARSE
    fails, serves, shift, factor = 0.0, math.inf, max(least, earlier or _FIRST), None
    while serves > resolution * max(fails, least):
        if not shift < math.inf:
            break
        if trial := factorise(shift):
            serves, factor = shift, trial
        else:
            fails = shift
        if not fails:
            shift = max(serves / stride, least)
        else:
            shift = fails * stride if serves == math.inf else math.sqrt(fails) * math.sqrt(serves)
        stride *= stride
    if factor is None:
        raise Unusable("hess has entries that are too large to factorise")
    if cheap and (safer := factorise(_MARGIN * serves)):
        return _MARGIN * serves, safer
    return serves, factor


def free_the_held(hessian: Symmetric, point: Point, made: Damped, movable: Mask) -> Damped:
    """The metric with all movable variables free, if stiffening the held ones can make it definite.

    Whatever stays on its bound does not feel that stiffness, so convergence is no slower for it.
    """
    squares, count = made.scale**2 * (movable & ~made.metric.free), made.factorisations
    for stiffness in _STIFFNESSES:
        if stiffness < made.shift:
            continue
        added, count = made.added + stiffness * squares, count + 1
        if factor := _regular_factor(hessian, movable, added, point):
            metric = Definite(hessian.shifted(added), movable, factor)
            return made._replace(metric=metric, added=added, factorisations=count)
    return made._replace(factorisations=count)


def _regular_factor(
    hessian: Symmetric, free: Mask, added: Array | None, point: Point
) -> Factor | None:
    factor = hessian.factorise(free, added)
    if factor is None or not factor.least_pivot > _SINGULAR:
        return None
    if factor.least_pivot >= _SUSPECT:
        return factor
    gradient, diagonal = point.gradient * free, hessian.diagonal + (0.0 if added is None else added)
    step = factor.solve(gradient)
    flat = gradient @ step < _FLAT * (step @ (diagonal * step))
    return None if flat and largest(step) > _ABSURD * max(1.0, largest(point.x)) else factor
