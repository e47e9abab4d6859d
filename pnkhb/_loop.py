"""The outer loop: the paper's Algorithm 2."""

from typing import Any

from pnkhb._curvature.policy import Policy
from pnkhb._curvature.saddle import escapes, held_sets
from pnkhb._output.reporter import Reporter
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._projection.arc import Arc
from pnkhb._search.halving import Halving
from pnkhb._search.interpolating import Interpolating
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping import Stopping


class Loop:
    """One run. Whatever ends it, `point` is its latest accepted point."""

    def __init__(
        self,
        point: Point,
        objective: Objective,
        box: Box,
        options: Options,
        reporter: Reporter,
        reducer: Reducer,
        stopping: type[Stopping] = Stopping,
    ) -> None:
        self.objective, self.box, self.options = objective, box, options
        self.reporter, self.reducer = reporter, reducer
        self.curvature = Policy(objective, box, options, reducer)
        self.search = (Halving if options.preset == "paper" else Interpolating)(objective, options)
        self._move_to(point)
        self.stopping = stopping(point, self.stationarity, objective, box, options, reducer)

    def run(self) -> Status:
        self.reporter.reached(self.point, self.stationarity)
        while (status := self._reason_to_stop()) is None:
            arc = self.curvature.arc(self.point, self.stationarity)
            outcome = self.search.along(arc)
            if not (self._accept(arc, outcome) or self._recover(outcome)):
                self.stopping.note_failure(outcome, self.stationarity)
            del arc, outcome  # They hold three vectors, and building the next arc needs the room.
        return status

    def state(self, *, final: bool = False) -> dict[str, Any]:
        """What another run needs to go on from here. After a `final` state, this one cannot."""
        return {"step_size": self.search.step_size} | self.curvature.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self.search.step_size = state["step_size"]
        self.curvature.restore(state)

    def _reason_to_stop(self) -> Status | None:
        """A point that looks stationary must also stand up to a closer look."""
        while (status := self.stopping.test(self.point, self.stationarity)) is Status.CONVERGED:
            if not (self._refine_gradient() or self._leave_saddle()):
                break
            self.stopping.go_on()
        return status

    def _accept(self, arc: Arc, outcome: Outcome) -> bool:
        """Report a search, and move to its point if it found one."""
        self.reporter.searched(arc, outcome)
        step, point, before = outcome.accepted, outcome.point, self.point
        if step is None or point is None:
            return False
        self._move_to(point)
        self.reporter.reached(point, self.stationarity, arc, step.step_size)
        if not arc.escape:
            self.curvature.learn(before, point, step.end_slope - step.slope)
        self.reporter.call_back(point, self.state)
        self.stopping.note_step(before, point, step, outcome, self.stationarity)
        return True

    def _recover(self, outcome: Outcome) -> bool:
        """After a failed search, change something so that the next one may pass."""
        return outcome.worth_repeating or self._refine_gradient() or self.curvature.recover()

    def _leave_saddle(self) -> bool:
        """At a stationary point, follow negative curvature if the Hessian shows any."""
        options = self.options
        if options.preset == "paper" or not (self.objective.has_hessian and self.stopping.may_step):
            return False
        for held in held_sets(self.point, self.box, options.gtol, self.reducer):
            arcs = escapes(self.objective, self.point, held, self.box, self.reducer)
            if not arcs:
                break
            if any(self._accept(arc, self.search.escape(arc, bend)) for arc, bend in arcs):
                return True
        return False

    def _refine_gradient(self) -> bool:
        """Take the gradient again by better differences, if it came from rough ones."""
        point = self.objective.refine_gradient(self.point)
        if point is not None:
            self._move_to(point)
        return point is not None

    def _move_to(self, point: Point) -> None:
        self.stationarity = measure_stationarity(point, self.box, self.options, self.reducer)
        self.point = point
