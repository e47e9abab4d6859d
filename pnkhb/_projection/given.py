"""The arc of a projection that the user gave."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, finite_array
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Landing, MetricArc, StepMetric
from pnkhb._projection.project import landed
from pnkhb._records import Projection


class GivenArc(MetricArc):
    """`function` gets the free variables: unscaled if the metric is the user's, and otherwise in
    the step's scaled coordinates, in which ours is a plain `LowRankMetric`."""

    def __init__(
        self,
        point: Point,
        held: Mask,
        box: Box,
        reducer: Reducer,
        step_metric: StepMetric,
        function: Callable[..., Any],
    ) -> None:
        super().__init__(point, held, box, reducer, step_metric, "auto")
        self._function = function

    def _land(self, start: Array, box: Box, step: Array) -> Landing:
        made, reducer = self._step_metric, self.reducer
        if not 0 < reducer.max(largest(step)) < np.inf:
            return super()._land(start, box, step)
        scaling = self._scaling if made.original is None else 1.0
        metric, origin = made.original or made.metric, start * scaling
        y = origin + step * (scaling / self._scaling)
        room = Box(box.lower * scaling, box.upper * scaling)
        answer = reducer.call(
            lambda: self._function(metric, y.copy(), room.lower.copy(), room.upper.copy()),
            lambda: origin,
        )
        claim = answer if isinstance(answer, Projection) else None
        with reducer.agreeing():
            z = _checked(answer if claim is None else claim.x, y, room)
        iterations, converged = (0, True) if claim is None else (claim.iterations, claim.converged)
        self.iterations += iterations
        self.unconverged += not converged
        x = landed(start, z - origin, scaling, Box(room.lower - origin, room.upper - origin), box)

        def record() -> Projection:
            pull = made.metric @ step
            push = made.metric @ ((x - start) * self._scaling) - pull
            below = np.maximum(push, 0.0) * (x == box.lower)
            above = np.maximum(-push, 0.0) * (x == box.upper)
            stray, size = reducer.max((largest(push - below + above), largest(pull)))
            return Projection(
                x=x * self._scaling,
                lower_multipliers=below,
                upper_multipliers=above,
                residual=float(stray / size) if size else 0.0,
                error=np.nan,
                iterations=iterations,
                converged=converged,
                method="user",
            )

        return Landing(x, record)


def _checked(answer: Any, y: Array, box: Box) -> Array:
    """The point, with an excess of a few units in the last place taken for rounding."""
    if answer is None:
        raise ValueError("projection must return a point or a Projection, but returned None")
    try:
        z = finite_array(answer, "x")
    except ValueError as error:
        raise ValueError(f"projection must return a point x: {error}") from None
    if z.shape != y.shape:
        raise ValueError(
            f"projection must return a point of shape {y.shape}, like y, not {z.shape}"
        )
    inside = box.clip(z)
    outside = np.abs(z - inside) > 4 * EPS * np.maximum(np.abs(y), np.abs(z))
    if outside.any():
        i = outside.argmax()
        raise ValueError(
            f"projection returned a point outside the box: entry {i} is {z[i]}, "
            f"and its bounds are [{box.lower[i]}, {box.upper[i]}]"
        )
    return inside
