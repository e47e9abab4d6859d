"""The tests that end a run, and the cause behind each status."""

from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._search.trials import FAR, Attempt, Outcome
from pnkhb._status import Status
from pnkhb._stopping.aim import Aim
from pnkhb._stopping.noise_floor import NoiseFloor

_DEEP = 1e100
"""f counts as unbounded below this many times its first size."""
_PATIENCE = 30
"""A run has stalled after this many steps without progress, or a quarter of all its steps."""
_LED_FAR = 1e-4
"""A gradient whose norm has fallen to this share of its first is inexact rather than wrong."""
_MISLED = 1e-2
"""An error of this share of the first gradient spoils the secant pairs of the whole run."""
_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps. Only gtol gives success, and callers
such as `basinhopping` discard a run that stops just short of it."""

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
        self._floor = NoiseFloor(objective, box, options) if objective.differenced else None
        self._refined_at = self._confirmed = -1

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
        hidden = self._floor is not None and self._floor.hides_gradient(point, stationarity)
        if hidden and self.aim.is_met(point, lenient=False):
            return Status.STALLED
        return Status.MAXITER if self.steps >= self.options.maxiter else None

    def needs_accuracy(self, status: Status, stationarity: Stationarity) -> bool:
        """Whether the run would end otherwise on better differences than it has."""
        if status is Status.STALLED:
            calibration = self.objective.calibration
            provisional = calibration is None or calibration.reach is None
            return provisional or self._refined_at < self._progress_step
        return stationarity.optimality <= self.options.gtol

    def was_misled(self, rough: Point, refined: Point) -> bool:
        """Whether the differences so far were so wrong that nothing learnt from them holds."""
        inside = (self.box.lower < rough.x) & (rough.x < self.box.upper)
        return largest((refined.gradient - rough.gradient)[inside]) > _MISLED * self._first_norm

    def note_refinement(self) -> None:
        self._refined_at = self.steps
        if self.pending is Status.STALLED:
            self.pending = None

    def confirm(self, status: Status, point: Point, stationarity: Stationarity) -> Status | None:
        """The status after a closer look, or None if the run is short of its aim and can go on."""
        if status is Status.UNBOUNDED or not stationarity.optimality <= self.options.gtol:
            return status
        certain, aim = self._is_certain(point), self.aim
        if status is Status.CONVERGED and self.pending is None and self.may_step:
            if not aim.is_met(point, lenient=False):
                self._passed = point if certain else None
                return None
            # Where f is small, errors that pass gtol can still hide much that is left to gain.
            arrived = certain and (self._floor is None or aim.is_met(point, lenient=True))
            status = Status.STALLED
        else:
            status = (self.pending or Status.MAXITER) if status is Status.CONVERGED else status
            cut_short = status in (Status.MAXITER, Status.FTOL, Status.XTOL)
            arrived = certain and aim.is_met(point, lenient=True)
            arrived = arrived and (aim.is_near() or not cut_short)
        self._confirmed = self.steps if arrived else -1
        if arrived:
            aim.forget_probe()
        return Status.CONVERGED if arrived else status

    def last_resort(self, status: Status, point: Point) -> Point | None:
        """A point that passes gtol, for a run that is about to fail: an earlier one, if the steps
        since have gained next to nothing, or this one, without the slopes that are only noise."""
        passed, self._passed, best = self._passed, None, self.objective.best
        assert best is not None
        if passed is None or passed is point or not self.aim.is_little(passed.fun - best.fun):
            floor = self._floor if status is Status.STALLED else None
            passed = None if floor is None else floor.without_noise(point)
        if passed is not None:
            self.pending = status
        return passed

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
            self._floor and self._floor.is_outrun(before, point, step, idle, stationarity)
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
        if passes and (self._confirmed == self.steps or self.aim.is_met_unprobed(point)):
            return Status.CONVERGED
        # Say why the run has failed, where its status alone would mislead.
        noisy = status is Status.STALLED and self._floor and self._floor.explanation(stationarity)
        if noisy or stationarity.optimality <= self.options.gtol:
            self.objective.notes[noisy or _UNCONFIRMED] = None
        return status

    def _is_certain(self, point: Point) -> bool:
        return self._floor is None or self._floor.is_certain(point)

    def _is_flat(self, before: float, after: float, norm: float) -> bool:
        """L-BFGS-B's test, so that its users' values of ftol keep their meaning."""
        if before - after > self.options.ftol * max(abs(before), abs(after), 1.0):
            return False
        self._flat_steps += 1
        return norm > _IN_REACH * self.options.gtol or self._flat_steps > _LAST_STEPS

    def _size(self, point: Point) -> float:
        return max(1.0, float(self.reducer.max(largest(point.x))))
