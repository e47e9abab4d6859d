"""The outer loop: the paper's Algorithm 2."""

from pnkhb._box import Box
from pnkhb._curvature.model import Curvature
from pnkhb._objective import Objective, Point
from pnkhb._options import Options
from pnkhb._reducer import Reducer
from pnkhb._reporting import Reporter
from pnkhb._search import Halving, Interpolating
from pnkhb._status import Status
from pnkhb._stopping import Stopping, survey


class Loop:
    """One run. `point` is always its latest accepted point, whatever ends it."""

    def __init__(
        self,
        point: Point,
        objective: Objective,
        box: Box,
        options: Options,
        reporter: Reporter,
        reducer: Reducer,
    ) -> None:
        self.point, self.objective, self.box = point, objective, box
        self.options, self.reporter, self.reducer = options, reporter, reducer
        self.curvature = Curvature(objective, box, options, reducer)
        self.search = (Halving if options.preset == "paper" else Interpolating)(objective, options)

    def run(self) -> Status:
        options, reporter = self.options, self.reporter
        seen = survey(self.point, self.box, options, self.reducer)
        reporter.reached(self.point, seen)
        stopping, status = Stopping(self.point, seen, options), None
        while True:
            if seen.steepness <= options.gtol:
                if not self._sharpen():
                    return Status.CONVERGED
                seen = survey(self.point, self.box, options, self.reducer)
                continue
            if status is not None:
                return status
            if reporter.steps >= options.maxiter:
                return Status.MAXITER

            arc = self.curvature.arc(self.point, seen.held)
            outcome = self.search.along(arc)
            reporter.searched(arc, outcome)
            if outcome.accepted is None or outcome.point is None or outcome.move is None:
                if not (outcome.worth_repeating or self._sharpen() or self.curvature.recover()):
                    return stopping.blame(outcome.failure, seen)
                seen = survey(self.point, self.box, options, self.reducer)
                continue

            before, self.point = self.point, outcome.point
            self.curvature.learn(arc, self.point, outcome.move, outcome.accepted.end_slope - outcome.accepted.slope)
            seen = survey(self.point, self.box, options, self.reducer)
            reporter.reached(self.point, seen, arc, outcome.accepted.step_size)
            status = stopping.after(
                reporter.steps, before.fun, outcome.accepted, seen, outcome.noise
            )
            reporter.call_back(self.point)

    def _sharpen(self) -> bool:
        """Take the gradient again by better differences, if it came from rough ones."""
        if not self.objective.sharpen():
            return False
        x, value = self.point.x, self.point.fun
        self.point = Point(x, value, self.objective.gradient(x, value))
        self.objective.remember(self.point)
        return True
