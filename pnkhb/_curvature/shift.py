"""A positive definite metric from any symmetric Hessian, by adding to its diagonal.

What is added is a multiple of each row's own scale, so the units of the variables do not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._projection.matrix.cholesky import Factor
from pnkhb._projection.matrix.quadratic import Definite
from pnkhb._projection.matrix.reading import Unusable
from pnkhb._projection.matrix.solve import CHEAP
from pnkhb._projection.matrix.symmetric import Symmetric

_SINGULAR = 16 * EPS
"""A pivot below this share of its diagonal entry is rounding, whatever its sign."""
_FIRST = 1e-3
"""Where the search for a run's first shift starts."""
_REACH = 10.0
"""A shift is large enough to keep the step within this many times the size of x. On a singular
problem it thus falls with the gradient, which keeps convergence fast. Set on CUTEst, where a
radius that adapts as in a trust-region method saved no evaluations."""
_COARSE, _FINE = 4.0, 1.5
"""The least shift that serves is found to within these factors, the second where that is cheap."""
_MARGIN = 1.2
"""A shift that was found finely is raised by this factor, or the step would be nearly infinite."""


class Shifted(NamedTuple):
    metric: Definite
    added: Array
    shift: float
    """`added` over the rows' scale."""
    factorisations: int


def make_definite(
    hessian: Symmetric, point: Point, box: Box, choices: list[Mask], earlier: float
) -> Shifted:
    """The Hessian on the first choice of free variables where it is safely positive definite, or
    else shifted on the last. The search for the shift starts from an `earlier` one."""
    for count, free in enumerate(choices, 1):
        factor = hessian.factorise(free)
        if factor is not None and factor.least_pivot > _SINGULAR:
            return Shifted(Definite(hessian, free, factor), np.zeros(len(free)), 0.0, count)

    size = np.maximum(np.abs(point.x), 1.0)
    scale = np.maximum(np.abs(hessian.diagonal), np.abs(point.gradient) / size) * free
    scale[free & (scale == 0)] = scale.max() or 1.0
    least = max(4 * _SINGULAR, float((-hessian.diagonal[free] / scale[free]).max()))

    def try_shift(shift: float) -> Factor | None:
        factor = hessian.factorise(free, shift * scale)
        if factor is None or not factor.least_pivot > _SINGULAR:
            return None
        move = box.clip(point.x - factor.solve(point.gradient * free)) - point.x
        return factor if np.abs(move / size).max() <= _REACH else None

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
