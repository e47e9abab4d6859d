"""The tests that end a run, and the cause behind each status."""

from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._search.trials import FAR, Attempt, Outcome
from pnkhb._status import Status

_DEEP = 1e100
"""f counts as unbounded below this many times its first size."""
_PATIENCE = 30
"""A run has stalled after this many steps without progress, or a quarter of all its steps."""
_LED_FAR = 1e-4
"""A gradient whose norm has fallen to this share of its first is inexact rather than wrong."""
_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps. Only gtol gives success, and callers
such as `basinhopping` discard a run that stops just short of it."""


class Stopping:
    """Watches the steps and the failed searches for a reason to stop."""

    def __init__(
        self,
        point: Point,
        stationarity: Stationarity,
        objective: Objective,
        box: Box,
        options: Options,
        reducer: Reducer,
    ) -> None:
        self.objective, self.box, self.options, self.reducer = objective, box, options, reducer
        self.steps = 0
        self.pending: Status | None = None
        """The status with which the run ends, unless its point passes the test for success."""
        self._far, self._deep = FAR * self._size(point), -_DEEP * max(1.0, abs(point.fun))
        self._first_norm = self._progress_norm = stationarity.free_gradient_norm
        self._progress_fun = point.fun
        self._progress_step = self._flat_steps = 0
        self._travelled = 0.0

    @property
    def may_step(self) -> bool:
        return self.steps < self.options.maxiter

    def test(self, point: Point, stationarity: Stationarity) -> Status | None:
        if stationarity.free_gradient_norm <= self.options.gtol:
            return Status.CONVERGED
        if self.pending is None and self.steps >= self.options.maxiter:
            return Status.MAXITER
        return self.pending

    def go_on(self) -> None:
        """A closer look has changed the point, so no earlier reason to stop still holds."""
        self.pending = None

    def note_step(
        self,
        before: Point,
        point: Point,
        step: Attempt,
        outcome: Outcome,
        stationarity: Stationarity,
    ) -> None:
        options, norm = self.options, stationarity.free_gradient_norm
        self.steps += 1
        self._travelled += step.length
        if point.fun < self._progress_fun - outcome.noise or norm < 0.9 * self._progress_norm:
            self._progress_fun, self._progress_norm = point.fun, norm
            self._progress_step = self.steps
        idle = self.steps - self._progress_step
        if outcome.unbounded or self._travelled > self._far or point.fun < self._deep:
            self.pending = Status.UNBOUNDED
        elif options.ftol and self._is_flat(before.fun, point.fun, norm):
            self.pending = Status.FTOL
        elif options.xtol and step.length <= options.xtol * self._size(point):
            self.pending = Status.XTOL
        elif idle > _PATIENCE and idle > self.steps // 4:
            self.pending = Status.STALLED

    def note_failure(self, outcome: Outcome, stationarity: Stationarity) -> None:
        """A search has failed, and nothing is left to try."""
        led_far = stationarity.free_gradient_norm < _LED_FAR * self._first_norm
        inexact = outcome.failure is Status.BAD_GRADIENT and led_far
        self.pending = Status.STALLED if inexact else outcome.failure

    def final_status(self, status: Status, point: Point, stationarity: Stationarity) -> Status:
        """The run aims at a stricter test than the one that defines success."""
        ran_out = status not in (Status.CALLBACK, Status.INTERRUPTED, Status.UNBOUNDED)
        passes = stationarity.optimality <= self.options.gtol and not self.objective.differenced
        return Status.CONVERGED if ran_out and passes else status

    def _is_flat(self, before: float, after: float, norm: float) -> bool:
        """L-BFGS-B's test, so that its users' values of ftol keep their meaning."""
        if before - after > self.options.ftol * max(abs(before), abs(after), 1.0):
            return False
        self._flat_steps += 1
        return norm > _IN_REACH * self.options.gtol or self._flat_steps > _LAST_STEPS

    def _size(self, point: Point) -> float:
        return max(1.0, float(self.reducer.max(largest(point.x))))
