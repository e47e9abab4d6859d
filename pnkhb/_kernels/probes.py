"""The passes that test a point for what is left to gain, on the variables from `start` to `stop`.

They run once or twice in a run, so they need not vectorise. They are compiled because the same in
NumPy would be a third of a small run's time. Bounds come as in `points.py`.
"""

import math

from pnkhb._arrays import Array
from pnkhb._kernels.compiler import kernel


@kernel(exact=True)
def write_sizes(
    start: int,
    stop: int,
    x: Array,
    x0: Array,
    lower: Array,
    upper: Array,
    sizes: Array,
    cautious: Array,
) -> None:
    """sizes = min(max(|x|, |x0| if 0 < |x0| < 1 else 1), the width of a box that has one), and
    cautious = min(sizes, max(|x − x0|, 1))."""
    for i in range(start, stop):
        size = max(abs(x[i]), abs(x0[i]) if 0 < abs(x0[i]) < 1 else 1.0)
        width = upper[i % len(upper)] - lower[i % len(lower)]
        sizes[i] = width if 0 < width < size else size
        cautious[i] = min(sizes[i], max(abs(x[i] - x0[i]), 1.0))


@kernel(exact=True)
def write_room(
    start: int,
    stop: int,
    x: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    sizes: Array,
    near: float,
    gtol: float,
    room: Array,
) -> tuple[int, float]:
    """room = the distance downhill to the bound.

    Returns the number of variables within `near` times their size of one bound that press on it by
    at most gtol, and the largest |g|·min(size, room).
    """
    resting, gain = 0, 0.0
    for i in range(start, stop):
        below, above = x[i] - lower[i % len(lower)], upper[i % len(upper)] - x[i]
        room[i] = below if gradient[i] > 0 else above
        inward = int(below <= near * sizes[i]) - int(above <= near * sizes[i])
        resting += inward != 0 and inward * gradient[i] <= gtol
        gain = max(gain, abs(gradient[i]) * min(sizes[i], room[i]))
    return resting, gain


@kernel(exact=True)
def place_probe(
    start: int, stop: int, x: Array, gradient: Array, room: Array, reach: Array, probe: Array
) -> int:
    """probe = x − sign(g)·reach. Returns the number of variables that move.

    A reach of 0 stays 0. Any other is raised until x feels it, and held to half of the room, since
    f may have no value or no slope on the bound itself.
    """
    moving = 0
    for i in range(start, stop):
        wanted = max(reach[i], 1e-15 * abs(x[i])) if reach[i] > 0 and gradient[i] != 0 else 0.0
        reach[i] = min(wanted, room[i] / 2)
        probe[i] = x[i] - math.copysign(reach[i], gradient[i])
        moving += reach[i] > 0
    return moving


@kernel(exact=True)
def compare_slopes(
    start: int, stop: int, gradient: Array, reach: Array, change: Array
) -> tuple[float]:
    """Overwrite the probe's gradient with change = |it − g|, or with |g| where it is not finite,
    since nothing is to be gained further on. Returns the largest reach·change."""
    most = 0.0
    for i in range(start, stop):
        found = abs(change[i] - gradient[i])
        change[i] = found if found < math.inf else abs(gradient[i])
        most = max(most, reach[i] * change[i])
    return (most,)


@kernel(exact=True)
def read_probe(
    start: int,
    stop: int,
    gradient: Array,
    change: Array,
    room: Array,
    sizes: Array,
    least_work: float,
    growth: float,
    farthest: float,
    reach: Array,
    distances: Array,
    curvatures: Array,
) -> int:
    """For each variable that moved: curvature = change/reach, and distance = |g|/curvature, but no
    more than the room or `growth` times the reach. Returns the number that must be probed again.

    One whose slope changed by less than half gets that distance as its reach, while it has room and
    is within `farthest` times its size or 1. One with reach·change < `least_work` keeps its reach.
    The others get 0.
    """
    pending = 0
    for i in range(start, stop):
        if reach[i] > 0:
            factor = min(abs(gradient[i]) / change[i], growth)
            curvatures[i], distances[i] = change[i] / reach[i], min(reach[i] * factor, room[i])
            if factor > 2 and reach[i] < min(room[i] / 2, farthest * max(sizes[i], 1.0)):
                reach[i] *= factor
            elif reach[i] * change[i] >= least_work:
                reach[i] = 0.0
            pending += reach[i] > 0
    return pending


@kernel(exact=True)
def sum_remainder(
    start: int,
    stop: int,
    slopes: Array,
    distances: Array,
    curvatures: Array,
    sizes: Array,
    tolerance: float,
) -> tuple[float, float, float]:
    """Returns Σ|slope|·distance/2 where distance > tolerance·size, the largest curvature·size², and
    minus the least curvature·max(size, 1)² where distance > 0."""
    decrease, most, least = 0.0, 0.0, math.inf
    for i in range(start, stop):
        if distances[i] > tolerance * sizes[i]:
            decrease += abs(slopes[i]) * distances[i] / 2
        most = max(most, curvatures[i] * sizes[i] * sizes[i])
        if distances[i] > 0:
            least = min(least, curvatures[i] * max(sizes[i], 1.0) * max(sizes[i], 1.0))
    return decrease, most, -least
