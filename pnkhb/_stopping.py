"""The tests that end a run between steps."""

from dataclasses import dataclass

import numpy as np

from pnkhb._arrays import Mask
from pnkhb._active import held_variables
from pnkhb._box import Box
from pnkhb._objective import Point
from pnkhb._options import Options
from pnkhb._reducer import Reducer, largest
from pnkhb._search import Attempt
from pnkhb._status import Status

_FAR = 1e30
_DEEP = 1e100
_PATIENCE = 30


@dataclass(frozen=True, eq=False)
class Survey:
    """What the bounds say about a point."""

    held: Mask
    held_count: int
    optimality: float
    """‖x − clip(x − g)‖∞."""
    steepness: float
    """‖g‖∞ without the entries that push against a bound. It is at least `optimality`, and
    unlike it scales with f, so the run goes on until this too is within gtol."""
    size: float
    """‖x‖∞."""


def survey(point: Point, box: Box, options: Options, reducer: Reducer) -> Survey:
    x, gradient = point.x, point.gradient
    residual = box.residual(x, gradient)
    held = held_variables(options.active_set, x, gradient, box, options.margin)
    count, (optimality, steepness, size) = reducer.combine(
        np.count_nonzero(held),
        (largest(residual), largest(gradient * (residual != 0)), largest(x)),
    )
    return Survey(held, int(count), float(optimality), float(steepness), float(size))


class Stopping:
    """Watches the accepted steps for a reason to stop, other than success."""

    def __init__(self, point: Point, seen: Survey, options: Options) -> None:
        self._options = options
        self._far, self._deep = _FAR * max(1.0, seen.size), -_DEEP * max(1.0, abs(point.fun))
        self._first_steepness = seen.steepness
        self._fun, self._steepness, self._progressed = point.fun, seen.steepness, 0

    def after(
        self, count: int, before: float, step: Attempt, seen: Survey, noise: float
    ) -> Status | None:
        """The status after step number `count`, which began at f = `before`."""
        options = self._options
        if step.fun < self._fun - noise or seen.steepness < 0.9 * self._steepness:
            self._fun, self._steepness, self._progressed = step.fun, seen.steepness, count
        if seen.size > self._far or step.fun < self._deep:
            return Status.UNBOUNDED
        if options.ftol and not step.by_slope:
            # L-BFGS-B's test, so that its users' values keep their meaning.
            if before - step.fun <= options.ftol * max(abs(before), abs(step.fun), 1.0):
                return Status.FTOL
        if step.length <= options.xtol * max(seen.size, 1.0):
            return Status.XTOL
        if count - self._progressed > max(_PATIENCE, count // 4):
            return Status.STALLED
        return None

    def blame(self, failure: Status, seen: Survey) -> Status:
        """A gradient that has led this far is inexact rather than wrong."""
        led_far = seen.steepness < np.sqrt(np.finfo(np.float32).eps) * self._first_steepness
        return Status.STALLED if failure is Status.BAD_GRADIENT and led_far else failure
