"""The reasons to stop that the steps themselves give."""

from abc import ABC, abstractmethod

from pnkhb._parallel.reducer import largest
from pnkhb._problem.objective import Point
from pnkhb._run import Run
from pnkhb._search.trials import FAR, Outcome
from pnkhb._status import Status

_DEEP = 1e100
"""f counts as unbounded below this many times its first size. Its square is still finite."""
_PATIENCE = 30
"""A run has stalled after this many steps without progress, or a quarter of all its steps."""
_LED_FAR = 1e-4
"""A gradient whose norm has fallen to this share of its first is inexact rather than wrong."""
_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps. Only gtol gives success, and callers
such as `basinhopping` discard a run that stops just short of it."""


class Progress(ABC):
    """Watches the steps and the failed searches. A subclass says what success means."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.steps = 0
        self.pending: Status | None = None
        """The status with which the run ends, unless its point passes the test for success."""
        self.progress_step = 0
        """The latest step that lowered f by more than its noise, or the gradient by a tenth."""
        self.first_norm = self._progress_norm = run.stationarity.free_gradient_norm
        self._progress_fun = run.point.fun
        self._far, self._deep = FAR * self._size(), -_DEEP * max(1.0, abs(run.point.fun))
        self._flat_steps, self._travelled = 0, 0.0

    @abstractmethod
    def reason_to_stop(self) -> Status | None:
        """The status with which the run ends at its present point, or None if it goes on."""

    def final_status(self, status: Status) -> Status:
        """The status of a run that may evaluate nothing more."""
        return status

    def note_step(self, before: Point, outcome: Outcome) -> None:
        run, step = self.run, outcome.accepted
        assert step is not None
        options, fun, norm = run.options, run.point.fun, run.stationarity.free_gradient_norm
        self.steps += 1
        self._travelled += step.length
        if fun < self._progress_fun - outcome.noise or norm < 0.9 * self._progress_norm:
            self._progress_fun, self._progress_norm, self.progress_step = fun, norm, self.steps
        idle = self.steps - self.progress_step
        if outcome.unbounded or self._travelled > self._far or fun < self._deep:
            self.pending = Status.UNBOUNDED
        elif options.ftol and self._is_flat(before.fun, fun, norm):
            self.pending = Status.FTOL
        elif options.xtol and step.length <= options.xtol * self._size():
            self.pending = Status.XTOL
        elif idle > _PATIENCE and idle > self.steps // 4:
            self.pending = Status.STALLED

    def note_failure(self, outcome: Outcome) -> None:
        """After a failed search, change something so that the next may pass, or else give up."""
        run = self.run
        if outcome.box is not None:
            run.narrow(outcome.box)
        if outcome.worth_repeating or outcome.box is not None:
            return
        has_values = outcome.failure is not Status.NOT_FINITE
        if (has_values and self.refine_gradient()) or run.curvature.recover():
            return
        led_far = run.stationarity.free_gradient_norm < _LED_FAR * self.first_norm
        inexact = led_far or run.objective.differenced
        self.pending = outcome.failure
        if outcome.failure is Status.BAD_GRADIENT and inexact:
            self.pending = Status.STALLED

    def refine_gradient(self) -> bool:
        """Take the gradient again by better differences, if there are any to be had here."""
        point = self.run.objective.refine_gradient(self.run.point)
        if point is not None:
            self.run.move_to(point)
        return point is not None

    def _is_flat(self, before: float, after: float, norm: float) -> bool:
        """L-BFGS-B's test, so that its users' values of ftol keep their meaning."""
        options = self.run.options
        if before - after > options.ftol * max(abs(before), abs(after), 1.0):
            return False
        self._flat_steps += 1
        return norm > _IN_REACH * options.gtol or self._flat_steps > _LAST_STEPS

    def _size(self) -> float:
        return max(1.0, float(self.run.reducer.max(largest(self.run.point.x))))
