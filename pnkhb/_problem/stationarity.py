"""How far a point is from stationary, and which of its variables are held."""

from dataclasses import dataclass

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point


@dataclass(eq=False, slots=True)
class Stationarity:
    held: Mask
    """The paper's estimate of the active set: what the curvature model leaves out."""
    held_count: int
    optimality: float
    """‖x − clip(x − g)‖∞."""
    free_gradient_norm: float
    """‖g‖∞ without the entries that push against a bound. It is at least `optimality`, and
    unlike it scales with f, so the run goes on until this too is within gtol."""


def measure_stationarity(
    point: Point, box: Box, options: Options, reducer: Reducer
) -> Stationarity:
    held, (lower, upper) = np.empty(len(point.x), bool), box.packed
    count, optimality, norm = box.measure(point.x, point.gradient, lower, upper, held)
    if options.margin or options.active_set != "augmented":
        held = _held_variables(options.active_set, point.x, point.gradient, box, options.margin)
        count = int(np.count_nonzero(held))
    if reducer.distributed:
        count, maxima = reducer.combine(count, (optimality, norm))
        return Stationarity(held, int(count), *map(float, maxima))
    return Stationarity(held, count, optimality, norm)


def _held_variables(rule: str, x: Array, gradient: Array, box: Box, margin: float) -> Mask:
    """The paper's index sets.

    "boundary" holds the variables within `margin` of a bound, and "augmented" only those of them
    that the gradient pushes outward. A variable with equal bounds is held under every rule.
    """
    if rule == "none":
        return box.fixed
    near_lower, near_upper = x <= box.lower + margin, x >= box.upper - margin
    if rule == "augmented":
        near_lower &= gradient > 0
        near_upper &= gradient < 0
    return near_lower | near_upper | box.fixed
