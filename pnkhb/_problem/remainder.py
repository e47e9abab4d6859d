"""What is left to gain at a point whose gradient is small.

A small gradient says little where f is small or a variable is large. The distance along each axis
to where its slope vanishes has the variable's own units, and the decrease on the way has those of
f, so both can be judged whatever the units are.
"""

from dataclasses import dataclass

import numpy as np

from pnkhb._arrays import Array
from pnkhb._kernels.probes import compare_slopes, place_probe, read_probe, sum_remainder
from pnkhb._parallel.reducer import Reducer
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

    def totals(self, tolerance: float, box: Box, reducer: Reducer) -> tuple[float, float]:
        """What the variables would gain that are more than this share of their size away, and the
        scale of f: how much it changes when a variable changes by its size.

        A size may be too small, for a variable near 0, or too large, for one far from its origin.
        So the scale is the most over the variables, but no more than the least at sizes of 1 or
        more.
        """
        arrays = self.slopes, self.distances, self.curvatures, self.sizes
        found = box.spans.run_with_maxima(sum_remainder, 1, *arrays, float(tolerance))
        decrease, (most, least) = reducer.combine(found[0], found[1:])
        return float(decrease), float(min(most, -least))


def survey_axes(objective: Objective, point: Point, box: Box, reducer: Reducer) -> Remainder:
    """The remainder at any point, for the sake of its curvatures."""
    if (calibration := objective.survey_differences(point)) is not None:
        return calibrated_remainder(objective, point, calibration, 0)
    reach = _SURVEY * objective.sizes.at(point.x)
    return probe_remainder(objective, point, box, reach, 0.0, reducer)


def probe_remainder(
    objective: Objective, point: Point, box: Box, reach: Array, slight: float, reducer: Reducer
) -> Remainder:
    """Move each variable downhill by its `reach`, which is overwritten, and compare the slopes.

    A slope that so small a move can halve or double is as good as zero. The other variables are
    moved further and further until theirs do. At a minimiser this mostly takes one gradient.

    A variable whose size is too large moves too far, and disturbs the slopes of the others. Its
    move times its change of slope, which has the units of f, gives it away: if that is more than
    `slight`, the others are probed again without it.
    """
    x, gradient, run = point.x, point.gradient, box.spans.run
    sizes, room, _, _ = objective.sizes.around(x, gradient)
    distances, curvatures = np.zeros(len(x)), np.zeros(len(x))
    for _ in range(_ROUNDS):
        probe = np.empty(len(x))
        if not reducer.sum(run(place_probe, x, gradient, room, reach, probe)):
            break
        # A large run's memory peaks here, so what can be made again is not kept meanwhile.
        del sizes, room
        change = objective.gradient_at(probe)
        sizes, room, _, _ = objective.sizes.around(x, gradient)
        work = box.spans.run_with_maxima(compare_slopes, 0, gradient, reach, change)
        most = float(reducer.max(work[0]))
        limits = _DISTURBED * most if most > slight else 0.0, _GROWTH, _FARTHEST
        found = reach, distances, curvatures
        if not reducer.sum(run(read_probe, gradient, change, room, sizes, *limits, *found)):
            break
        del change
    return Remainder(gradient, distances, curvatures, sizes)


def calibrated_remainder(
    objective: Objective, point: Point, calibration: Calibration, doubt: float
) -> Remainder:
    """The same from differences, which have seen each curvature already. `doubt` times its error
    is added to each slope."""
    sizes, room, _, _ = objective.sizes.around(point.x, point.gradient)
    slopes = np.maximum(np.abs(point.gradient) + doubt * calibration.error, 0.0)
    curvatures, errors = np.abs(calibration.curvature), calibration.curvature_error
    distances = np.zeros(len(slopes))
    with np.errstate(over="ignore"):
        np.divide(slopes, curvatures + errors, out=distances, where=curvatures + errors > 0)
    np.minimum(distances, room, out=distances)
    return Remainder(slopes, distances, np.where(curvatures > errors, curvatures, 0.0), sizes)
