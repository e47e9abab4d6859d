"""What the bounds say about a point, and the tests that end a run between steps."""

from dataclasses import dataclass

import numpy as np

from pnkhb._active import held_variables
from pnkhb._arrays import Mask
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._problem.options import Options
from pnkhb._search.trials import FAR, Attempt
from pnkhb._status import Status

_DEEP = 1e100
_PATIENCE = 30
_LED_FAR = 1e-4
_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps. Only gtol gives success, and callers
such as `basinhopping` discard a run that stops just short of it."""


@dataclass(frozen=True, eq=False)
class Stationarity:
    held: Mask
    held_count: int
    optimality: float
    """‖x − clip(x − g)‖∞."""
    free_gradient_norm: float
    """‖g‖∞ without the entries that push against a bound. It is at least `optimality`, and
    unlike it scales with f, so the run goes on until this too is within gtol."""


def measure_stationarity(
    point: Point, box: Box, options: Options, reducer: Reducer
) -> Stationarity:
    held = np.empty(len(point.x), dtype=bool)
    optimality = free_gradient_norm = 0.0
    for part, bounds in box.blocks:
        x, gradient = point.x[part], point.gradient[part]
        blocked = held_variables("augmented", x, gradient, bounds, 0.0)
        usual = options.active_set == "augmented" and not options.margin
        held[part] = (
            blocked
            if usual
            else held_variables(options.active_set, x, gradient, bounds, options.margin)
        )
        slopes = np.abs(gradient)
        if blocked.any():
            slopes *= ~blocked
        steepest = int(slopes.argmax())
        free_gradient_norm = max(free_gradient_norm, float(slopes[steepest]))
        # The two measures differ only where a bound is nearer than the slope is large.
        room = x[steepest] - (bounds.lower if gradient[steepest] > 0 else bounds.upper)[steepest]
        if abs(room) >= slopes[steepest]:
            optimality = max(optimality, float(slopes[steepest]))
        elif slopes[steepest] > optimality:
            optimality = max(optimality, largest(bounds.residual(x, gradient)))
    count, (optimality, free_gradient_norm) = reducer.combine(
        np.count_nonzero(held), (optimality, free_gradient_norm)
    )
    return Stationarity(held, int(count), float(optimality), float(free_gradient_norm))


class Stopping:
    """Watches the accepted steps for a reason to stop, other than success."""

    def __init__(
        self, point: Point, seen: Stationarity, options: Options, reducer: Reducer
    ) -> None:
        self._options, self._reducer = options, reducer
        self._far, self._deep = FAR * self._size(point), -_DEEP * max(1.0, abs(point.fun))
        self._first_steepness = seen.free_gradient_norm
        self._fun, self._steepness = point.fun, seen.free_gradient_norm
        self._steps = self._progressed = self._flat_steps = 0
        self._travelled = 0.0

    def after(
        self, before: float, point: Point, step: Attempt, seen: Stationarity, noise: float
    ) -> Status | None:
        """The status after a step from f = `before` to `point`."""
        options = self._options
        self._steps += 1
        self._travelled += step.length
        if point.fun < self._fun - noise or seen.free_gradient_norm < 0.9 * self._steepness:
            self._fun, self._steepness, self._progressed = (
                point.fun,
                seen.free_gradient_norm,
                self._steps,
            )
        if self._travelled > self._far or point.fun < self._deep:
            return Status.UNBOUNDED
        # L-BFGS-B's test, so that its users' values keep their meaning.
        scale = max(abs(before), abs(point.fun), 1.0)
        if options.ftol and before - point.fun <= options.ftol * scale:
            self._flat_steps += 1
            if seen.free_gradient_norm > _IN_REACH * options.gtol or self._flat_steps > _LAST_STEPS:
                return Status.FTOL
        if options.xtol and step.length <= options.xtol * self._size(point):
            return Status.XTOL
        if self._steps - self._progressed > max(_PATIENCE, self._steps // 4):
            return Status.STALLED
        return None

    def failure_status(self, failure: Status, seen: Stationarity) -> Status:
        """A gradient that has led this far is inexact rather than wrong."""
        led_far = seen.free_gradient_norm < _LED_FAR * self._first_steepness
        return Status.STALLED if failure is Status.BAD_GRADIENT and led_far else failure

    def _size(self, point: Point) -> float:
        return max(1.0, float(self._reducer.max(largest(point.x))))
