"""The tests that end a run, and the cause behind each status."""

import numpy as np

from pnkhb._aim import Aim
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
_NOISY_PATIENCE, _NEAR_NOISE = 4, 10
"""It gets this many if a differenced gradient is within this factor of its own error."""
_ROUGH_STEP = 30
"""Forward differences misplace the minimum by an interval or more, so they are given up once a step
is this many intervals long."""
_CERTAIN = 50
"""A differenced gradient, with its error bound added, must pass this many times gtol. That leaves
a factor of 2 in hand for the promise that the true gradient passes 100 times gtol."""
_LED_FAR = 1e-4
"""A gradient whose norm has fallen to this share of its first is inexact rather than wrong."""
_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps. Only gtol gives success, and callers
such as `basinhopping` discard a run that stops just short of it."""

_INEXACT = (
    "f has noise of about {noise:.0e}, and its differences leave an error of up to {error:.0e} in "
    "the gradient. The point may be as good as f can tell: give jac, or a gtol above that error."
)
_UNCONFIRMED = (
    "The gtol test holds, but the run could not confirm that little is left to gain, as happens "
    "with a small f, a large variable or a narrow box."
)


class Stopping:
    """Watches the steps and the failed searches for a reason to stop."""

    strict = True
    """Whether a reason to stop gets a closer look, which may cost evaluations."""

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
        self._travelled, self._norm = 0.0, self._first_norm
        self.aim = Aim(objective, box, options.gtol, reducer)
        self._passed: Point | None = None
        """The latest point that passed gtol, if the run went on from it towards its aim."""
        self._refined_at = -1

    @property
    def may_step(self) -> bool:
        return self.steps < self.options.maxiter

    def test(self, point: Point, stationarity: Stationarity) -> Status | None:
        """The reason to stop at a point, on the face of it."""
        if stationarity.free_gradient_norm <= self.options.gtol:
            if not self.aim.is_advancing():
                return Status.CONVERGED
            self._passed = self._passed if self.objective.differenced else point
        if self.pending is not None:
            return self.pending
        if self.objective.calibration is not None and self._is_lost_in_noise(point, stationarity):
            return Status.STALLED
        return Status.MAXITER if self.steps >= self.options.maxiter else None

    def needs_accuracy(self, status: Status, stationarity: Stationarity) -> bool:
        """Whether the run would end otherwise on better differences than it has."""
        if status is Status.STALLED:
            calibration = self.objective.calibration
            provisional = calibration is None or not calibration.reach.any()
            return provisional or self._refined_at < self._progress_step
        return stationarity.optimality <= self.options.gtol

    def note_refinement(self) -> None:
        self._refined_at = self.steps
        if self.pending is Status.STALLED:
            self.pending = None

    def confirm(self, status: Status, point: Point, stationarity: Stationarity) -> Status | None:
        """The status after a closer look, or None if the run is short of its aim and can go on."""
        if status is Status.UNBOUNDED or not stationarity.optimality <= self.options.gtol:
            return status
        certain = self._is_certain(point)
        if status is Status.CONVERGED:
            if self.pending is None and self.may_step:
                if self.aim.is_met(point, lenient=False):
                    return status if certain and self._is_resolved(point) else Status.STALLED
                self._passed = point if certain else None
                return None
            status = Status.MAXITER if self.pending is None else self.pending
        cut_short = status in (Status.MAXITER, Status.FTOL, Status.XTOL)
        if (
            certain
            and self.aim.is_met(point, lenient=True)
            and (self.aim.is_near() or not cut_short)
        ):
            return Status.CONVERGED
        return status

    def last_resort(self, status: Status, point: Point) -> Point | None:
        """A point that passes gtol, for a run that is about to fail: an earlier one, if the steps
        since have gained next to nothing, or this one, without the slopes that are only noise."""
        passed, self._passed, best = self._passed, None, self.objective.best
        assert best is not None
        if passed is None or passed is point or not self.aim.is_little(passed.fun - best.fun):
            passed = self._without_noise(point) if status is Status.STALLED else None
        if passed is not None:
            self.pending = status
        return passed

    def _without_noise(self, point: Point) -> Point | None:
        if not (self.objective.differenced and self._is_certain(point)):
            return None
        assert self.objective.calibration is not None
        slopes = np.abs(point.gradient)
        lost = (slopes > self.options.gtol) & (slopes <= self.objective.calibration.error)
        return (
            Point(point.x, point.fun, np.where(lost, 0.0, point.gradient)) if lost.any() else None
        )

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
        self.aim.note_step(before.fun - point.fun, step, norm / self._norm if self._norm else 1.0)
        self._norm = norm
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
        elif (idle > _PATIENCE and idle > self.steps // 4) or (
            self.objective.differenced and self._has_outrun(before, point, step, stationarity)
        ):
            self.pending = Status.STALLED

    def note_failure(self, outcome: Outcome, stationarity: Stationarity) -> None:
        """A search has failed, and nothing is left to try."""
        led_far = stationarity.free_gradient_norm < _LED_FAR * self._first_norm
        inexact = outcome.failure is Status.BAD_GRADIENT and (led_far or self.objective.differenced)
        self.pending = Status.STALLED if inexact else outcome.failure

    def final_status(self, status: Status, point: Point, stationarity: Stationarity) -> Status:
        """A run that may evaluate nothing more can still have arrived."""
        if status in (Status.CONVERGED, Status.CALLBACK, Status.INTERRUPTED, Status.UNBOUNDED):
            return status
        spent = status in (Status.MAXFEV, Status.MAX_TIME)
        passes = spent and stationarity.optimality <= self.options.gtol and self._is_certain(point)
        if passes and self.aim.is_near() and self.aim.is_met_unprobed(point):
            return Status.CONVERGED
        self._explain(status, point, stationarity)
        return status

    def _has_outrun(
        self, before: Point, point: Point, step: Attempt, stationarity: Stationarity
    ) -> bool:
        """Whether the differences in use can lead no further."""
        if (calibration := self.objective.calibration) is None:
            return step.by_slope or self.objective.is_within_intervals(
                before.x, point.x, _ROUGH_STEP
            )
        idle = self.steps - self._progress_step
        error = largest(calibration.error[~stationarity.held])
        return idle > _NOISY_PATIENCE and stationarity.free_gradient_norm < _NEAR_NOISE * error

    def _is_lost_in_noise(self, point: Point, stationarity: Stationarity) -> bool:
        """Whether no slope stands out from its error, and the errors rule out success."""
        assert self.objective.calibration is not None
        free, gtol = ~stationarity.held, self.options.gtol
        slopes, errors = np.abs(point.gradient[free]), self.objective.calibration.error[free]
        lost = (slopes <= np.maximum(errors, gtol)).all() and largest(errors) > _CERTAIN * gtol
        return bool(lost) and self.aim.is_met(point, lenient=False)

    def _is_certain(self, point: Point) -> bool:
        """Whether the errors of a differenced gradient are small enough to allow success."""
        if not self.objective.differenced:
            return True
        calibrated = self.objective.is_calibrated(point)
        return calibrated and self._worst_optimality(point) <= _CERTAIN * self.options.gtol

    def _worst_optimality(self, point: Point) -> float:
        assert self.objective.calibration is not None
        x, gradient, error = point.x, point.gradient, self.objective.calibration.error
        return max(largest(self.box.residual(x, gradient + sign * error)) for sign in (1, -1))

    def _explain(self, status: Status, point: Point, stationarity: Stationarity) -> None:
        """Say why a run has failed, where its status alone would mislead."""
        calibration, notes = self.objective.calibration, self.objective.notes
        error = 0.0 if calibration is None else largest(calibration.error[~stationarity.held])
        if status is Status.STALLED and calibration is not None and error > self.options.gtol:
            notes[_INEXACT.format(noise=calibration.noise, error=error)] = None
        elif stationarity.optimality <= self.options.gtol:
            notes[_UNCONFIRMED] = None

    def _is_resolved(self, point: Point) -> bool:
        """Where f is small, errors that pass gtol can still hide much that is left to gain."""
        return not self.objective.differenced or self.aim.is_met(point, lenient=True)

    def _is_flat(self, before: float, after: float, norm: float) -> bool:
        """L-BFGS-B's test, so that its users' values of ftol keep their meaning."""
        if before - after > self.options.ftol * max(abs(before), abs(after), 1.0):
            return False
        self._flat_steps += 1
        return norm > _IN_REACH * self.options.gtol or self._flat_steps > _LAST_STEPS

    def _size(self, point: Point) -> float:
        return max(1.0, float(self.reducer.max(largest(point.x))))
