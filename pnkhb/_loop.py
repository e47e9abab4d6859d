"""The outer loop: the paper's Algorithm 2."""

from pnkhb._curvature.model import Curvature
from pnkhb._curvature.saddle import escapes, held_sets
from pnkhb._output.reporting import Reporter
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._search.halving import Halving
from pnkhb._search.interpolating import Interpolating
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping import Stopping, measure_stationarity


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
    ) -> None:
        self.objective, self.box, self.options = objective, box, options
        self.reporter, self.reducer = reporter, reducer
        self.curvature = Curvature(objective, box, options, reducer)
        self.search = (Halving if options.preset == "paper" else Interpolating)(objective, options)
        self._move_to(point)
        self.stopping = Stopping(point, self.seen, options, reducer)

    def run(self) -> Status:
        self.reporter.reached(self.point, self.seen)
        status = None
        while True:
            may_step = self.reporter.steps < self.options.maxiter
            if self.seen.free_gradient_norm <= self.options.gtol:
                if not (self._refine_gradient() or (may_step and self._leave_saddle())):
                    return Status.CONVERGED
                status = None
            elif status is not None:
                return status
            elif not may_step:
                return Status.MAXITER
            else:
                status = self._step()

    def _step(self) -> Status | None:
        """Build the metric on the free variables, and search along the arc projected in it."""
        arc = self.curvature.arc(self.point, self.seen.held, self.seen.held_count)
        outcome = self.search.along(arc)
        self.reporter.searched(arc, outcome)
        if outcome.accepted is not None:
            return self._accept(arc, outcome)
        if outcome.worth_repeating or self._refine_gradient() or self.curvature.recover():
            return None
        return self.stopping.failure_status(outcome.failure, self.seen)

    def _accept(self, arc: Arc, outcome: Outcome) -> Status | None:
        assert outcome.accepted is not None
        (step, point, move), before = outcome.accepted, self.point
        self._move_to(point)
        self.reporter.reached(point, self.seen, arc, step.step_size)
        if not arc.escape:
            self.curvature.learn(before, point, move, step.end_slope - step.slope)
        self.reporter.call_back(point)
        if outcome.unbounded:
            return Status.UNBOUNDED
        return self.stopping.after(before.fun, point, step, self.seen, outcome.noise)

    def _leave_saddle(self) -> bool:
        """At a stationary point, follow negative curvature if the Hessian shows any."""
        if self.options.preset == "paper" or not self.objective.has_hessian:
            return False
        for held in held_sets(self.point, self.box, self.options.gtol, self.reducer):
            arcs = escapes(self.objective, self.point, held, self.box, self.reducer)
            for arc, curvature in arcs:
                outcome = self.search.escape(arc, curvature)
                self.reporter.searched(arc, outcome)
                if outcome.accepted is not None:
                    self._accept(arc, outcome)
                    return True
            if not arcs:
                break
        return False

    def _refine_gradient(self) -> bool:
        """Take the gradient again by better differences, if it came from rough ones."""
        point = self.objective.refine_gradient(self.point)
        if point is not None:
            self._move_to(point)
        return point is not None

    def _move_to(self, point: Point) -> None:
        self.seen, self.point = (
            measure_stationarity(point, self.box, self.options, self.reducer),
            point,
        )
