"""The second-order look: what the Hessian at a point says is left to gain.

A small gradient says little where f is small, a variable is large or the point lies in a valley.
The Newton decrement gᵀH⁻¹g/2 is the fall in f that the quadratic model promises, whatever the units
of x. Where H is indefinite, a direction of negative curvature promises more.
"""

import math
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._derivatives.dense import DenseHessian
from pnkhb._run import Run

_USUAL_GTOL = 1e-6
"""The tolerances below go with this gtol, and are loosened in step with a larger one."""
_DECREMENT, DISTANCE = 1e-9, 1e-5
"""Negligible: a decrement of the first share of f, or a step of the second share of each size. A
well-scaled problem has met both when it passes gtol."""
_GAIN, _LEAST_GAIN, _LEAST_DISTANCE = 1e-13, 1e-28, 1e-10
"""Where f is 0 at the answer, the decrement is all of f however near the point is. It is then
negligible at the first share of what the run has gained. Newton's steps go on to the second, or to
the third share of each size, which gives NIST's Lanczos1 its digits."""
_NOISIEST = 1e-4
"""A decrement within f's noise is negligible, unless that noise is above this share of f or
of the gain. What is known of the noise is an upper bound, which truncation can inflate.
Steps go on to this share of it, since slopes over long intervals know more than two values do."""
_SHORT_PATH = 1e-3
"""The share of the sizes below which a run's whole path takes their place."""


class Descent(NamedTuple):
    """A move that the box allows, as long as the variables' sizes, along which f curves down."""

    direction: Array
    curvature: float


class Look(NamedTuple):
    """What was seen at one point. A look at the whole Hessian has `hessian`."""

    decrement: float
    negligible: float
    """The decrement at which the point is a success, ..."""
    exhausted: float
    """... and the smaller one at which even cheap Newton steps are not worth taking."""
    descents: list[Descent]
    curvatures: Array
    """The Hessian's diagonal, or as much of it as shows unlike units. 0 where it is not known."""
    hessian: DenseHessian | None = None


def uses_given_hessian(run: Run) -> bool:
    """The paper preset's products stay those of the published method, so that they compare."""
    return run.objective.has_hessian and run.options.preset != "paper"


def slack(run: Run) -> float:
    """The factor by which the user's gtol loosens a distance, and whose square loosens a fall."""
    return max(run.options.gtol / _USUAL_GTOL, 1.0)


def negligible_gain(run: Run, variation: float) -> float:
    """A constant may have been added to f, so its scale is what the run has gained, or after a
    close start its `variation` over a variable's size. That counts for at most 1, since gtol is
    absolute and a far start says nothing of f near its minimum."""
    return _DECREMENT * slack(run) * slack(run) * min(max(run.gained, variation), 1.0)


def thresholds(run: Run, decrement: float, distance: float, *, last: bool) -> tuple[float, float]:
    """`Look.negligible` and `Look.exhausted`, for a Newton step of `distance` times the sizes.

    The first needs the decrement or the step to be negligible, and the second both. The `last`
    word is that of a look after which no Newton step can be taken.
    """
    factor, size = slack(run), abs(run.point.fun)
    # A size may reflect only a far origin or a start at 0. So a step must also be short beside the
    # run's own path, or before the first step beside x.
    path, extent = map(float, run.reducer.max(run.objective.sizes.shares(run.point.x)))
    distance /= min(max(path or extent, EPS**4) / _SHORT_PATH, 1.0)

    def at_distance(share: float) -> float:
        ratio = min(share * factor, 1e-2) / distance if distance else math.inf
        return decrement * ratio * ratio if decrement else 0.0

    by_value = min(negligible_gain(run, 0.0), _DECREMENT * factor * factor * size)
    by_distance, gained = at_distance(DISTANCE), factor * factor * min(run.gained, 1.0)
    error = run.objective.value_error(run.point)
    noise = min(error, _NOISIEST * factor * factor * min(run.gained, size))
    both = min(by_value, max(by_distance, EPS * size))
    return (
        max(by_value, by_distance, (_GAIN if last else _LEAST_GAIN) * gained, noise),
        max(both, at_distance(_LEAST_DISTANCE), _LEAST_GAIN * gained, _NOISIEST * error),
    )


def relative_length(step: Array, x: Array, sizes: Array) -> float:
    """The largest share of its size by which a step moves a variable, beyond the rounding of x."""
    lengths = np.abs(step)
    lengths -= 2 * EPS * np.abs(x)
    lengths /= sizes
    return float(lengths.max(initial=0.0))


def firmly_held(run: Run) -> Mask:
    """The variables that are fixed, or press on a bound by more than rounding could explain."""
    point, box, objective = run.point, run.step_box, run.objective
    x, gradient = point.x, point.gradient
    held = box.downhill_end(x, gradient)
    if held.any():
        rounding = 1e3 * EPS * min(run.gained, 1.0) / objective.sizes.at(x)
        held &= np.abs(gradient) > np.maximum(objective.gradient_error(point), rounding)
    return held | box.fixed


def inward_signs(run: Run, sizes: Array) -> Array:
    """1 or −1 for a variable that can only rise or fall, and 0 for the others. Users write 1e-10
    for a bound of 0, so a variable that is next to its bound counts as on it."""
    x, box, near = run.point.x, run.step_box, DISTANCE * sizes
    return (x - box.lower <= near).astype(float) - (box.upper - x <= near)


def descent_along(direction: Array, curvature: float, length: float) -> Descent:
    return Descent(direction / length, curvature / length / length)
