"""One run: its parts, and the point that it has reached."""

from typing import Any

from pnkhb._curvature.given import choose_curvature
from pnkhb._curvature.scaling import Scaling
from pnkhb._output.reporter import Reporter
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._projection.arc import Arc
from pnkhb._search.choice import choose_search
from pnkhb._search.trials import Outcome
from pnkhb._stopping.reasons import Stopping


class Run:
    """Whatever ends the run, `point` is an accepted point, as a rule the latest."""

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
        self.curvature = choose_curvature(self.scaling.policy(), objective, box, options, reducer)
        self.step_box = box
        """The user's box, less a margin at each bound on which f is singular."""
        self.search = choose_search(objective, options)
        self.move_to(point)
        self.stopping = stopping(point, self.stationarity, objective, box, options, reducer)

    def accept(self, arc: Arc, outcome: Outcome) -> bool:
        """Report a search, and move to its point if it found one."""
        self.reporter.searched(arc, outcome)
        step, point, before = outcome.accepted, outcome.point, self.point
        if step is None or point is None:
            return False
        self.move_to(point)
        self.reporter.reached(point, self.stationarity, arc, step.step_size)
        if arc.escape:
            self.stopping.go_on()
        else:
            self.curvature.learn(before, point, step.end_slope - step.slope)
        self.stopping.note_step(before, point, step, outcome, self.stationarity)
        self.reporter.call_back(point, self.state)
        return True

    def move_to(self, point: Point) -> None:
        options, reducer = self.options, self.reducer
        stationarity = measure_stationarity(point, self.step_box, options, reducer)
        if self.step_box is not self.box:
            promised = measure_stationarity(point, self.box, options, reducer)
            stationarity.optimality = promised.optimality
        self.stationarity, self.point = stationarity, point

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
