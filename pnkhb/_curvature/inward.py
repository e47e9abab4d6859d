"""Ways down from a stationary point that need no Hessian.

A model that depends on the square of a parameter, as on a standard deviation, has no slope where
the parameter is 0. A step that is clipped to that bound stays there, even if f has a maximum.
"""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.sizes import ON_BOUND

_PROBE = 1e-3
"""The share of its size by which it is moved inward. A minimum nearer than that gains little."""


def inward_direction(
    objective: Objective, point: Point, box: Box, gtol: float, reducer: Reducer
) -> Array | None:
    """A move of the variables along whose axes f curves downward, each by its size."""
    x, gradient = point.x, point.gradient
    sizes, _, count, _ = objective.sizes.around(x, gradient, gtol)
    if objective.calibration is None and not reducer.sum(count):
        return None
    near = ON_BOUND * objective.sizes.at(x)
    inward = (x - box.lower <= near).astype(float) - (box.upper - x <= near)
    resting = (inward != 0) & (inward * gradient <= gtol)
    if (calibration := objective.calibration) is not None:
        # Differences have seen the curvature along every axis, inside the box too.
        concave = (calibration.curvature < -calibration.curvature_error) & (resting | (inward == 0))
        roomier = np.where(box.upper - x >= x - box.lower, 1.0, -1.0)
        direction = roomier * sizes * concave
    else:
        direction = inward * sizes * resting
        there = objective.gradient_at(box.clip(x + _PROBE * direction))
        direction *= np.where(resting, there, 0.0) * inward < np.minimum(2 * gradient * inward, 0)
    return direction if reducer.max(float(direction.any())) else None
