"""What Algorithm 2 leaves out: a closer look at each stop, and ways on from a failed search."""

import math

from pnkhb._curvature.inward import inward_direction
from pnkhb._curvature.saddle import escape_arc, escapes, held_sets
from pnkhb._problem.box import Box
from pnkhb._run import Run
from pnkhb._search.trials import Outcome
from pnkhb._status import Status


class Safeguards:
    def __init__(self, run: Run) -> None:
        self.run = run
        self._rescaled_at = -1

    def reason_to_stop(self) -> Status | None:
        """A reason to stop must stand up to a closer look, which may find a way to go on."""
        run, stopping = self.run, self.run.stopping
        while (status := stopping.test(run.point, run.stationarity)) is not None:
            if not stopping.strict:
                break
            if stopping.needs_accuracy(status, run.stationarity) and self._refine_gradient():
                stopping.note_refinement()
                continue
            status = stopping.confirm(status, run.point, run.stationarity)
            if status is None:
                self._rescale()
            elif status is Status.CONVERGED:
                if self._leave_saddle() or self._leave_bound():
                    continue
            elif status is Status.STALLED and stopping.may_step and self._rescale():
                stopping.go_on()
                status = None
            elif (passing := stopping.last_resort(status, run.point)) is not None:
                run.move_to(passing)
                continue
            break
        if status is None and stopping.steps == run.scaling.due and stopping.strict:
            # From time to time, see whether unlike units are what makes the run slow.
            run.curvature = run.scaling.review(run.point) or run.curvature
        return status

    def recover(self, outcome: Outcome) -> bool:
        """After a failed search, change something so that the next one may pass."""
        run = self.run
        if outcome.box is not None:
            self._narrow(outcome.box)
        if outcome.worth_repeating or outcome.box is not None:
            return True
        has_values = outcome.failure is not Status.NOT_FINITE
        return (has_values and self._refine_gradient()) or run.curvature.recover()

    def _narrow(self, box: Box) -> None:
        """Go on in a narrower box, with all that has been learnt."""
        run = self.run
        learnt = run.curvature.state(final=True)
        run.step_box = run.scaling.box = box
        run.curvature = run.scaling.policy()
        run.curvature.restore(learnt)

    def _refine_gradient(self) -> bool:
        """Take the gradient again by better differences, if there are any to be had here."""
        run = self.run
        point = run.objective.refine_gradient(run.point)
        if point is None:
            return False
        misled = run.stopping.was_misled(run.point, point)
        run.move_to(point)
        if misled and not self._rescale():
            run.curvature = run.scaling.policy()
        return True

    def _rescale(self) -> bool:
        """Start the metric afresh, if the steps have left some variables behind."""
        run = self.run
        if not run.scaling.allowed or self._rescaled_at == run.stopping.steps:
            return False
        self._rescaled_at = run.stopping.steps
        scaled = run.scaling.renew(run.stopping.aim.remainder(run.point))
        run.curvature = scaled or run.curvature
        return scaled is not None

    def _leave_saddle(self) -> bool:
        """At a stationary point, follow negative curvature if the Hessian shows any."""
        run = self.run
        if not (run.objective.has_hessian and self._may_escape):
            return False
        for held in held_sets(run.point, run.step_box, run.options.gtol, run.reducer):
            arcs = escapes(run.objective, run.point, held, run.step_box, run.reducer)
            if not arcs:
                break
            if any(run.accept(arc, run.search.escape(arc, bend)) for arc, bend in arcs):
                return True
        return False

    def _leave_bound(self) -> bool:
        """At a stationary point, move inward if f has a maximum on a bound."""
        run = self.run
        if not self._may_escape:
            return False
        point, box, reducer = run.point, run.step_box, run.reducer
        direction = inward_direction(run.objective, point, box, run.options.gtol, reducer)
        if direction is None:
            return False
        arc = escape_arc(point, direction == 0, box, direction[direction != 0], reducer)
        return run.accept(arc, run.search.escape(arc, -math.inf))

    @property
    def _may_escape(self) -> bool:
        return self.run.options.preset != "paper" and self.run.stopping.may_step
