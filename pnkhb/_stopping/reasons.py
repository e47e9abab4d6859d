"""What success means: the gtol test holds, and a second-order look finds little left to gain."""

import math
from collections.abc import Callable

from pnkhb._curvature.dense import DenseNewton
from pnkhb._derivatives.differenced import Differenced
from pnkhb._problem.objective import Point
from pnkhb._run import Run, gain
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping.kink import is_on_kink
from pnkhb._stopping.look import Look
from pnkhb._stopping.noise_floor import NoiseFloor
from pnkhb._stopping.progress import Progress
from pnkhb._stopping.review import Review
from pnkhb._stopping.second_order import adopt, leave_saddle, newton_goes_on, take_look

_POLISH = 10
"""Once success is earned, Newton's method gets this many steps and a tenth of the run's. It needs
two or three at a regular minimum, and gains little with each at a singular one."""
_UNDERSTATED = 4
"""Near a minimum of any order, the decrement is at least half of what is left. If f falls by this
many decrements, the point was in a curved valley instead."""

_UNCONFIRMED = (
    "The gtol test holds, but the run could not confirm that little is left to gain, as happens "
    "with a small f, a large variable or a narrow box."
)
_KINK = (
    "f has a kink here, as from an absolute value or a maximum, and the method needs a smooth f. "
    "Round the kink off, as Huber's loss does."
)
_OWN_PARTS = "The run used your own {}, which oracles.audit can check."
_ARRIVED = "The Newton decrement is negligible, so the point is a minimiser in all but gtol."


class Stopping(Progress):
    """A reason to stop must stand up to the look, which may find a way to go on."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        objective = run.objective
        self._floor = NoiseFloor(run, objective) if isinstance(objective, Differenced) else None
        self._review: Callable[[], Outcome | None] = Review(run)
        self._success: Point | None = None
        """A point that has earned success, from which the run has gone on for more digits."""
        self._least, self._last_step = -math.inf, math.inf
        """That success is void if f falls below the first, and final after the second."""
        self._forecast, self._wanted, self._next_look = 0.0, math.inf, 0
        """What the next step should gain, and the gain and the step at which to look again."""
        self._norm = self.first_norm
        self._refined_at = self._revived_at = -1

    def reason_to_stop(self) -> Status | None:
        while True:
            if (status := self._apparent_reason()) is None:
                if self._reviews_with_a_step():
                    continue
                return None
            if self._needs_accuracy(status) and self.refine_gradient():
                continue
            if status is Status.UNBOUNDED or not (status is Status.STALLED or self.passes_gtol()):
                return status
            look = self.look(status)
            if self._sharpens_gradient(look) or self._leaves_saddle(look, status):
                continue
            if self._succeeds(look, status):
                return Status.CONVERGED
            return None if self._goes_on(look, status) else self._failure(look, status)

    def passes_gtol(self) -> bool:
        return self.run.stationarity.optimality <= self.run.options.gtol

    def look(self, status: Status) -> Look:
        return take_look(self.run, self._forecast, thorough=status is Status.STALLED)

    def note_step(self, before: Point, outcome: Outcome) -> None:
        super().note_step(before, outcome)
        norm = self.run.stationarity.free_gradient_norm
        contraction, self._norm = norm / self._norm if norm < self._norm else 1.0, norm
        self._forecast = gain(before, outcome) * contraction
        if self.run.point.fun < self._least - outcome.noise:
            self._success, self._least, self._last_step = None, -math.inf, math.inf
        if self._floor is not None and self.pending is None:
            assert outcome.accepted is not None
            if self._floor.is_reached(outcome.accepted, self.steps - self.progress_step):
                self.pending = Status.STALLED

    def final_status(self, status: Status) -> Status:
        """A run that has earned success keeps it, whatever ends its last steps."""
        run = self.run
        if status in (Status.CALLBACK, Status.INTERRUPTED, Status.UNBOUNDED):
            return status
        if self._success is not None:
            if self._success is not run.point:
                run.move_to(self._success)
            run.succeeded = True
            return Status.CONVERGED
        if self.passes_gtol() and not (self._floor and self._floor.explanation()):
            run.objective.notes[_UNCONFIRMED] = None
        if parts := " and ".join(run.options.own_parts):
            run.objective.notes[_OWN_PARTS.format(parts)] = None
        return status

    def refine_gradient(self) -> bool:
        if not super().refine_gradient():
            return False
        self._refined_at = self.steps
        self.pending = None if self.pending is Status.STALLED else self.pending
        return True

    def _apparent_reason(self) -> Status | None:
        """The reason to stop on the face of it. The gradient test here is stricter than gtol's,
        whose clipping would pass a huge f in a small box at once."""
        norm, options = self.run.stationarity.free_gradient_norm, self.run.options
        if self.pending is not None:
            return self.pending
        if self.steps >= min(options.maxiter, self._last_step):
            return Status.MAXITER
        due = self._forecast <= self._wanted and self.steps >= self._next_look
        if not norm <= options.gtol or (norm and not due):
            return None
        converging = self._forecast / 10 if self._success is None else math.inf
        return None if newton_goes_on(self.run, converging) else Status.CONVERGED

    def _reviews_with_a_step(self) -> bool:
        before, outcome = self.run.point, self._review()
        if outcome is not None:
            self.note_step(before, outcome)
        return outcome is not None

    def _needs_accuracy(self, status: Status) -> bool:
        """Whether the run might end otherwise on better differences than it has."""
        if self._floor is None or self.passes_gtol():
            return self._floor is not None
        stale = self._floor.is_provisional() or self._refined_at < self.progress_step
        return status is Status.STALLED and stale

    def _sharpens_gradient(self, look: Look) -> bool:
        """A valley magnifies the errors of a differenced gradient, though they pass gtol."""
        return self._floor is not None and self._floor.sharpen(look) and self.refine_gradient()

    def _leaves_saddle(self, look: Look, status: Status) -> bool:
        run, before = self.run, self.run.point
        settled = look.decrement <= look.negligible or status is Status.STALLED
        if not settled or run.options.preset == "paper" or self.steps >= run.options.maxiter:
            return False
        if (outcome := leave_saddle(run, look)) is None:
            return False
        self.pending, self._least = None, math.inf
        self.note_step(before, outcome)
        return True

    def _succeeds(self, look: Look, status: Status) -> bool:
        """Whether the point has earned success, and more steps are not worth their cost."""
        run, floor = self.run, self._floor
        cut_short = self.steps >= run.options.maxiter and run.options.preset != "paper"
        if not look.decrement <= look.negligible or (look.descents and cut_short):
            return False
        if floor is not None and status is Status.STALLED and (clear := floor.without_noise()):
            run.move_to(clear)
        if not self.passes_gtol() or (floor is not None and not floor.is_certain()):
            return False
        if self._success is None:
            noise = run.objective.value_error(run.point)
            self._least = run.point.fun - _UNDERSTATED * look.decrement - noise
            self._last_step = self.steps + _POLISH + run.age // 10
        self._success = run.point
        blind = floor is not None and floor.hides_gradient(0.0)
        final = blind or run.succeeded or run.options.preset == "paper"
        return final or look.decrement <= look.exhausted

    def _goes_on(self, look: Look, status: Status) -> bool:
        """A stalled run needs a new metric, and gets only one until it has made progress."""
        run = self.run
        if status not in (Status.CONVERGED, Status.STALLED) or self.steps >= run.options.maxiter:
            return False
        arrived = look.decrement <= look.negligible and self._success is not run.point
        floor, gtol = self._floor, run.options.gtol
        if arrived and floor and (floor.hides_gradient(gtol) or floor.rules_out_success()):
            return False
        if status is Status.STALLED:
            if self._revived_at >= self.progress_step or not adopt(run, look):
                return False
            self._revived_at, self.pending = self.steps, None
        else:
            adopt(run, look)
        # Newton's own matrix judges each of its steps for nothing.
        free = isinstance(run.curvature, DenseNewton)
        self._wanted = math.inf if free else look.exhausted
        self._next_look = self.steps + (0 if free else run.age // 10)
        return True

    def _failure(self, look: Look, status: Status) -> Status:
        """The status of a run that ends without success, with a note on the cause of a stall."""
        if status not in (Status.CONVERGED, Status.STALLED):
            return status
        if self._success is None:
            cause = _KINK if is_on_kink(self.run) else self._floor and self._floor.explanation()
            if cause or look.decrement <= look.negligible:
                self.run.objective.notes[cause or _ARRIVED] = None
        return Status.STALLED
