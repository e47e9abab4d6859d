"""The outer loop: the paper's Algorithm 2."""

import math
from typing import Any

from pnkhb._curvature.inward import inward_direction
from pnkhb._curvature.saddle import escape_arc, escapes, held_sets
from pnkhb._curvature.scaling import Scaling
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
    """One run. Whatever ends it, `point` is an accepted point, as a rule the latest."""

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
        self.scaling = Scaling(objective, box, options, reducer)
        self.curvature = self.scaling.policy()
        self._step_box = box
        """The user's box, less a margin at each bound on which f is singular."""
        self.search = (Halving if options.preset == "paper" else Interpolating)(objective, options)
        self._move_to(point)
        self.stopping = stopping(point, self.stationarity, objective, box, options, reducer)
        self._rescaled_at = -1

    def run(self) -> Status:
        self.reporter.reached(self.point, self.stationarity)
        while (status := self._reason_to_stop()) is None:
            if self.stopping.steps == self.scaling.due:
                self._review_scaling()
            arc = self.curvature.arc(self.point, self.stationarity)
            outcome = self.search.along(arc)
            if not (self._accept(arc, outcome) or self._recover(outcome)):
                self.stopping.note_failure(outcome, self.stationarity)
        return status

    def state(self, *, final: bool = False) -> dict[str, Any]:
        """What another run needs to go on from here. After a `final` state, this one cannot."""
        own = {"step_size": self.search.step_size, "gained": self.stopping.aim.gained}
        return own | self.curvature.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self.search.step_size = state["step_size"]
        gained = state.get("gained")
        if isinstance(gained, int | float) and gained > 0:
            self.stopping.aim.gained = float(gained)
        self.curvature.restore(state)

    def _reason_to_stop(self) -> Status | None:
        """A reason to stop must stand up to a closer look, which may find a way to go on."""
        stopping = self.stopping
        while (status := stopping.test(self.point, self.stationarity)) is not None:
            if not stopping.strict:
                break
            if stopping.needs_accuracy(status, self.stationarity) and self._refine_gradient():
                stopping.note_refinement()
                continue
            status = stopping.confirm(status, self.point, self.stationarity)
            if status is None:
                self._rescale()
            elif status is Status.CONVERGED:
                if self._leave_saddle() or self._leave_bound():
                    continue
            elif status is Status.STALLED and stopping.may_step and self._rescale():
                stopping.go_on()
                return None
            elif (passing := stopping.last_resort(status, self.point)) is not None:
                self._move_to(passing)
                continue
            break
        return status

    def _accept(self, arc: Arc, outcome: Outcome) -> bool:
        """Report a search, and move to its point if it found one."""
        self.reporter.searched(arc, outcome)
        step, point, before = outcome.accepted, outcome.point, self.point
        if step is None or point is None:
            return False
        self._move_to(point)
        self.reporter.reached(point, self.stationarity, arc, step.step_size)
        if arc.escape:
            self.stopping.go_on()
        else:
            self.curvature.learn(before, point, step.end_slope - step.slope)
        self.stopping.note_step(before, point, step, outcome, self.stationarity)
        self.reporter.call_back(point, self.state)
        return True

    def _recover(self, outcome: Outcome) -> bool:
        """After a failed search, change something so that the next one may pass."""
        if outcome.box is not None:
            self._narrow(outcome.box)
        if outcome.worth_repeating or outcome.box is not None:
            return True
        has_values = outcome.failure is not Status.NOT_FINITE
        return (has_values and self._refine_gradient()) or self.curvature.recover()

    def _narrow(self, box: Box) -> None:
        """Go on in a narrower box, with all that has been learnt."""
        learnt = self.curvature.state(final=True)
        self._step_box = self.scaling.box = box
        self.curvature = self.scaling.policy()
        self.curvature.restore(learnt)

    def _refine_gradient(self) -> bool:
        """Take the gradient again by better differences, if there are any to be had here."""
        point = self.objective.refine_gradient(self.point)
        if point is None:
            return False
        misled = self.stopping.was_misled(self.point, point)
        self._move_to(point)
        if misled and not self._rescale():
            self.curvature = self.scaling.policy()
        return True

    def _review_scaling(self) -> None:
        """From time to time, see whether unlike units are what makes the run slow."""
        if self.stopping.strict:
            self.curvature = self.scaling.review(self.point) or self.curvature

    def _rescale(self) -> bool:
        """Start the metric afresh, if the steps have left some variables behind."""
        if not self.scaling.allowed or self._rescaled_at == self.stopping.steps:
            return False
        self._rescaled_at = self.stopping.steps
        scaled = self.scaling.renew(self.stopping.aim.remainder(self.point))
        self.curvature = scaled or self.curvature
        return scaled is not None

    def _leave_saddle(self) -> bool:
        """At a stationary point, follow negative curvature if the Hessian shows any."""
        if not (self.objective.has_hessian and self._may_escape):
            return False
        for held in held_sets(self.point, self._step_box, self.options.gtol, self.reducer):
            arcs = escapes(self.objective, self.point, held, self._step_box, self.reducer)
            if not arcs:
                break
            if any(self._accept(arc, self.search.escape(arc, bend)) for arc, bend in arcs):
                return True
        return False

    def _leave_bound(self) -> bool:
        """At a stationary point, move inward if f has a maximum on a bound."""
        if not self._may_escape:
            return False
        point, box, reducer = self.point, self._step_box, self.reducer
        direction = inward_direction(self.objective, point, box, self.options.gtol, reducer)
        if direction is None:
            return False
        arc = escape_arc(point, direction == 0, box, direction[direction != 0], reducer)
        return self._accept(arc, self.search.escape(arc, -math.inf))

    @property
    def _may_escape(self) -> bool:
        return self.options.preset != "paper" and self.stopping.may_step

    def _move_to(self, point: Point) -> None:
        options, reducer = self.options, self.reducer
        stationarity = measure_stationarity(point, self._step_box, options, reducer)
        if self._step_box is not self.box:
            promised = measure_stationarity(point, self.box, options, reducer)
            stationarity.optimality = promised.optimality
        self.stationarity, self.point = stationarity, point
