"""What is left to gain at a point whose gradient is small.

A small gradient says little where f is small or a variable is large. The distance along each axis
to where its slope vanishes has the variable's own units, and the decrease on the way has those of
f, so both can be judged whatever the units are.
"""

from dataclasses import dataclass

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.calibration import Calibration
from pnkhb._problem.objective import Objective, Point

_GROWTH, _FARTHEST = 100.0, 1e12
"""A probe grows by at most the first factor at a time, up to the second times its size."""
_ROUNDS = 20
_DISTURBED = 0.03
"""A variable that moves less than this share of another, in f's terms, mostly feels the other."""
_SURVEY = 1e-5
"""The share of each size at which a survey starts."""


@dataclass(eq=False, slots=True)
class Remainder:
    slopes: Array
    distances: Array
    """From each variable to the nearer of its bound and the zero of its slope."""
    curvatures: Array
    """Of f along each axis, or 0 where it was not seen."""
    sizes: Array

    def decrease(self, tolerance: float, reducer: Reducer) -> float:
        """What the variables would gain that are more than this share of their size away."""
        far = self.distances > tolerance * self.sizes
        return float(reducer.sum(self.slopes[far] @ self.distances[far] / 2))

    @np.errstate(over="ignore")
    def variation(self, reducer: Reducer) -> float:
        """The scale of f: how much it changes when a variable changes by its size.

        A size may be too small, for a variable near 0, or too large, for one far from its origin.
        So this is the most over the variables, but no more than the least at sizes of 1 or more.
        """
        most = largest(self.curvatures * self.sizes**2)
        generous = (self.curvatures * np.maximum(self.sizes, 1) ** 2)[self.distances > 0]
        most, least = reducer.max((most, -generous.min(initial=np.inf)))
        return float(min(most, -least))


def downhill_room(point: Point, box: Box) -> Array:
    return np.where(point.gradient > 0, point.x - box.lower, box.upper - point.x)


def survey_axes(objective: Objective, point: Point, box: Box, reducer: Reducer) -> Remainder:
    """The remainder at any point, for the sake of its curvatures."""
    if (calibration := objective.survey_differences(point)) is not None:
        return calibrated_remainder(point, box, objective.sizes.at(point.x), calibration, 0)
    return probe_remainder(objective, point, box, _SURVEY, 0.0, reducer)


def probe_remainder(
    objective: Objective, point: Point, box: Box, share: float, slight: float, reducer: Reducer
) -> Remainder:
    """Move every variable downhill by a small share of its size, and see which slopes change.

    A slope that so small a move can halve or double is as good as zero. The other variables are
    moved further and further until theirs do. At a minimiser this mostly takes one gradient.

    A variable whose size is too large moves too far, and disturbs the slopes of the others. Its
    move times its change of slope, which has the units of f, gives it away: if that is more than
    `slight`, the others are probed again without it.
    """
    slopes, room = np.abs(point.gradient), downhill_room(point, box)
    sizes = objective.sizes.cautious(point.x)
    reach = np.maximum(share * sizes, 4 * np.spacing(np.abs(point.x)))
    pending = (slopes > 0) & (room / 2 > 0)
    distances, curvatures = np.zeros((2, len(slopes)))
    for _ in range(_ROUNDS):
        if not reducer.max(float(pending.any())):
            break
        # Half of the room, because f may have no value or no slope on the bound itself.
        np.minimum(reach, room / 2, out=reach)
        change = objective.gradient_at(point.x - np.copysign(reach * pending, point.gradient))
        with np.errstate(all="ignore"):
            np.abs(np.subtract(change, point.gradient, out=change), out=change)
            # Where f has no value there is nothing further to gain.
            np.copyto(change, slopes, where=~np.isfinite(change))
            np.divide(change, reach, out=curvatures, where=pending)
            work = reach * change * pending
            most = reducer.max(largest(work))
            disturbed = work < (_DISTURBED * most if most > slight else 0.0)
            factor = np.divide(slopes, change, out=change)
            np.minimum(np.multiply(reach, factor, out=work), room, out=distances, where=pending)
            pending &= disturbed | ((factor > 2) & (reach < room / 2))
            growing = pending & (factor > 2) & (reach < _FARTHEST * np.maximum(sizes, 1))
            pending &= disturbed | growing
            np.multiply(reach, np.minimum(factor, _GROWTH), out=reach, where=growing)
    np.minimum(distances, _GROWTH * reach, out=distances)
    return Remainder(slopes, distances, curvatures, sizes)


def calibrated_remainder(
    point: Point, box: Box, sizes: Array, calibration: Calibration, doubt: float
) -> Remainder:
    """The same from differences, which have seen each curvature already. `doubt` times its error
    is added to each slope."""
    slopes = np.maximum(np.abs(point.gradient) + doubt * calibration.error, 0.0)
    curvatures, errors = np.abs(calibration.curvature), calibration.curvature_error
    distances = np.zeros(len(slopes))
    with np.errstate(over="ignore"):
        np.divide(slopes, curvatures + errors, out=distances, where=curvatures + errors > 0)
    np.minimum(distances, downhill_room(point, box), out=distances)
    return Remainder(slopes, distances, np.where(curvatures > errors, curvatures, 0.0), sizes)
