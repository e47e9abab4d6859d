"""A margin between a variable and a bound on which f is singular, as x log x is at 0.

The slope of x log x falls without limit towards 0, so a projected step can never land there. Yet
its minimiser may be e⁻⁵⁰, and steps that are halved for the sake of one such variable move none of
the others. With the bound drawn in by less than gtol, the variable is held like any other.

On six entropy-regularised fits with 20 and 100 variables, runs then take 38 to 122 evaluations.
Without the margin, none converges in 600.
"""

import numpy as np

from pnkhb._arrays import Array, some
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point

_MARGIN = 1e-12
"""The margin as a share of the variable's size. There x log x is 3e-11 from its limit."""
_LEAST_MARGIN = 1e-18
"""The least share to which a small gtol reduces it. There x log x is within rounding of its
limit."""
_FURTHER = 1e3
"""f is compared at the margin and this many times further in, over which log x changes by 7."""
_CONTINUOUS = 1e-4
"""Between those points x log x changes by 2e-8, and a barrier by about f's own scale, so this share
of the scale tells them apart. A barrier needs no margin. Likewise a smooth slope changes by 1e-9 of
itself, and log x by a quarter."""
_MISSES = 2
"""After this many tests in a row that found nothing, f is taken to have no singular bound. Each
costs two evaluations."""


class Margins:
    def __init__(self, evaluator: Evaluator, gtol: float) -> None:
        self._evaluator, self._gtol = evaluator, gtol
        self._misses = 0
        self._near_zero: bool | None = None

    def has_tiny_bound(self, box: Box, reducer: Reducer) -> bool:
        """Whether a bound such as 1e-300 stands for 0, where f is then finite but no better.

        A trial may well pass there, so the margin must be drawn before it is judged.
        """
        if self._near_zero is None:
            lower, upper = box.packed
            found = any(some(bound[np.abs(bound) < _MARGIN / 10] != 0) for bound in (lower, upper))
            self._near_zero = bool(reducer.max(float(found)))
        return self._near_zero

    def narrowed(self, point: Point, trial: Array, box: Box, reducer: Reducer) -> Box | None:
        """The box with a margin at each singular bound on which a trial has landed."""
        if self._misses == _MISSES:
            return None
        evaluator, sizes = self._evaluator, self._evaluator.sizes.cautious(point.x)
        margin = np.clip(self._gtol / _FURTHER, _LEAST_MARGIN * sizes, _MARGIN * sizes)
        margin = np.maximum(margin, 4 * np.spacing(np.abs(trial)))
        landed = (trial == evaluator.box.lower) | (trial == evaluator.box.upper)
        landed &= (np.abs(point.x - trial) > margin) & (box.lower + _FURTHER * margin < box.upper)
        if not reducer.max(float(landed.any())):
            return None
        inward = np.sign(point.x - trial) * landed * margin
        self._misses += 1
        if (near := evaluator.at(trial + inward)) is None:
            return None
        if (far := evaluator.at(box.clip(trial + _FURTHER * inward))) is None:
            return None
        scale = abs(near.fun - point.fun) + abs(reducer.dot(point.gradient, trial - point.x))
        if not abs(far.fun - near.fun) <= _CONTINUOUS * scale:
            return None
        # Differences reach past both points, and so cannot tell which variables are singular.
        if not evaluator.differenced:
            with np.errstate(all="ignore"):
                landed &= np.abs(far.gradient - near.gradient) > _CONTINUOUS * np.abs(far.gradient)
        if not reducer.max(float(landed.any())):
            return None
        self._misses = 0
        return Box(
            np.where(landed & (inward > 0), near.x, box.lower),
            np.where(landed & (inward < 0), near.x, box.upper),
        )
