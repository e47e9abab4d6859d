"""The arc of a projection that the user gave."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, finite_array
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._problem.signatures import parameters_of
from pnkhb._projection.arc import Landing, MetricArc, StepMetric
from pnkhb._projection.project import unscaled
from pnkhb._records import InteriorStep, Projection

_HAIR = 1e-6
"""An answer may be outside the box by this share of its size or of its move, as from an infeasible
interior-point method, or from bounds that were rounded to single precision."""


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
        *,
        record_interior: bool,
    ) -> None:
        super().__init__(point, held, box, reducer, step_metric, "auto")
        self._function = function
        self._observed = record_interior and "observer" in parameters_of(function)

    def _land(self, start: Array, box: Box, step: Array) -> Landing:
        made, reducer = self._step_metric, self.reducer
        if not 0 < reducer.max(largest(step)) < np.inf:
            return super()._land(start, box, step)
        scaling = self._scaling if made.original is None else 1.0
        metric, origin = made.original or made.metric, start * scaling
        y = origin + step * (scaling / self._scaling)
        room = Box(box.lower * scaling, box.upper * scaling)
        steps: list[Any] = []
        watching = {"observer": lambda step: steps.append(deepcopy(step))} if self._observed else {}
        vectors = y.copy(), room.lower.copy(), room.upper.copy()
        answer = reducer.call(lambda: self._function(metric, *vectors, **watching), lambda: origin)
        claim = answer if isinstance(answer, Projection) else None
        with reducer.agreeing():
            z = _checked(answer if claim is None else claim.x, y, room)
            interior = tuple(_rescaled(step, scaling / self._scaling) for step in steps)
        iterations, converged = (0, True) if claim is None else (claim.iterations, claim.converged)
        iterations = iterations or len(steps)
        self.iterations += iterations
        self.unconverged += not converged
        move = np.select([z == room.upper, z == room.lower], [np.inf, -np.inf], z - origin)
        x = box.land(start, move, made.scaling if made.original is None else None)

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

        return Landing(x, record, interior)


def _rescaled(step: Any, scaling: Array | float) -> InteriorStep:
    """The user's record in the step's scaled coordinates."""
    if not isinstance(step, InteriorStep):
        kind = type(step).__name__
        raise ValueError(f"projection must give its observer an InteriorStep, not {kind}")
    if np.all(scaling == 1):
        return step
    try:
        return unscaled(step, 0.0, np.asarray(scaling))
    except (IndexError, ValueError) as error:
        raise ValueError(f"projection gave an InteriorStep of the wrong shape: {error}") from None


def _checked(answer: Any, y: Array, box: Box) -> Array:
    """The point, moved into the box if it is a hair outside."""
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
    outside = np.abs(z - inside) > _HAIR * (np.abs(z) + largest(z - y))
    if outside.any():
        i = outside.argmax()
        raise ValueError(
            f"projection returned a point outside the box: entry {i} is {z[i]}, "
            f"and its bounds are [{box.lower[i]}, {box.upper[i]}]"
        )
    return inside
