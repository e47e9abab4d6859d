"""The arc of a move that no metric has made, such as one out of a saddle."""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._projection.arc import MetricArc, StepMetric


def line_arc(point: Point, direction: Array, box: Box, reducer: Reducer) -> MetricArc:
    """x + μ·direction, clipped to the box."""
    # A held variable follows its gradient, so only those are held that it presses on a bound.
    pressed = box.downhill_end(point.x, point.gradient)
    held = (direction == 0) & (pressed | box.fixed)
    direction = direction[~held]
    count = int(reducer.sum(len(direction)))
    empty = np.empty((len(direction), 0))
    identity = LowRankMetric._trusted(empty, np.empty((0, 0)), 1.0, count, reducer.comm)
    arc = MetricArc(point, held, box, reducer, StepMetric(identity, None, direction), "dual")
    arc.escape = True
    return arc
